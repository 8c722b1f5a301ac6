"""Two ways to write dates that need the rows rearranged: over several columns, and beside each asset."""

import re
from collections import Counter
from itertools import pairwise, permutations

import pandas as pd

from . import dates, months
from .fields import normalise_name
from .numerals import looks_like_number
from .rows import Row, as_text

FIRST_COLUMNS = 40  # dates are looked for in these, and in the last
_PART_HEADINGS = {
    "year": r"y|yr|year|yyyy|jahr|annee|ano|anno|rok|年",
    "month": r"m|mo|mon|month|mm|monat|mois|mes|mese|月",
    "day": r"d|day|dd|tag|jour|dia|giorno|日",
}


def sample_rows(rows: list[Row]) -> list[Row]:
    return rows[:40] + rows[40 :: max(1, len(rows) // 20)]


def count_dates(sample: list[Row]) -> Counter[int]:
    """How many dates each column holds."""
    places = (
        (index, row.cells[index])
        for row in sample
        for index in {*range(min(FIRST_COLUMNS, len(row.cells))), len(row.cells) - 1}
    )
    return Counter(index for index, cell in places if dates.looks_like_date(cell))


def _are_dates_in_digits(texts: list[str]) -> bool:
    compact = len(texts) > 2 and all(len(text) == 8 and dates.looks_like_compact_date(text) for text in texts)
    return compact or dates.are_day_numbers(texts)


def _find_numeric_dates(rows: list[Row]) -> set[int]:
    numbers = [
        [dates.as_digits(cell) for row in rows[:40] if looks_like_number(cell := row.at(index))]
        for index in range(FIRST_COLUMNS)
    ]
    return {index for index, texts in enumerate(numbers) if _are_dates_in_digits(texts)}


def split_blocks(rows: list[Row]) -> list[list[Row]]:
    """The rows of each block, if every asset has a column of dates of its own. Otherwise the rows as one block."""
    sample = sample_rows(rows)
    written = {index for index, count in count_dates(sample).items() if count > 2 and index < FIRST_COLUMNS}
    starts = sorted(written or _find_numeric_dates(rows))
    is_date = dates.looks_like_date if written else looks_like_number
    widths = {second - first for first, second in pairwise(starts)}
    if len(widths) != 1 or min(widths) < 2 or starts[0] >= min(widths):
        return [rows]
    for start in starts:
        dated = [row for row in sample if is_date(row.at(start))]
        # A long table may have a second kind of date, but there the dates repeat.
        if len({row.at(start) for row in dated}) < 0.9 * len(dated) or not any(
            looks_like_number(row.at(start + 1)) for row in dated
        ):
            return [rows]
    above = [row for row in sample[:20] if not any(is_date(row.at(start)) for start in starts)]
    if above and len({re.sub(r"\d", "", normalise_name(as_text(above[-1].at(start)))) for start in starts}) > 1:
        return [rows]
    width, end = min(widths), max(row.widths()[1] for row in sample)
    blocks = [
        [Row(row.number, row.cells[start : start + width]) for row in rows] for start in range(starts[0], end, width)
    ]
    return [[row for row in block if row.filled()] for block in blocks]


def _read_digits(row: Row, index: int) -> str:
    return dates.as_digits(row.at(index))


def _read_date_part(cell: str) -> int | None:
    if cell.isdecimal():
        return int(cell)
    word = months.fold_text(cell).rstrip(".")
    return months.list_translations([word])[0].get(word) if word.isalpha() else None


def _find_date_parts(rows: list[Row]) -> tuple[int, ...] | None:
    """The columns of the year, the month and perhaps the day, which stand together among the first few."""
    sample = [row for row in rows[:400] if sum(map(looks_like_number, row.cells[:12])) > 1]
    texts = {index: [_read_digits(row, index) for row in sample] for index in range(12)}
    years = [index for index, cells in texts.items() if cells and sum(map(dates.is_year, cells)) > 0.9 * len(cells)]
    if not years:
        return None
    kept = list(map(dates.is_year, texts[year := years[0]]))
    near = [index for index in texts if 0 < abs(index - year) <= 2]
    numbers = pd.DataFrame({index: list(map(_read_date_part, texts[index])) for index in (year, *near)}, dtype=float)[
        kept
    ].dropna(axis=1)
    heading = rows[max(0, rows.index(sample[kept.index(True)]) - 1)]
    names = {index: normalise_name(as_text(heading.at(index))) for index in numbers}
    for count in (2, 1):
        fitting = []
        for others in permutations(numbers.columns.drop(year), count):
            parts = dict(zip(_PART_HEADINGS, (year, *others), strict=False))
            found = pd.to_datetime(
                pd.DataFrame({"day": 1} | {part: numbers[at] for part, at in parts.items()}), errors="coerce"
            )
            if found.isna().any() or numbers[others[0]].max() > 12 or numbers[others[-1]].max() > 31:
                continue
            if all(re.fullmatch(_PART_HEADINGS[part], names[at]) for part, at in parts.items() if part != "year"):
                return (year, *others)
            ordered = found.is_unique and (found.is_monotonic_increasing or found.is_monotonic_decreasing)
            if ordered and numbers[year].duplicated().any() and (count == 2 or numbers[others[0]].nunique() == 12):
                fitting.append((year, *others))
        if len(fitting) == 1:
            return fitting[0]
    return None


def join_date_parts(rows: list[Row]) -> list[Row]:
    """With a date that is spread over two or three columns joined into the first of them."""
    sample = sample_rows(rows)
    if sum(count_dates(sample).values()) > len(sample) / 2 or (parts := _find_date_parts(rows)) is None:
        return rows
    joined = []
    for row in rows:
        cells = [_read_digits(row, index) for index in parts]
        if dates.is_year(cells[0]):
            date = "-".join(f"{_read_date_part(cell) or cell:0>2}" for cell in cells)
        elif all(cells):
            date = "Date"
        else:
            joined.append(row)
            continue
        rest = [cell for index, cell in enumerate(row.cells) if index not in parts]
        joined.append(Row(row.number, [*rest[: min(parts)], date, *rest[min(parts) :]]))
    return joined
