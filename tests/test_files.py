"""Files as vendors write them. Those in `files/` are made up, and `expected.json` has their right results."""

import gzip
import json
import re
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from made_up_prices import BARS, CLOSES, DATES, FOLDER, NAMES, RETURNS, bars

import drlayers as dr

EXPECTED = json.loads((FOLDER / "expected.json").read_text(encoding="utf-8"))
SHEET_EPOCH = pd.Timestamp("1899-12-30")
FINNISH = dict(zip(BARS["Alder"], ["Avaus", "Ylin", "Alin", "Päätös", "Vaihto"], strict=True))


@pytest.fixture
def read(tmp_path):
    def reader(content, **options):
        path = tmp_path / "data.csv"
        path.write_text(content if isinstance(content, str) else content.to_csv(), encoding="utf-8")
        with warnings.catch_warnings(action="ignore"):  # they are in attrs too
            return dr.read_returns(path, **options)

    return reader


def assert_clean(frame, wanted=RETURNS):
    assert list(frame.columns) == list(wanted.columns)
    assert list(frame.index) == list(wanted.index)
    np.testing.assert_allclose(frame, wanted, atol=1e-9)


@pytest.mark.parametrize("name", EXPECTED)
def test_the_made_up_files(name):
    case = EXPECTED[name]
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            frame = dr.read_returns(FOLDER / name, **case.get("options", {}))
        except dr.InputError as error:
            frame, said = None, [error]
    messages = " ".join(str(getattr(each, "message", each)) for each in said)
    assert all(text in messages for text in case["says"]) if "says" in case else not messages
    if wanted := case.get("result"):
        assert (list(frame.columns), len(frame)) == (wanted["assets"], wanted["rows"])
        assert [f"{day:%F}" for day in frame.index[[0, -1]]] == [wanted["first_date"], wanted["last_date"]]
        found = [*frame.iloc[0], frame.min(axis=None), frame.max(axis=None)]
        np.testing.assert_allclose(
            found, np.array([*wanted["first_row"], wanted["min"], wanted["max"]], float), atol=1e-7
        )


def joined(form, rename=None):
    frame = pd.concat({name: each.rename(columns=rename or {}) for name, each in BARS.items()}, axis=1)
    return frame.set_axis([form.format(*pair) for pair in frame], axis=1)


def long(rename=None, **more):
    frame = pd.concat(BARS, names=["Osake"]).rename(columns=rename or {}).reset_index()
    return frame.assign(**more)[[*more, *frame]].to_csv(index=False)


def dated(form):
    return CLOSES.set_axis([form(day) for day in DATES]).rename_axis("Date")


def with_parts(order, headings):
    parts = pd.DataFrame({heading: getattr(DATES, part) for part, heading in zip(order, headings, strict=True)}, DATES)
    return pd.concat([parts, CLOSES], axis=1).to_csv(index=False)


ORDINARY = {
    "ticker, then field": joined("{}.{}"),
    "field, then ticker": joined("{1}_{0}"),
    "tuples": joined("('{1}', '{0}')"),
    "joined, in Finnish": joined("{} {}", FINNISH),
    "two header rows, in Finnish": pd.concat(
        {name: each.rename(columns=FINNISH) for name, each in BARS.items()}, axis=1
    ),
    "long, in Finnish": long(FINNISH),
    "long, with currencies": long(Valuutta=np.repeat(["EUR", "USD", "GBP"], 40)),
    "a volume among prices": CLOSES.assign(Umsatz=BARS["Alder"]["Volume"]),
    "a market value among prices": CLOSES.assign(Wert=(CLOSES["Birch"] * 35.5).round(2)),
    "datastream's fields": joined("{}({})", {"Close": "P", "Volume": "VO"}).filter(regex="P\\)|VO"),
    "numbered fields": long({"Open": "1. open", "Close": "5. adjusted close"}),
    "codes and currencies": CLOSES.assign(SIC=2834, Currency="USD", Month=DATES.month, Halted=np.arange(40) % 9 // 8),
    "a row of currencies": CLOSES.to_csv().replace("\n", "\n,EUR,USD,CHF\n", 1),
    "changes with their empty row": CLOSES.pct_change(),
    "day, month and year": with_parts(["day", "month", "year"], ["Pv", "Kk", "Vuosi"]),
    "day numbers under any heading": dated(lambda day: (day - pd.Timestamp("1899-12-30")).days).rename_axis("Nimi"),
    "a time for today": CLOSES[::-1].to_csv().replace("\n", "\n15:59,1.5,2.5,3.5\n", 1),
    "polish": dated(lambda day: f"{day.day} {['marca', 'kwietnia'][day.month - 3]} {day.year} r."),
    "spanish": dated(lambda day: f"{day.day} de {['marzo', 'abril'][day.month - 3]} de {day.year}"),
    "russian": dated(lambda day: f"{day.day} {['мар.', 'апр.'][day.month - 3]} {day.year} г."),
    "turkish": dated(lambda day: f"{day.day}-{['MART', 'NİSAN'][day.month - 3]}-{day.year}"),
    "tokyo's midnight in UTC": pd.concat(
        [CLOSES[["Alder"]].shift(-9, "h"), CLOSES[NAMES[1:]].shift(5, "h")], axis=1, sort=True
    ),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_files(name, read):
    assert_clean(read(ORDINARY[name]))


def test_an_adjusted_close_in_any_language(read):
    adjusted = BARS["Alder"]["Close"] * np.where(np.arange(40) < 20, 0.95, 1)
    frame = BARS["Alder"].rename(columns=FINNISH).assign(Oikaistu=adjusted)
    np.testing.assert_allclose(read(frame)["data"], adjusted.pct_change()[1:])


@pytest.mark.parametrize("seed", range(20))
def test_assets_that_keep_their_order_are_no_bars(seed, read):
    random = np.random.default_rng(seed)
    moves = 0.01 * random.standard_normal((30, 1)) + 0.01 * random.standard_normal((30, 4))
    prices = pd.DataFrame([100, 103, 106, 109] * np.exp(moves.cumsum(0)), DATES[:30], ["LOW", "B", "C", "D"]).round(2)
    frame = read(prices)
    assert (list(frame.columns), frame.attrs["warnings"]) == (list(prices.columns), [])


def test_demands_of_different_sizes_are_no_bars(read):
    means = [4, 5, 10, 30, 22, 31, 90]
    demands = pd.DataFrame(np.random.default_rng(0).poisson(means, (40, 7)) + 1, DATES, list("ABCDEFG"))
    assert list(read(demands, kind="prices")) == list(demands)


@pytest.mark.parametrize("dash", ["-", "–", "----"])
def test_a_row_of_dashes_under_the_names_is_no_name(dash, read):
    for table in (CLOSES, BARS["Alder"]):
        names, rest = table.to_csv().split("\n", 1)
        assert_clean(read(f"{names}\n{f',{dash}' * table.shape[1]}\n{rest}"), read(table))


def test_names_match_with_their_digits(read):
    assert_clean(
        read(CLOSES.set_axis(["P1", "P2", "P3"], axis=1), column="P2"), RETURNS[["Birch"]].set_axis(["data"], axis=1)
    )


def test_crsp_s_signs_codes_and_identifiers(read):
    frame = pd.DataFrame(
        {"date": [20210129, 20210226, 20210331] * 2, "TICKER": [*"AAZBBB"], "PERMNO": np.repeat([70001, 70002], 3)}
    )
    prices = frame.assign(PRC=[80, -88, 22, 10, 11, 0], CFACPR=[4, 4, 1, 1, 1, 1]).to_csv(index=False)
    np.testing.assert_allclose(read(prices)[["70001", "70002"]], [[0.1, 0.1], [0, np.nan]])
    returns = frame.assign(RET=[0.01, -66, -0.02, "C", -0.03, 0.04]).to_csv(index=False)
    np.testing.assert_allclose(read(returns), [[0.01, np.nan], [np.nan, -0.03], [-0.02, 0.04]])
    assert list(read(returns, assets=["B"]).columns) == ["B"]


def blocks_of_closes():
    blocks = [
        CLOSES[name][start:].rename("PX_LAST").reset_index() for name, start in zip(NAMES, (5, 0, 2), strict=True)
    ]
    return pd.concat(blocks, axis=1)


@pytest.mark.parametrize("form", ["plain", "day numbers", "eight digits", "remarks"])
def test_blocks_with_calendars_of_their_own(form, read):
    blocks, wanted = blocks_of_closes(), RETURNS.copy()
    wanted.iloc[:5, 0] = wanted.iloc[:2, 2] = np.nan
    if form == "day numbers":
        blocks = blocks.map(lambda cell: str((cell - SHEET_EPOCH).days) if isinstance(cell, pd.Timestamp) else cell)
    if form == "remarks":
        blocks.insert(2, "", "", allow_duplicates=True)
        blocks.insert(5, "", "", allow_duplicates=True)
        blocks["by hand"] = "checked"
    titles = ",,,".join(NAMES) + ",,Remarks" if form == "remarks" else ",,".join(NAMES) + ","
    body = blocks.to_csv(index=False, date_format="%Y%m%d" if form == "eight digits" else None)
    assert_clean(read(f"{titles}\n{body}"), wanted)


def test_a_second_calendar_is_not_skipped_in_silence(read):
    blocks = blocks_of_closes().dropna().set_axis(["Date", "Alder", "Tag", "Birch", "Jour", "Cedar"], axis=1)
    assert "'Tag' holds other dates" in read(blocks.to_csv(index=False)).attrs["warnings"][0]
    mended = read(blocks.rename(columns={"Tag": "Date", "Jour": "Date"}).to_csv(index=False))
    assert_clean(mended[["Birch"]].dropna(), RETURNS[["Birch"]][:34])


def test_folders_patterns_and_archives(tmp_path):
    (folder := tmp_path / "prices [old]").mkdir()
    for name, each in BARS.items():
        (folder / f"{name}.csv.gz").write_bytes(gzip.compress(each["Close"].rename("Kurs").to_csv().encode()))
    (folder / "README.txt").write_text("Downloaded today.")
    with zipfile.ZipFile(tmp_path / "years.zip", "w") as archive:
        archive.writestr("early.csv", CLOSES[:21].to_csv())
        archive.writestr("late.csv", CLOSES[20:].to_csv())
    assert_clean(dr.read_returns(folder)[NAMES])
    assert_clean(dr.read_returns(folder, assets=["Birch", "Alder"]), RETURNS[["Birch", "Alder"]])
    assert_clean(dr.read_returns(tmp_path / "*/B*.gz", exclude="Birch"), RETURNS[["BRK.B"]])
    assert_clean(dr.read_returns(tmp_path / "years.zip"))
    (tmp_path / "bomb.gz").write_bytes(gzip.compress(b"1,2\n" * 10**6))
    with pytest.raises(dr.InputError, match="the limit is 1 MB"):
        dr.read_returns(tmp_path / "bomb.gz", max_megabytes=1)


@pytest.mark.parametrize("form", [lambda frame: frame, lambda frame: frame[::-1], pd.DataFrame.pct_change])
def test_rows_labelled_by_a_count(form, read):
    labelled = CLOSES.set_axis([f"T{count}" for count in range(1, 41)])
    assert_clean(read(form(labelled)), RETURNS.set_axis(labelled.index[1:]))


def test_changes_without_dates(read):
    np.testing.assert_allclose(read(CLOSES.reset_index(drop=True).pct_change()), RETURNS)


@pytest.mark.parametrize("ratio", [1 / 2, 2 / 3, 1 / 7, 10, 100])
def test_a_jump_is_named(ratio, read):
    prices = CLOSES.copy()
    prices.iloc[20:, 1] *= ratio
    assert re.search("split.*Birch .* on 2021-03-29", *read(prices).attrs["warnings"])


def test_a_crash_is_no_split(read):
    assert read(CLOSES.mul(np.where(np.arange(40) < 20, 1, 0.5), axis=0)).attrs["warnings"] == []


SAME_OPEN = BARS["Alder"].assign(Open=lambda bars: bars["High"] + bars["Low"] - bars["Close"]).rename(columns=FINNISH)
ALONE = RETURNS[["Alder"]].set_axis(["data"], axis=1)
WEEKLY_TEXT = dated(lambda day: f"day {day:%j} of {day:%Y}")


@pytest.mark.parametrize(
    ("content", "name", "value", "wanted"),
    [
        (SAME_OPEN, "column", "Päätös", ALONE),
        (BARS["Alder"][["High", "Low"]], "column", "Low", BARS["Alder"]["Low"].pct_change()[1:].to_frame("data")),
        (CLOSES / CLOSES.iloc[0] - 1, "kind", "cumulative", RETURNS),
        (100 * (CLOSES / CLOSES.iloc[0] - 1), "kind", "cumulative_percent", RETURNS),
        (
            RETURNS.assign(Flag=np.arange(39) % 2 * -1),
            "assets",
            [*NAMES, "Flag"],
            RETURNS.assign(Flag=np.arange(39) % 2 * -1),
        ),
        (CLOSES.assign(Change="0.5%"), "assets", NAMES, RETURNS),
        (
            CLOSES.assign(Jumps=np.where(np.arange(40) < 9, 1, 100) * CLOSES["Alder"][::-1].array),
            "exclude",
            ["Jumps"],
            RETURNS,
        ),
        (pd.concat([CLOSES, CLOSES["Birch"]], axis=1), "assets", ["Alder"], RETURNS[["Alder"]]),
        (WEEKLY_TEXT, "date_format", "day %j of %Y", RETURNS),
        (CLOSES.to_csv(sep="~"), "delimiter", "~", RETURNS),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_following_the_advice(content, name, value, wanted, read):
    try:
        advice = " ".join(read(content).attrs["warnings"])
    except dr.InputError as error:
        advice = str(error)
    assert f"option {name}" in advice
    frame = read(content, **{name: value})
    assert_clean(frame, wanted)
    assert frame.attrs["warnings"] == []


@pytest.mark.parametrize("form", [{}, {"sep": ";", "decimal": ","}])
def test_long_lines_with_the_dates_last(form, read):
    prices = pd.concat([CLOSES.add_suffix(str(copy)) for copy in range(40)], axis=1)
    prices.iloc[:5, 0] = prices.iloc[-5:, 1] = prices.iloc[20, 2] = np.nan
    text = prices.assign(Date=DATES).to_csv(index=False, **form)
    frame = read(text)
    np.testing.assert_allclose(frame, (prices / prices.shift() - 1).iloc[1:])
    assert frame.index.equals(DATES[1:])
    assert "These assets have gaps, and hold NaN there: BRK.B0." in frame.attrs["notes"]
    with pytest.raises(dr.InputError, match="row 42.*more cells"):
        read(f"{text}{text.splitlines()[-1]}{form.get('sep', ',')}1\n")


def test_a_fault_beyond_the_sample_of_a_large_table(read):
    prices = pd.DataFrame(np.exp(np.random.default_rng(0).normal(0, 0.01, (900, 60)).cumsum(0)) * 900).round(2)
    prices = prices.set_axis(pd.bdate_range("2015-01-01", periods=900)).add_prefix("S")
    text = prices.astype(str)
    text.iloc[877, 41] = f"${prices.iloc[877, 41]:,.2f}"
    np.testing.assert_allclose(read(text), prices.pct_change()[1:], atol=1e-12)
    text.iloc[701, 7] = "halted"
    with pytest.raises(dr.InputError, match="row 703, column 'S7': 'halted' is not a number"):
        read(text)


def test_a_table_on_its_side(read):
    assert_clean(read(CLOSES.rename_axis(columns="Name").T))
    assert_clean(read(CLOSES.set_axis((DATES - SHEET_EPOCH).days).T))
    years = CLOSES.set_axis(range(1981, 2021)).T.rename_axis("Country Name")
    years.insert(0, "Country Code", ["ALD", "BIR", "BRK"])
    wanted = RETURNS.set_axis(pd.to_datetime([str(year) for year in range(1982, 2021)]))
    assert_clean(read("Data Source,Made up\n\n" + years.to_csv()), wanted)
    with pytest.raises(dr.InputError, match="column 4, asset 'Alder': 'oops'"):
        read(CLOSES.T.to_csv().replace(str(CLOSES.iloc[2, 0]), "oops", 1))


@pytest.mark.parametrize("clock", ["%H:%M", "%H%M%S", "%H%M", "%I:%M %p"])
def test_times_of_day_in_a_column_of_their_own(clock, read):
    times = pd.DatetimeIndex([day + pd.Timedelta(hours=hour + 0.5) for day in DATES[:10] for hour in (9, 11, 13, 15)])
    parts = pd.DataFrame({"Date": times.strftime("%F"), "Time": times.strftime(clock)})
    wide = CLOSES.set_index(pd.MultiIndex.from_frame(parts))
    assert_clean(read(wide), RETURNS.set_axis(times[1:]))
    assert_clean(read(wide.rename_axis(columns="Ticker").stack().rename("Close")), RETURNS.set_axis(times[1:]))
    daily = CLOSES.set_index(pd.MultiIndex.from_arrays([DATES, parts["Time"]]))  # the time of each day's last trade
    assert_clean(read(daily))


def test_dates_in_the_last_column(read):
    assert_clean(read(CLOSES.assign(**{"": DATES}).to_csv(index=False)))
    wide = pd.concat([CLOSES, CLOSES.add_suffix(" 2") + 1], axis=1)
    assert_clean(read(wide.assign(**{"<DATE>": DATES.strftime("%Y%m%d")}).to_csv(index=False), assets=NAMES))


def test_a_repeated_date_must_agree_in_the_field_that_is_read(read):
    again = pd.concat([BARS["Alder"], BARS["Alder"].iloc[[5]].assign(Volume=7)]).sort_index()
    assert_clean(read(again), RETURNS[["Alder"]].set_axis(["data"], axis=1))
    with pytest.raises(dr.InputError, match="duplicate date 2021-03-08"):
        read(pd.concat([CLOSES, CLOSES.iloc[[5]] + 1]))


def test_sheets_are_joined_only_if_each_is_an_asset(tmp_path):
    pytest.importorskip("openpyxl")

    def workbook(sheets, **options):
        with pd.ExcelWriter(tmp_path / "data.xlsx") as writer:
            for name, sheet in sheets.items():
                sheet.to_excel(writer, sheet_name=name)
        return dr.read_returns(tmp_path / "data.xlsx", **options)

    assert_clean(workbook(BARS))
    assert_clean(workbook(BARS, assets=["Birch"]), RETURNS[["Birch"]])
    assert_clean(workbook({"Prices": CLOSES, "Targets": 2 * CLOSES**2}))
    assert workbook({"Daily": BARS["Alder"], "Weekly": BARS["Alder"][::5]}).shape == (39, 1)
    assert_clean(workbook({"One": CLOSES[NAMES[:2]], "Two": CLOSES[NAMES[2:]]}, table="*"))


def test_zeros_on_closed_days_are_named():
    with pytest.raises(dr.InputError, match="but for 51 zeros.* missing to 0"):
        dr.read_returns(FOLDER / "zeros_on_closed_days.csv")


@pytest.mark.parametrize("year", [1400, 9021])
def test_a_year_out_of_range_is_named(year, read):
    with pytest.raises(dr.InputError, match="row 2.*(out of range|not a date)"):
        read(CLOSES.to_csv().replace("2021-", f"{year}-"))


LONG = pd.bdate_range("2021-11-15", periods=40, name="Date")
CLOCKS = {
    "yyyymmdd": LONG.strftime("%Y%m%d").astype(float),
    "yyyymm": LONG.strftime("%Y%m").astype(int),
    "year": LONG.year,
    "fraction": LONG.year + LONG.day_of_year / 366,
    "unix": (LONG - pd.Timestamp(0)).total_seconds(),
    "days": (LONG - pd.Timestamp("2020-01-01")).days,
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_column_that_counts_time_is_no_asset(clock, read):
    frame = read(CLOSES.set_axis(LONG).assign(stamp=CLOCKS[clock]))
    assert_clean(frame, RETURNS.set_axis(LONG[1:]))
    assert "'stamp' looks like a count of time" in frame.attrs["warnings"][0]


@pytest.mark.parametrize("clock", ["yyyymmdd", "fraction", "unix", "days"])
def test_a_column_that_counts_time_orders_the_rows(clock, read):
    frame = read(CLOSES.assign(stamp=CLOCKS[clock])[::-1].to_csv(index=False))
    np.testing.assert_allclose(frame, RETURNS, atol=1e-9)


def test_cash_that_grows_evenly_is_an_asset(read):
    prices = CLOSES.assign(Cash=100 + 0.01 * np.arange(40))
    assert_clean(read(prices), prices.pct_change().iloc[1:])


@pytest.mark.parametrize("assets", [2, 6])
def test_bars_under_names_that_say_nothing_are_not_several_assets(assets, read):
    frame = pd.concat([bars(seed).drop(columns="Volume") for seed in range(assets)], axis=1)
    with pytest.raises(dr.InputError, match="bars"):
        read(frame.set_axis([f"Q{place}x" for place in range(4 * assets)], axis=1))


def test_levels_stay_as_they_are(read):
    random = np.random.default_rng(0)
    low = random.normal(-3, 5, 40).round(1)
    columns = {"Bread": random.poisson(2, 40), "Load": random.integers(2e5, 9e5, 40), "Cold": low, "Warm": low + 4}
    levels = pd.DataFrame(columns, DATES, dtype=float)
    levels.iloc[7, 1] = np.nan
    frame = read(levels[::-1], kind="levels")
    assert_clean(frame, levels)
    assert (frame.attrs["kind"], frame.attrs["warnings"]) == ("levels", [])
