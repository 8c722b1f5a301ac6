"""Which asset, and which of its fields, each column of a wide table holds."""

import re
from collections import Counter
from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import NamedTuple

import pandas as pd

from . import fields
from .numerals import is_blank
from .source import Source, suggest_option

_SEPARATOR = re.compile(r"[\s._:/|,(\[-]+")
_WRAPPING = " '\"()[]"
# Datastream has signs of its own.
_CURRENCY_SIGNS = {"E", "U$", "SF", "£", "Y", "C$", "A$", "K$", "SK", "NK", "DK", "$", "€", "¥", "GBP", "GBX"}


class Column(NamedTuple):
    asset: str  # empty if the header does not say
    field: str


Header = dict[int, str]  # one of its rows, by column
Columns = dict[int, Column]


@cache
def is_currency(text: str) -> bool:
    from babel.numbers import is_currency

    return text.upper() in _CURRENCY_SIGNS or (len(text) == 3 and is_currency(text))


def select_fields(asset: str, columns: Columns, values: pd.DataFrame) -> pd.DataFrame:
    own = {index: column.field for index, column in columns.items() if column.asset == asset}
    frame = values[list(own)].set_axis(list(own.values()), axis=1).dropna(how="all")
    return frame.loc[:, ~frame.columns.duplicated()]


def find_fullest_asset(columns: Columns) -> str:
    """The asset with the most fields."""
    return Counter(column.asset for column in columns.values()).most_common(1)[0][0]


def _are_fields(columns: Columns, values: pd.DataFrame, source: Source) -> bool:
    """Whether this is a true reading of the header: the assets have fields in common, which behave as fields do."""
    own = select_fields(find_fullest_asset(columns), columns, values)
    shared = sum(column.field in own for column in columns.values())
    if len(set(columns.values())) < len(columns) or 2 * shared <= len(columns):
        return False
    if source.column:
        return bool(fields.find_named(source.column, list(own.columns)))
    if not 2 <= len(own.columns) <= 2 * fields.MOST_FIELDS:
        return False
    others = fields.find_non_prices(own)
    return fields.are_fields(own) or (len(own.columns) - len(others) == 1 and shared > len(own.columns))


def _split_at_field(name: str) -> Column:
    """Alder.Adj.Close, Close_Alder or ('Close', 'Alder'), split where the longest known field ends."""
    text = name.replace("(P)", "(Price)").strip(_WRAPPING)  # as Datastream writes it
    cuts = [
        (text[: cut.start()].strip(_WRAPPING), text[cut.end() :].strip(_WRAPPING)) for cut in _SEPARATOR.finditer(text)
    ]
    known = [Column(*sides) for cut in cuts for sides in (cut, cut[::-1]) if fields.find_role(sides[1])]
    return max(known, key=lambda column: len(column.field), default=Column(name, ""))


def _split_at_fields(row: Header) -> Columns:
    """Files that were pasted side by side may spell a field in several ways, and leave the first asset unnamed."""
    columns = {index: _split_at_field(name) for index, name in row.items()}
    bare = {index: Column("", name) for index, name in row.items() if fields.find_role(name)}
    if sum(bool(each.field) for index, each in columns.items() if index not in bare) >= len(bare) > 1:
        columns |= bare
    spellings: dict[str, str] = {}
    closing = {each.asset for each in columns.values() if fields.find_role(each.field) == "close"}
    for index, (asset, field) in columns.items():
        role = fields.find_role(field)
        stands_in = role == "close" or (role == "price" and closing and asset not in closing)
        key = "close" if stands_in else role if role == "adjusted price" else fields.normalise_name(field)
        columns[index] = Column(asset, spellings.setdefault(key, field))
    return columns


def _list_readings(rows: list[Header]) -> Iterator[Columns]:
    """The ways in which a header might give both an asset and a field: in two rows, or joined in one."""
    for assets in rows[::-1]:
        for labels in rows[::-1]:
            if labels is not assets:
                yield {index: Column(assets[index], labels[index]) for index in assets}
    for row in rows[::-1]:
        if not any(map(_SEPARATOR.search, row.values())):
            continue
        yield _split_at_fields(row)
        for sign in "._ -:/|(":
            for split in (str.partition, str.rpartition):
                parts = {
                    index: [part.strip(_WRAPPING) for part in split(name, sign)[::2]] for index, name in row.items()
                }
                if all(map(all, parts.values())):
                    yield {index: Column(*pair) for index, pair in parts.items()}
                    yield {index: Column(*pair[::-1]) for index, pair in parts.items()}


def _is_mostly_fields(row: Header) -> bool:
    return 2 * sum(fields.find_role(name) is not None for name in row.values()) > len(row)


def _find_requested_row(rows: list[Header], wanted: list[str]) -> Header | None:
    """The row that has each of these names once, unless another row gives fields."""
    for row in rows[::-1]:
        once = all(list(row.values()).count(name) == 1 for name in wanted)
        if once and not any(other is not row and _is_mostly_fields(other) for other in rows):
            return row
    return None


def _read_under_fields(rows: list[Header]) -> Columns | None:
    field_rows = [row for row in rows if _is_mostly_fields(row) and any(map(fields.holds_values, row.values()))]
    for labels, assets in product(field_rows[::-1], rows[::-1]):
        names = set(assets.values())
        named = len(names) > 1 or not any(is_blank(name) or is_currency(name) for name in names)
        columns = {index: Column(assets[index], labels[index]) for index in assets}
        if named and assets not in field_rows and len(set(columns.values())) == len(columns):
            return columns
    return None


def _read_plain_names(names: Header) -> Columns:
    return {index: Column(name, "") for index, name in names.items()}


def read_columns(rows: list[Header], labels: list[str], values: pd.DataFrame, source: Source) -> Columns:
    """From the header's rows over the columns of `values`, and what stands before each row."""
    if source.assets and not source.column and (row := _find_requested_row(rows, source.assets)):
        return _read_plain_names(row)
    # The best last: names beat codes, and either beats a currency.
    ranks = [
        (not all(map(is_currency, row.values())), fields.normalise_name(label).endswith("name"))
        for row, label in zip(rows, labels, strict=True)
    ]
    rows = [rows[at] for at in sorted(range(len(rows)), key=ranks.__getitem__)]
    if found := _read_under_fields(rows) or next(
        (each for each in _list_readings(rows) if _are_fields(each, values, source)), None
    ):
        return found
    distinct = [row for row in rows if len(set(row.values())) == len(row) and all(row.values())]
    together = set(zip(*(row.values() for row in rows), strict=True))
    if not distinct and len(rows) > 1 and len(together) == len(values.columns):
        advice = suggest_option("column", lead="To pick a field from one of them")
        raise source.error(f"the header has {len(rows)} rows, and none names each column. {advice}")
    names = (distinct or rows)[-1]
    alone = {index: Column("", name) for index, name in names.items()}
    # Levels such as a day's least, mean and greatest load behave as a bar does, so there only the names tell.
    few = len(names) <= 2 * fields.MOST_FIELDS and (source.kind != "levels" or _is_mostly_fields(names))
    return (
        alone
        if source.column or (few and fields.are_fields(select_fields("", alone, values)))
        else _read_plain_names(names)
    )
