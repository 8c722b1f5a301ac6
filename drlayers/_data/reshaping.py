"""Steps that bring a table to the usual shape: one row for each moment, and one line for each name."""

import re
from itertools import pairwise

import pandas as pd

from . import date_columns, dates
from .numerals import looks_like_number
from .rows import Row, as_text, select_texts
from .source import Source

_CLOCK = re.compile(r"(?i)\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?:\s?[ap]m)?")
_CLOCK_HEADING = re.compile(r"(?i)\W*(?:time|uhrzeit|zeit|heure|hora|ora|время|时间|時刻)\W*")


def _find_dates_across(row: Row) -> list[int]:
    """The places of a row's dates or years, if they follow some labels and are most of it."""
    filled = [place for place, cell in enumerate(row.cells) if cell != ""]
    texts = {place: as_text(row.cells[place]) for place in filled}
    found = [
        place for place, text in texts.items() if dates.looks_like_date(text) or dates.looks_like_compact_date(text)
    ]
    if not found and dates.are_day_numbers([text for text in texts.values() if text.isdecimal()]):
        found = [place for place, text in texts.items() if text.isdecimal()]
    years = [int(texts[place]) for place in found if dates.is_year(texts[place])]
    even = len({later - year for year, later in pairwise(years)}) <= 1
    return found if even and len({texts[place] for place in found}) > max(2, len(filled) / 2) and found[0] else []


def transpose_if_needed(rows: list[Row], source: Source) -> list[Row]:
    """The rows, transposed if each holds an asset and the dates run across."""
    for place, heading in enumerate(rows[:20]):
        if found := _find_dates_across(heading):
            body = [row for row in rows[place + 1 :] if row.widths()[1] > found[0]]
            sample = date_columns.sample_rows(body)
            labels = [
                at
                for at in range(found[0])
                if not all(looks_like_number(row.at(at)) or dates.looks_like_date(row.at(at)) for row in sample)
            ]
            if labels:
                source.note("The dates run across the columns, so each row was read as an asset.")
                source.transposed = True
                lines = [heading.cells, *(row.cells for row in body)]
                places = enumerate([*labels, *range(found[0], heading.widths()[1])], found[0] - len(labels) + 1)
                return [Row(number, [cells[at] if at < len(cells) else "" for cells in lines]) for number, at in places]
        if any(looks_like_number(cell) and not as_text(cell).isdecimal() for cell in heading.cells[:9]):
            break  # the data has begun
    return rows


def join_broken_names(names: list[str]) -> list[str]:
    """A header's row, without line breaks. Lines that all its broken names share say nothing, and go."""
    lines = [[line.strip() for line in name.splitlines() if line.strip()] for name in names]
    broken = [{*each} for each in lines if len(each) > 1]
    shared = set.intersection(*broken) if len(broken) > 1 and len(broken) >= len(names) - 2 else set()
    return [" ".join([line for line in each if line not in shared] or each) for each in lines]


def find_times(body: list[Row], names: dict[int, str], date_column: int) -> tuple[int, pd.TimedeltaIndex] | None:
    """The column of times of day beside the dates, and those times, if there is one."""
    for column in names.keys() & {date_column + 1, date_column - 1}:
        headed = _CLOCK_HEADING.fullmatch(names[column])
        if not (_CLOCK.fullmatch(first := as_text(body[0].at(column))) or (headed and first.isdecimal())):
            continue
        codes, texts = pd.factorize(select_texts(body, column))
        if all(text.isdecimal() for text in texts):  # 93000 or 930, which may have lost a leading zero
            digits = 2 * max((len(text) + 1) // 2 for text in texts)
            texts = pd.Index([":".join(re.findall("..", text.zfill(digits).ljust(4, "0"))) for text in texts])
        if (times := pd.to_datetime("1970-01-01 " + texts, format="mixed", errors="coerce")).notna().all():
            return column, (times - pd.Timestamp(0))[codes]
    return None
