"""From a table in any layout to numbers by date and asset."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd

from . import dates, numerals
from .dates import as_text
from .numerals import is_blank, looks_like_number
from .source import Row, Source, listing, option
from .tables import Table

# The fields that hold prices, the best first.
PRICE_FIELDS = (
    "adjclose",
    "adjustedclose",
    "closeadj",
    "adjusted",
    "close",
    "closelast",
    "price",
    "last",
    "prc",
    "nav",
)
RETURN_FIELDS = ("return", "returns", "ret")
_FIELDS = {
    *PRICE_FIELDS,
    *RETURN_FIELDS,
    "open",
    "high",
    "low",
    "volume",
    "vol",
    "dividends",
    "stocksplits",
    "capitalgains",
}
_ASSET_HEADINGS = (
    "symbol",
    "ticker",
    "asset",
    "permno",
    "isin",
    "security",
    "stock",
    "instrument",
    "code",
    "id",
    "name",
)


class Panel(NamedTuple):
    values: pd.DataFrame
    rows: pd.DataFrame  # each value's row in the file
    field: str  # which field the values are, where the file says
    percent: bool
    currency: bool


def key(name: str) -> str:
    return re.sub(r"[^a-z]", "", name.lower())


def _squared_off(table: Table, source: Source) -> tuple[list[list[str]], list[Row]]:
    """The header's rows and the body, all of one width."""
    width = max(len(row.cells) for row in table.header or table.body[:1])
    named = max(
        (index + 1 for row in table.header for index, cell in enumerate(row.cells) if cell != ""), default=width
    )
    if (
        table.header
        and all(len(row.cells) == width + 1 and row.cells[-1] != "" for row in table.body)
        and _r_style(table)
    ):
        return [["", *map(as_text, row.cells)] for row in table.header], table.body
    body, short = [], [row for row in table.body if len(row.cells) < named]
    for row in table.body:
        if any(cell != "" for cell in row.cells[named:]):
            hint = "Name every column, and put quotation marks around a number with a comma."
            raise source.error(f"the row has more cells than the {named} named columns. {hint}", row.number, named + 1)
        body.append(Row(row.number, [*row.cells[:named], *[""] * (named - len(row.cells))]))
    # Some programs drop a row's empty last cells. Where others keep theirs, a short row has lost one somewhere.
    if short and (len(short) == 1 or any(row.cells[-1] == "" for row in table.body if len(row.cells) == named)):
        raise source.error(f"the row has {len(short[0].cells)} cells, but there are {named} columns.", short[0].number)
    if short:
        source.note(f"{len(short)} rows end early, first row {short[0].number}. Their last values count as missing.")
    return [[*map(as_text, row.cells[:named]), *[""] * (named - len(row.cells))] for row in table.header], body


def _r_style(table: Table) -> bool:
    """R writes no heading above the row names."""
    return table.date_column == 0 and not dates.HEADINGS.fullmatch(as_text(table.header[-1].cells[0]))


def _pick_field(fields: list[str], source: Source) -> str:
    fields = list(dict.fromkeys(fields))
    wanted = [key(source.column)] if source.column else [*PRICE_FIELDS, *RETURN_FIELDS]
    picked = next((field for name in wanted for field in fields if key(field) == name), None)
    if picked is None and (source.column or len(fields) > 1):
        raise source.error(f"the values could be in any of {listing(fields)}. {option('column')}")
    if len(fields) > 1:
        source.note(f"Read the field {picked!r}. {option('column', lead='For another')}")
    return picked or fields[0]


def _is_text(body: list[Row], index: int) -> bool:
    cells = [cell for row in body[:: max(1, len(body) // 200)] if not is_blank(cell := row.cells[index])]
    return 2 * sum(map(looks_like_number, cells)) < len(cells)


def _asset_column(names: dict[int, str], body: list[Row], index: pd.Index) -> int | None:
    """The column that names each row's asset, if the table is long."""
    repeats = index.nunique() <= 0.75 * len(index)
    headed = [column for heading in _ASSET_HEADINGS for column, name in names.items() if key(name) == heading]
    if len(names) > 1 and headed and (repeats or _is_text(body, headed[0])):
        return headed[0]
    if not repeats or len(names) < 2:
        return None
    # An asset's name may be a whole number, but no other kind.
    texts = {column: [as_text(row.cells[column]) for row in body[:: 1 + len(body) // 200]] for column in names}
    named = [column for column in names if all(text.isdigit() or not looks_like_number(text) for text in texts[column])]
    for column in sorted(named, key=lambda column: all(map(looks_like_number, texts[column]))):
        labels = [row.cells[column] for row in body]
        if len(set(labels)) <= len(body) / 2 and len(set(zip(index, labels, strict=True))) > index.nunique():
            return column
    return None


def _refuse_repeats(keys: pd.Index, body: list[Row], name: str | int, source: Source) -> None:
    if keys.has_duplicates:
        second = int(keys.duplicated().argmax())
        first, (date, *asset) = list(keys).index(keys[second]), keys[second] if keys.nlevels > 1 else [keys[second]]
        what = f"{str(date).removesuffix(' 00:00:00')}{''.join(f' for {each}' for each in asset)}"
        raise source.error(f"duplicate date {what}, which row {body[first].number} has too.", body[second].number, name)


def _wide_columns(header: list[list[str]], names: dict[int, str], source: Source) -> tuple[dict[int, str], str]:
    """The columns to read, by asset, and the field that they hold."""
    if len(header) == 2:
        levels = [pd.Series(row).replace("", None).ffill().fillna("") for row in header]
        shares = [np.mean([key(level[index]) in _FIELDS for index in names]) for level in levels]
        if max(shares) > 0.5:
            fields, assets = levels if shares[0] >= shares[1] else levels[::-1]
            field = _pick_field([fields[index] for index in names], source)
            return {index: assets[index] for index in names if fields[index] == field}, field
    known = [name for name in names.values() if key(name) in _FIELDS]
    if source.column or (
        len(known) > len(names) / 2 and any(key(name) in PRICE_FIELDS + RETURN_FIELDS for name in known)
    ):
        field = _pick_field(list(names.values()), source)  # one asset's open, high, low and close
        return {index: source.path.stem for index, name in names.items() if name == field}, field
    return names, ""


def _names(header: list[list[str]], body: list[Row], columns: list[int], source: Source) -> dict[int, str]:
    if not header:
        source.note("There is no header, so the assets are numbered.")
        return {index: f"asset {place + 1}" for place, index in enumerate(columns)}
    # Below the names there may be a row of units, such as one currency for all.
    units = len(header) == 2 and len(columns) > 1 and len({header[1][index] for index in columns}) == 1
    return {index: header[0 if units else -1][index] for index in columns}


def _is_counter(body: list[Row], index: int, name: str) -> bool:
    """A saved row number. It has no heading, or one of the usual few."""
    texts = [as_text(row.cells[index]) for row in body]
    if not all(map(str.isdigit, texts)):
        return False
    steps = np.diff(list(map(int, texts)))
    if len(texts) > 2 and (steps == 1).all() and int(texts[0]) < 2:
        return True
    unnamed = name == "" or key(name) in ("unnamed", "index") or dates.HEADINGS.fullmatch(name)
    return bool(unnamed and (steps == 1).all())


def panel(table: Table, source: Source) -> Panel:
    header, body = _squared_off(table, source)
    width, date_column = len(body[0].cells), table.date_column
    unnamed = [index for index in range(width) if not any(row[index] for row in header)]
    empty = [index for index in unnamed if all(row.cells[index] == "" for row in body)]
    columns = [index for index in range(width) if index != date_column and index not in empty]
    if len(columns) > 1 and _is_counter(body, columns[0], header[-1][columns[0]] if header else "asset"):
        source.note(f"Column {columns.pop(0) + 1} numbers the rows, and was skipped.")
    names, numbers = _names(header, body, columns, source), np.array([row.number for row in body])
    index: pd.Index = pd.RangeIndex(len(body))
    date_name: str | int = 1
    if date_column is not None:
        date_name = next((row[date_column] for row in header[::-1] if row[date_column]), date_column + 1)
        index = dates.parse(body, date_column, date_name, source).rename("date")
    for column, name in names.items() if date_column is None else ():
        if dates.HEADINGS.fullmatch(name) and not _is_text(body, column):
            problem = f"{as_text(body[0].cells[column])!r} is not a date in a known form. {option('date_format')}"
            raise source.error(problem, body[0].number, name)

    if (asset_column := _asset_column(names, body, index)) is not None:
        if date_column is None:
            raise source.error(f"a long table needs dates, and none were found. {option('date_format')}")
        assets = [as_text(row.cells[asset_column]) for row in body]
        _refuse_unclear_labels(assets, body, names[asset_column], source)
        numeric = {
            name: column for column, name in names.items() if column != asset_column and not _is_text(body, column)
        }
        if not numeric:
            raise source.error("no column holds numbers.")
        field, pairs = _pick_field(list(numeric), source), pd.MultiIndex.from_arrays([index, assets])
        _refuse_repeats(pairs, body, date_name, source)
        parsed = numerals.parse(body, {numeric[field]: field}, source)
        order = _selected(list(dict.fromkeys(assets)), source)
        values, rows = (pd.Series(part, pairs).unstack()[order] for part in (parsed.values[:, 0], numbers))
        return Panel(values, rows, field, parsed.percent, parsed.currency)

    _refuse_repeats(index, body, date_name, source)
    for column in [column for column in names if len(names) > 1 and _is_text(body, column)]:
        if not any(looks_like_number(row.cells[column]) for row in body):
            name = names.pop(column)
            source.note(f"Column {name or column + 1!r} holds text, and was skipped.")
            if date_column is None and column == columns[0]:
                index = pd.Index([as_text(row.cells[column]) for row in body])
    names, field = _wide_columns(header, names, source)
    _refuse_unclear_names(names, table, source)
    places = {name: column for column, name in names.items()}
    order = _selected(list(places), source)
    parsed = numerals.parse(body, {places[name]: name for name in order}, source)
    rows = pd.DataFrame(np.repeat(numbers[:, None], len(order), 1), index, order)
    return Panel(pd.DataFrame(parsed.values, index, order), rows, field, parsed.percent, parsed.currency)


def _refuse_unclear_labels(assets: list[str], body: list[Row], column: str, source: Source) -> None:
    """In a long table, a second spelling of a name would split one asset in two."""
    spellings: dict[str, str] = {}
    for name in dict.fromkeys(assets):
        first = spellings.setdefault(unicodedata.normalize("NFKC", name).casefold().strip(" .,;"), name)
        if not name or first != name:
            problem = (
                f"{name!r} and {first!r} look like one asset. Spell it one way." if name else "the name is missing."
            )
            raise source.error(problem, body[assets.index(name)].number, column)


def _refuse_unclear_names(names: dict[int, str], table: Table, source: Source) -> None:
    if not names:
        raise source.error(f"no column holds numbers. {option('delimiter', lead='If the cells were not split')}")
    seen = set()
    for column, name in names.items():
        if not name or name in seen:
            problem = f"the name {name!r} is used twice." if name else "the column has values but no name."
            raise source.error(problem, table.header[-1].number if table.header else None, column + 1)
        seen.add(name)


def _selected(assets: list[str], source: Source) -> list[str]:
    if unknown := [name for name in source.assets or () if name not in assets]:
        raise source.error(f"assets names {listing(unknown)}, but the file has {listing(assets, 30)}.")
    return source.assets or assets
