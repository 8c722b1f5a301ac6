"""A file as people save it gives the clean file's returns, or a message that names the doubt."""

import re

import numpy as np
import pandas as pd
import pytest

import drlayers as dr

DATES = pd.bdate_range("2020-01-06", periods=25)
NAMES = ["NA", "7203", "Nestlé"]
_RANDOM = np.random.default_rng(0)
PRICES = pd.DataFrame(
    ([1500, 40, 7] * np.cumprod(1 + 0.02 * _RANDOM.standard_normal((25, 3)), 0)).round(2), DATES, NAMES
)
RETURNS = pd.DataFrame(PRICES.to_numpy()[1:] / PRICES.to_numpy()[:-1] - 1, DATES[1:], NAMES)


def wide(frame=PRICES, number=str, date="%Y-%m-%d", delimiter=","):
    rows = [
        ["Date", *frame.columns],
        *(
            [f"{day:{date}}", *map(number, row)]
            for day, row in zip(frame.index, frame.to_numpy().tolist(), strict=True)
        ),
    ]
    return "\n".join(delimiter.join(row) for row in rows) + "\n"


def german(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


def long(*order):
    frame = PRICES.rename_axis(index="when", columns="what").stack().rename("price").reset_index()
    return frame.sort_values("what", key=lambda names: names.map(NAMES.index), kind="stable")[list(order)].to_csv(
        index=False
    )


def yfinance(names, swap=False):
    fields = {"Adj Close": PRICES, "Close": PRICES + 9, "Volume": 0 * PRICES}
    frame = pd.concat(fields, axis=1, names=names).rename_axis("Date")
    return (frame.swaplevel(axis=1) if swap else frame).to_csv()


def replaced(row, column, text):
    lines = [line.split(",") for line in wide().splitlines()]
    lines[row - 1][column] = text
    return "\n".join(map(",".join, lines))


@pytest.fixture
def read(tmp_path):
    def reader(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return dr.read_returns(path, **options)

    return reader


def assert_clean(frame):
    assert list(frame.columns) == NAMES
    assert list(frame.index) == list(RETURNS.index)
    np.testing.assert_allclose(frame, RETURNS, atol=1e-9)


SPELLINGS = {
    "plain": wide(),
    "byte-order mark": wide().encode("utf-8-sig"),
    "utf-16 with tabs": wide(delimiter="\t").encode("utf-16"),
    "utf-16 without a mark": wide().encode("utf-16-le"),
    "windows line ends": wide().replace("\n", "\r\n"),
    "old mac line ends": wide().replace("\n", "\r"),
    "german": wide(number=german, date="%d.%m.%Y", delimiter=";"),
    "euros": wide(number=lambda value: german(value).replace(".", "\xa0") + " €", delimiter=";"),
    "dollars": wide(number=lambda value: f'"${value:,.2f}"', date="%m/%d/%Y"),
    "swiss": wide(number=lambda value: f"{value:,.2f}".replace(",", "'"), delimiter=";"),
    "excel's hint": "sep=;\n" + wide(delimiter=";"),
    "padded": wide(delimiter=" , "),
    "spaces": wide(delimiter="   "),
    "trailing delimiters": wide().replace("\n", ",,\n"),
    "month names": wide(date="%d-%b-%y"),
    "long month names": wide(date="%A, %B %d, %Y", delimiter=";"),
    "compact dates": wide(date="%Y%m%d"),
    "time zones": wide(date="%Y-%m-%d 00:00:00-05:00"),
    "newest first": wide(PRICES[::-1]),
    "title and footer": "My prices\nExported,2020-03-01\n\n"
    + wide().replace("\n2020-01-09", "\n,,,\n2020-01-09")
    + "\nTotal,1.5,2.5,3.5\nSource: a bank\n",
    "repeated header": wide(PRICES[:9]) + wide(PRICES[9:]),
    "saved row numbers": PRICES.rename_axis("Date").reset_index().to_csv(),
    "long": long("when", "what", "price"),
    "long, reordered": long("price", "what", "when"),
    "new yfinance": yfinance(["Price", "Ticker"]),
    "old yfinance": yfinance([None, None]),
    "yfinance by ticker": yfinance(["Price", "Ticker"], swap=True),
    "yfinance with day numbers": re.sub(
        r"2020-\d\d-\d\d",
        lambda day: str((pd.Timestamp(day[0]) - pd.Timestamp("1899-12-30")).days),
        yfinance(["Price", "Ticker"]),
    ),
    "decomposed accents": wide().replace("é", "e\u0301"),
    "fractions": wide(RETURNS),
    "percent": wide(100 * RETURNS),
    "percent signs": wide(100 * RETURNS, lambda value: f"{value:.9f}%".replace("-", "−")),
    "brackets": wide(RETURNS, lambda value: f"({-value:.11f})" if value < 0 else f"{value:.11f}"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings(name, read):
    assert_clean(read(SPELLINGS[name]))


def test_a_code_page_is_announced(read):
    with pytest.warns(UserWarning, match="Windows-1252.*Nestlé"):
        assert_clean(read(wide().encode("cp1252")))
    assert read(wide().replace("Nestlé", "Газпром").encode("cp1251"), encoding="cp1251").columns[2] == "Газпром"


def test_binary_formats(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        PRICES.rename(columns={"7203": 7203}).to_excel(book, sheet_name="Prices", startrow=2)
        (100 * RETURNS).to_excel(book, sheet_name="Percent")
    PRICES.to_parquet(tmp_path / "table.parquet")
    np.save(tmp_path / "array.npy", RETURNS)
    assert_clean(dr.read_returns(tmp_path / "book.xlsx"))
    assert dr.read_returns(tmp_path / "book.xlsx", table="percent").attrs["kind"] == "percent"
    assert_clean(dr.read_returns(tmp_path / "table.parquet"))
    np.testing.assert_array_equal(dr.read_returns(tmp_path / "array.npy"), RETURNS)


@pytest.mark.parametrize("options", [{"index": False}, {}, {"index": False, "header": False}], ids=str)
@pytest.mark.parametrize("frame", [PRICES, RETURNS], ids=["prices", "returns"])
def test_tables_without_dates(frame, options, read):
    result = read(frame.reset_index(drop=True).to_csv(**options))
    np.testing.assert_allclose(result, RETURNS, atol=1e-12)
    assert list(result.columns) == (NAMES if options.get("header", True) else ["asset 1", "asset 2", "asset 3"])


STACKED = """Made with a CRSP database.
Missing data are indicated by -99.99 or -999.

  Average Value Weighted Returns -- Monthly
,Food ,Hlth
192607,   0.25, -99.99
192608,  -0.10,   0.30

  Average Value Weighted Returns -- Annual
,Food ,Hlth
  1927,  33.00,  -5.00
  1928,  10.00,  20.00

  Number of Firms in Portfolios
,Food ,Hlth
192607,     40,      7
192608,     41,      7

Copyright 2021
"""


def test_stacked_tables(read):
    first = read(STACKED)
    assert (list(first.columns), first.index[0], first.attrs["period"]) == (
        ["Food", "Hlth"],
        pd.Timestamp("1926-07"),
        "month",
    )
    np.testing.assert_allclose(first, [[0.0025, np.nan], [-0.001, 0.003]])
    np.testing.assert_allclose(read(STACKED, table="annual"), [[0.33, -0.05], [0.1, 0.2]])
    for table, message in (("firms", "does not hold returns"), ("value", "matches 2 tables")):
        with pytest.raises(dr.InputError, match=message):
            read(STACKED, table=table)


def test_one_asset_s_bars(read):
    bars = pd.DataFrame({"Open": 1.0, "Close": 2.0, "Adj Close": PRICES["NA"], "Volume": 100})
    np.testing.assert_allclose(read(wide(bars))["data"], RETURNS["NA"])


def test_gaps_are_kept_and_named(read):
    prices = PRICES.copy()
    prices.iloc[:5, 0] = prices.iloc[-4:, 1] = prices.iloc[10, 2] = np.nan
    kept, merged = read(wide(prices)), read(wide(prices), gaps="merge")
    assert kept.isna().sum().tolist() == [5, 4, 2]
    assert all(text in " ".join(kept.attrs["notes"]) for text in ("late, and hold NaN there: NA", "early", "gaps"))
    np.testing.assert_allclose(merged.loc[DATES[11]], PRICES.iloc[11] / PRICES.iloc[9] - 1)
    assert "Dropped 1 of 25 dates" in " ".join(merged.attrs["notes"])


MONTHLY = PRICES[:10].set_axis(pd.date_range("2020-02-01", periods=10, freq="MS"))


@pytest.mark.parametrize(
    ("content", "name", "value", "wanted"),
    [
        (wide(MONTHLY, date="%d/%m/%Y"), "dayfirst", True, lambda frame: frame.index[0] == pd.Timestamp("2020-03-01")),
        (wide(1 + RETURNS), "kind", "gross", lambda frame: np.allclose(frame, RETURNS)),
        (wide(RETURNS.abs()), "kind", "returns", lambda frame: np.allclose(frame, RETURNS.abs())),
        (wide(15 * RETURNS), "kind", "percent", lambda frame: np.allclose(frame, 0.15 * RETURNS)),
        ("Date;A\n2020-01-01;990\n2020-01-02;1.089\n", "decimal", ",", lambda frame: np.isclose(frame.iat[0, 0], 0.1)),
        ("7203,6758\n100,50\n110,55\n", "header", True, lambda frame: list(frame.columns) == ["7203", "6758"]),
        (replaced(5, 2, "halted"), "missing", ["halted"], lambda frame: frame.isna().to_numpy().sum() == 2),
        (wide(PRICES.assign(r=RETURNS["NA"])), "assets", NAMES, lambda frame: np.allclose(frame, RETURNS)),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 9 else "",
)
def test_a_doubt_names_the_option_that_settles_it(content, name, value, wanted, read):
    with pytest.raises(dr.InputError, match=f"option {name}"):
        read(content)
    assert wanted(read(content, **{name: value}))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("Date,A,B\n", {}, "no rows of numbers"),
        (wide(), {"max_megabytes": 1e-4}, "the limit is 0.0001 MB"),
        (wide(), {"kind": "returns"}, "look like prices"),
        (replaced(6, 0, "2020-01-07"), {}, "row 6, column 'Date': duplicate date 2020-01-07, which row 3"),
        (replaced(6, 0, "2020-02-30"), {}, "row 6, column 'Date': '2020-02-30' is not a date"),
        (replaced(6, 0, ""), {}, "row 6, column 1: '' is not a date"),
        (replaced(2, 0, "soon"), {}, "row 2, column 1: 'soon' is not a date"),
        (replaced(6, 2, "0"), {}, "row 6, column '7203': the price 0 is not positive"),
        (replaced(6, 2, "-4.5"), {}, "row 6, column '7203': the price -4.5 is not positive"),
        (replaced(6, 1, "1,502.10"), {}, "row 6, column 5: the row has more cells"),
        (replaced(6, 1, '"1502,1"'), {}, "row 6, column 'NA': 1502,1 has another decimal mark"),
        (replaced(1, 2, "NA"), {}, "row 1, column 3: the name 'NA' is used twice"),
        (long("when", "what", "price") + "2020-01-06,NA,5\n", {}, "duplicate date 2020-01-06 for NA"),
        (long("when", "what", "price") + "2020-03-02,na,5\n", {}, "row 77, column 'what': 'na' and 'NA' look like one"),
        (wide().encode() + b"Z\xfcrich\n", {}, "row 27: the text is mostly UTF-8"),
        ("Date,A\n17,1.5\n12,1.6\n", {}, "row 2, column 'Date': '17' is not a date"),
        (b"\x1f\x8b\x08\x00\x00\x00\x00\x00" + bytes(range(32, 127)), {}, "compressed"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) and "\n" not in value else "",
)
def test_errors_name_the_place(content, options, message, read):
    with pytest.raises(dr.InputError, match=f"data.csv.*{message}"):
        read(content, **options)
