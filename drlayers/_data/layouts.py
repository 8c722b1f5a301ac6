"""From a table in any layout to numbers by date and asset."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd

from . import date_columns, dates, fields, headers, impostors, numerals, reshaping
from .fields import normalise_name
from .headers import Column
from .numerals import Numerals, looks_like_number
from .rows import Row, as_text, select_texts
from .source import Source, list_names, suggest_option
from .tables import Table

# The best first: an identifier that lasts beats a ticker, which changes and is used again.
_IDENTIFIERS = ("permno", "gvkey", "isin", "sedol", "figi", "cusip", "symbol", "ticker", "tic", "ric")
_ASSET_HEADINGS = (*_IDENTIFIERS, "asset", "security", "stock", "instrument", "code", "id", "name")
_SPLIT_FACTORS = ("cfacpr", "ajexdi", "ajexm")  # CRSP's and Compustat's, which a raw price is divided by
_CRSP_CODES = (-44, -55, -66, -77, -88, -99)


class Panel(NamedTuple):
    values: pd.DataFrame
    rows: pd.DataFrame  # each value's row in the file
    field: str  # which field the values are, where the file says
    percent: bool
    currency: bool


def read_panel(table: Table, name: str, source: Source) -> Panel:
    """`name` is for a table that holds one asset and does not name it."""
    header, body, date_column = _pad_header(table, source), table.body, table.date_column
    width = len(header[0]) if header else body[0].widths()[0]
    columns = [index for index in range(width) if index != date_column]
    # The last row names a column, unless another has a long table's headings.
    rows_by_rank = sorted(header, key=lambda row: not {*map(normalise_name, row)}.isdisjoint(_IDENTIFIERS))[::-1]
    names = {index: next((row[index] for row in rows_by_rank if row[index]), "") for index in columns}
    parsed = numerals.parse(body, names, source)
    columns = [index for index in columns if (header and header[-1][index]) or index not in parsed.empty]
    if len(columns) > 1 and _is_counter(parsed.values[columns[0]], names[columns[0]] if header else "asset"):
        source.note(f"Column {columns.pop(0) + 1} numbers the rows, and was skipped.")
    names = {index: names[index] for index in columns}

    date_name: str | int = 1
    if date_column is None:
        index = _read_row_labels(body, names, parsed, source)
    else:
        date_name = next((row[date_column] for row in header[::-1] if row[date_column]), date_column + 1)
        index = dates.parse(body, date_column, date_name, source).rename("date")
        if clock := reshaping.find_times(body, names, date_column):
            names.pop(clock[0])
            # Daily rows may note the time of their last trade. It counts only where it tells two rows apart.
            labels = [
                select_texts(body, column)
                for column in parsed.text & {*names}
                if normalise_name(names[column]) in _ASSET_HEADINGS
            ]
            if pd.MultiIndex.from_arrays([index, *labels]).has_duplicates and index.is_normalized:
                source.note(f"Column {clock[0] + 1} holds times of day, which were joined to the dates.")
                index = (index + clock[1]).rename("date")
    rows = pd.Series([row.number for row in body], index)
    parsed = parsed._replace(values=parsed.values.set_axis(index))
    if (assets := _find_asset_labels(names, body, parsed, source)) is None:
        wide = _read_wide(table, header, names, parsed, rows, name, source)
        once = _find_first_rows(index, wide.values, rows, date_name, source)
        return wide._replace(values=wide.values[once], rows=wide.rows[once])
    if date_column is None:
        raise source.error(f"a long table needs dates, and none were found. {suggest_option('date_format')}")
    return _read_long(*assets, names, parsed, rows, date_name, source)


def _pad_header(table: Table, source: Source) -> list[list[str]]:
    """The header's rows, each as wide as the table. No row of the body may be wider."""
    widths = np.array([row.widths() for row in table.body])
    header = [reshaping.join_broken_names(list(map(as_text, row.cells))) for row in table.header]
    # R writes no heading above the row names.
    labelled = table.date_column == 0 or not looks_like_number(table.body[0].at(0))
    if (
        labelled
        and header
        and (widths[:, 1] == max(map(len, header)) + 1).all()
        and not dates.HEADINGS.fullmatch(header[-1][0])
    ):
        return [["", *row] for row in header]
    named = max((row.widths()[1] for row in table.header), default=int(widths[0, 0]))
    named = max(named, (table.date_column or 0) + 1)  # the dates need no heading, even in the last column
    if (wide := widths[:, 1] > named).any():
        hint = "Name every column, and put quotation marks around a number with a comma."
        raise source.error(
            f"the row has more cells than the {named} named columns. {hint}",
            table.body[wide.argmax()].number,
            named + 1,
        )
    # Some programs drop a row's empty last cells. Where others keep theirs, a short row has lost one somewhere.
    if (short := (widths[:, 0] < named) & (widths[:, 1] > 1)).any():
        first = table.body[short.argmax()]
        if short.sum() == 1 or ((widths[:, 0] == named) & (widths[:, 1] < named)).any():
            raise source.error(f"the row has {first.widths()[0]} cells, but there are {named} columns.", first.number)
        source.note(f"{short.sum()} rows end early, first row {first.number}. Their last values count as missing.")
    return [[*row[:named], *[""] * (named - len(row))] for row in header]


def _is_counter(values: pd.Series, name: str) -> bool:
    """A saved row number. It starts at zero or one, or has no heading, or one of the usual few."""
    if values.isna().any() or (values % 1 != 0).any() or (values.diff().iloc[1:] != 1).any():
        return False
    unnamed = name == "" or re.fullmatch(r"unnamed\d*|index", normalise_name(name)) or dates.HEADINGS.fullmatch(name)
    return bool(unnamed or (len(values) > 2 and 0 <= values.iloc[0] < 2))


def _read_row_labels(body: list[Row], names: dict[int, str], parsed: Numerals, source: Source) -> pd.Index:
    """The index of a table without dates: its first column if that is text, and otherwise numbers."""
    for column, name in names.items():
        if dates.HEADINGS.fullmatch(name) and column not in parsed.text:
            problem = f"{as_text(body[0].at(column))!r} is not a date in a known form. {suggest_option('date_format')}"
            raise source.error(problem, body[0].number, name)
    first = next(iter(names), None)
    if first in parsed.text and len(names) > 1 and (labels := select_texts(body, first)).is_unique:
        names.pop(first)
        return pd.Index(list(labels))
    numeric = parsed.values[[column for column in names if column not in parsed.text]]
    for column in impostors.find_clocks(numeric) if len(numeric.columns) > 1 else ():
        if numeric[column].is_unique and names[column] not in (source.assets or ()):
            advice = suggest_option("assets", lead="If it is an asset")
            source.note(f"Column {names.pop(column) or column + 1!r} counts time, and orders the rows. {advice}", True)
            return pd.Index(numeric[column].to_numpy())
    return pd.RangeIndex(len(body))


def _find_first_rows(
    keys: pd.Index, values: pd.DataFrame, rows: pd.Series, name: str | int, source: Source
) -> np.ndarray:
    """Where a row does not repeat an earlier one. Two rows of one date and asset must agree."""
    if not keys.has_duplicates:
        return np.ones(len(keys), dtype=bool)
    once = (
        ~pd.concat([keys.to_frame(index=False), values.reset_index(drop=True)], axis=1, ignore_index=True)
        .duplicated()
        .to_numpy()
    )
    if not once.all():
        source.note(f"Rows that repeat a date and its values were skipped, first row {rows[~once].iloc[0]}.")
    keys, rows = keys[once], rows[once]
    if keys.has_duplicates:
        second = int(keys.duplicated().argmax())
        first, (date, *asset) = list(keys).index(keys[second]), keys[second] if keys.nlevels > 1 else [keys[second]]
        what = f"{str(date).removesuffix(' 00:00:00')}{''.join(f' for {each}' for each in asset)}"
        raise source.error(
            f"duplicate date {what}, which row {rows.iloc[first]} has too.", int(rows.iloc[second]), name
        )
    return once


def _find_asset_labels(
    names: dict[int, str], body: list[Row], parsed: Numerals, source: Source
) -> tuple[int, pd.Index] | None:
    """The column that names each row's asset, and those names, if the table is long."""
    index = parsed.values.index
    repeats = index.nunique() <= 0.75 * len(index)
    headed = [
        column for heading in _ASSET_HEADINGS for column, name in names.items() if normalise_name(name) == heading
    ]
    if len(names) < 2 or not (
        repeats or {*headed} & parsed.text or any(normalise_name(name) == "permno" for name in names.values())
    ):
        return None
    # Without a known heading, an asset's name may be a whole number, but no other kind.
    whole = [column for column in names if column not in parsed.text and not (parsed.values[column] % 1 > 0).any()]
    found = {column: select_texts(body, column) for column in headed or [*sorted(parsed.text & {*names}), *whole]}
    if not headed:
        found = {column: labels for column, labels in found.items() if 1 < labels.nunique() <= len(body) / 2}

    def faults(column: int) -> tuple[bool, ...]:
        labels = found[column]
        return (
            not {*(source.assets or ())} <= {*labels},
            len(pd.MultiIndex.from_arrays([index, labels]).unique()) < 0.9 * len(labels),
            "" in labels,
            all(map(headers.is_currency, labels.unique())),
        )

    best = min(found, key=faults, default=None)
    return None if best is None or (not headed and faults(best)[1]) else (best, found[best])


def _read_long(
    column: int,
    assets: pd.Index,
    names: dict[int, str],
    parsed: Numerals,
    rows: pd.Series,
    date_name: str | int,
    source: Source,
) -> Panel:
    _refuse_unclear_labels(assets, rows, names[column], source)
    numeric = {
        name: at
        for at, name in names.items()
        if at != column and at not in parsed.text and normalise_name(name) not in _ASSET_HEADINGS
    }
    if not numeric:
        raise source.error("no column holds numbers.")
    longest = parsed.values.loc[assets == assets.value_counts().index[0], list(numeric.values())]
    field = fields.choose_field(longest.set_axis(list(numeric), axis=1).sort_index(), source)
    values, percent, currency = parsed.checked({numeric[field]: field}, source)
    values = _decode_crsp(values[field], field, source)
    factor = next((at for name, at in numeric.items() if normalise_name(name) in _SPLIT_FACTORS), None)
    if factor is not None and fields.find_role(field) == "price":
        source.note(f"Divided {field!r} by {names[factor]!r}, which adjusts it for splits.")
        values = values / parsed.values[factor].where(parsed.values[factor] > 0).to_numpy()
    pairs = pd.MultiIndex.from_arrays([rows.index, pd.Index(list(assets))])
    # CRSP repeats a row for each payout on its date.
    once = _find_first_rows(pairs, values.to_frame(), rows, date_name, source)
    pairs, values, rows = pairs[once], values[once], rows[once]
    order = source.selected(list(assets.unique()))
    wide, places = (part.set_axis(pairs).unstack()[order] for part in (values, rows))
    return Panel(wide, places, field, percent, currency)


def _decode_crsp(values: pd.Series, field: str, source: Source) -> pd.Series:
    """Without CRSP's codes. It marks the middle of a bid and an ask with a minus sign, and a gap with a number."""
    if normalise_name(field).endswith("prc") and (values <= 0).any():
        source.note(
            f"A negative {field} is the middle of a bid and an ask, and lost its sign. A zero counts as missing."
        )
        return values.abs().where(values != 0)
    coded = values.isin(_CRSP_CODES)
    if fields.holds_returns(field) and coded.any() and not (values[~coded] < -1).any():
        source.note(f"{coded.sum():,} cells hold a code such as {values[coded].iloc[0]:g}, and count as missing.")
        return values.mask(coded)
    return values


def _refuse_unclear_labels(assets: pd.Index, rows: pd.Series, column: str, source: Source) -> None:
    """In a long table, a second spelling of a name would split one asset in two."""
    spellings: dict[str, str] = {}
    for name in assets.unique():
        first = spellings.setdefault(unicodedata.normalize("NFKC", name).casefold().strip(" .,;"), name)
        if not name or first != name:
            problem = (
                f"{name!r} and {first!r} look like one asset. Spell it one way." if name else "the name is missing."
            )
            raise source.error(problem, int(rows[assets == name].iloc[0]), column)


def _read_wide(
    table: Table,
    header: list[list[str]],
    names: dict[int, str],
    parsed: Numerals,
    rows: pd.Series,
    name: str,
    source: Source,
) -> Panel:
    for index in [index for index in names if index in parsed.wordy and len(names) > 1]:
        column = f"Column {names.pop(index) or index + 1!r}"
        if _has_other_dates(table, index):
            advice = "If they date the columns to their right, give every column of dates one heading."
            source.note(f"{column} holds other dates than the table's, and was skipped. {advice}", doubtful=True)
        else:
            source.note(f"{column} holds text, and was skipped.")
    if not names:
        raise source.error(
            f"no column holds numbers. {suggest_option('delimiter', lead='If the cells were not split')}"
        )
    values = parsed.values[list(names)]
    values = values.sort_index() if table.date_column is not None else values
    if header:
        # A merged cell is written once, at its left end.
        spread = [[row[0], *_fill_rightwards(row[1:])] for row in header[:-1]] + header[-1:]
        over_values = [{index: row[index] for index in names} for row in spread]
        columns = headers.read_columns(over_values, [row[table.date_column or 0] for row in header], values, source)
    elif (
        not source.assets
        and source.kind != "levels"
        and fields.are_fields(bars := values.set_axis([f"column {index + 1}" for index in names], axis=1))
    ):
        columns = {index: Column("", label) for index, label in zip(names, bars, strict=True)}
    else:
        source.note("There is no header, so the assets are numbered.")
        columns = {index: Column(f"asset {place + 1}", "") for place, index in enumerate(names)}

    if any(column.field for column in columns.values()):
        fullest = headers.select_fields(headers.find_fullest_asset(columns), columns, values)
        field = fields.choose_field(fullest, source)
        if not source.column:
            impostors.refuse_second_asset(fullest, field, source)
        assets = {index: column.asset or name for index, column in columns.items() if column.field == field}
        if lacking := sorted({column.asset or name for column in columns.values()} - {*assets.values()}):
            source.note(f"{list_names(lacking)} lack the field {field!r}, and were left out.", doubtful=True)
    else:
        field, assets = "", {index: column.asset for index, column in columns.items()}
    order = source.selected(list(assets.values()))
    assets = {index: asset for index, asset in assets.items() if asset in order}
    if not field and not source.assets:
        assets = _keep_true_assets(assets, values, source)
    _refuse_unclear_names(assets, table, source)
    found, percent, currency = parsed.checked(
        dict(sorted(assets.items(), key=lambda pair: order.index(pair[1]))), source
    )
    if field:
        found = found.apply(_decode_crsp, args=(field, source))
    places = pd.DataFrame(
        np.broadcast_to(rows.to_numpy()[:, None], found.shape), found.index, found.columns, copy=False
    )
    return Panel(found, places, field, percent, currency)


def _keep_true_assets(assets: dict[int, str], values: pd.DataFrame, source: Source) -> dict[int, str]:
    """Levels may well be large, jumpy or whole numbers, but they are never a count of time."""
    values, plain = values[list(assets)], source.kind == "levels"
    others = {} if plain else fields.find_non_prices(values)
    if len(clocks := impostors.find_clocks(values)) < len(assets):
        others |= dict.fromkeys(clocks, "a count of time")
    advice = suggest_option("assets", lead="If it is an asset")
    for index, likeness in others.items():
        source.note(f"{assets[index]!r} looks like {likeness}, and was left out. {advice}", doubtful=True)
    kept = {index: name for index, name in assets.items() if index not in others}
    if not plain and len({*kept.values()}) == len(kept):
        impostors.refuse_bars_as_assets(values[list(kept)].rename(columns=kept), source)
    return kept


def _has_other_dates(table: Table, column: int) -> bool:
    pairs = [(row.at(column), row.at(table.date_column or 0)) for row in date_columns.sample_rows(table.body)]
    return any(other != own and dates.looks_like_date(other) for other, own in pairs)


def _fill_rightwards(cells: list[str]) -> list[str]:
    return pd.Series(cells, dtype=object).mask(lambda row: row == "").ffill().fillna("").tolist()


def _refuse_unclear_names(names: dict[int, str], table: Table, source: Source) -> None:
    seen = set()
    for column, name in names.items():
        if not name or name in seen:
            problem = f"the name {name!r} is used twice." if name else "the column has values but no name."
            advice = f"Name each column once. {suggest_option('assets', lead='To read only the others')}"
            raise source.error(f"{problem} {advice}", table.header[-1].number if table.header else None, column + 1)
        seen.add(name)
