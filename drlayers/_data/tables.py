"""Finding the tables among a file's rows: where each starts and ends, its title and header, and its dates."""

import re
from itertools import groupby, pairwise
from typing import NamedTuple

from . import date_columns, dates, fields, reshaping
from .numerals import is_blank, looks_like_number
from .rows import Cell, Row, as_text
from .source import Source, list_names, suggest_option

_SUMMARY = re.compile(r"(?i)(?:grand |sub-?)?(?:totals?|sum|summe|average|avg|mean|median|min|max|std|count)\b")


class Table(NamedTuple):
    title: str
    header: list[Row]  # names, and perhaps fields, codes and currencies
    body: list[Row]
    date_column: int | None
    preamble: str  # the text above the sheet's first table

    def heading(self) -> str:
        """The title, or else what stands above the heading of the dates."""
        return self.title or (as_text(self.header[0].at(self.date_column or 0)) if len(self.header) > 1 else "")


def _is_whole(cell: Cell) -> bool:
    return as_text(cell).isdigit()


def _has_measures(row: Row, date_column: int | None) -> bool:
    """Whether the row holds a number that could not be an asset's name, as 7203 or 0700.HK could."""
    cells = (cell for index, cell in enumerate(row.cells) if index != date_column)
    return any(looks_like_number(cell) and not _is_whole(cell) for cell in cells)


def _find_date_column(rows: list[Row], source: Source) -> tuple[int | None, list[bool]]:
    """The column of dates, if there is one, and for each row whether it has a date there."""
    sample = date_columns.sample_rows(rows)
    votes = date_columns.count_dates(sample)
    numeric = sum(any(map(looks_like_number, row.cells)) for row in sample)
    headed = [
        index
        for row in rows[:40]
        for index, cell in enumerate(row.cells[: date_columns.FIRST_COLUMNS])
        if isinstance(cell, str) and dates.HEADINGS.fullmatch(cell) and (len(row.filled()) > 1 or cell.isalpha())
    ]
    if source.date_format:
        index = headed[0] if headed else 0
        return index, [bool(re.search(r"\d", as_text(row.at(index)))) and len(row.filled()) > 1 for row in rows]
    if votes and max(votes.values()) > numeric / 2:
        index = votes.most_common(1)[0][0]
        cells = [row.at(index) for row in rows]
        known = {cell: dates.looks_like_date(cell) for cell in set(cells)}
        return index, [known[cell] for cell in cells]
    # CRSP's dates are eight digits, under headings of its own.
    eights = [
        at
        for at in sorted({*range(6), *headed})
        if sum(len(text := dates.as_digits(row.at(at))) == 8 and dates.looks_like_compact_date(text) for row in sample)
        > numeric / 2
    ]
    index = next(iter([at for at in headed if at in eights] or eights or headed), 0)
    numbers = [dates.as_digits(cell) for row in rows if looks_like_number(cell := row.at(index))]
    compact = [text for text in numbers if dates.looks_like_compact_date(text)]
    # Without a heading, a column of four-digit numbers holds years only if it counts them off.
    years = all(abs(int(one) - int(other)) == 1 for one, other in pairwise(compact))
    dated = len(compact) > 0.9 * len(numbers) and (headed or years or max(map(len, compact)) > 4)
    if (
        dated
        or dates.are_day_numbers(numbers)
        or dates.read_year_dot_month(numbers) is not None
        or (headed and numbers and all(re.fullmatch(r"(\d{5}|\d{9,13})(\.\d+)?", text) for text in numbers))
    ):
        return index, [looks_like_number(row.at(index)) for row in rows]
    return None, []


def _is_mostly_numbers(row: Row) -> bool:
    cells = Row(0, [row.at(index) for index in range(8)]).filled() if row.widths()[1] > 40 else row.filled()
    cells = cells if len(cells) > 4 else row.filled()
    numbers, blanks = sum(map(looks_like_number, cells)), sum(map(is_blank, cells))
    return 2 * (numbers + blanks) >= len(cells) and bool(numbers or blanks == len(cells))


def _find_undated_rows(rows: list[Row], source: Source) -> list[bool]:
    """Which rows hold data, in a table without dates. Only the first is in doubt."""
    flags = [_is_mostly_numbers(row) and not _SUMMARY.match(as_text(row.at(0) or row.at(1))) for row in rows]
    # A row that has only its label holds nothing yet, as the first of a table of changes does.
    for place in range(1, min(len(rows) - 1, 40)):
        if flags[place + 1] and not flags[place - 1] and rows[place].widths()[1] == 1 < rows[place].widths()[0]:
            flags[place] = (
                len(rows[place - 1].filled()) > 1 and re.fullmatch(r"\D*\d+", as_text(rows[place].at(0))) is not None
            )
    if not any(flags):
        return flags
    first = flags.index(True)
    header = source.header
    if header is None and (first == 0 or len(rows[first - 1].filled()) < len(rows[first].filled())):
        header = not _has_measures(rows[first], None)
        if header and all(map(_is_whole, rows[first].filled())) and not any(_has_measures(row, None) for row in rows):
            raise source.error(
                f"this row could be names or data. {suggest_option('header', 'true', 'false')}", rows[first].number
            )
    flags[first] = not header or (
        first > 0 and not _is_mostly_numbers(rows[first - 1]) and _has_measures(rows[first], None)
    )
    return flags


def _split_heading(above: list[Row], body: list[Row], date_column: int | None) -> tuple[list[Row], list[Row]]:
    """The rows above a body, as lines of text and the header."""
    used = {index for row in date_columns.sample_rows(body) for index, cell in enumerate(row.cells) if cell != ""} - {
        date_column
    }
    header: list[Row] = []
    place = len(above)
    while place and (len(header) < 2 or above[place - 1].number + 1 == header[0].number):
        row = above[place - 1]
        named = sum(row.at(index) != "" for index in used)
        # A row of field names above the assets' may have merged cells, but it never spills past the table.
        fits = row.widths()[1] <= max(
            max(used, default=0) + 1, (date_column or 0) + 1, *(each.widths()[1] for each in header)
        )
        if named and (2 * named >= len(used) if not header else fits):
            header.insert(0, row)
        elif header or len(above) - place > 3:
            break
        place -= 1
    return (above[:place], header) if header else (above, [])


def _drop_empty_units(rows: list[Row]) -> list[Row]:
    """A row of dashes between the names and the first numbers says nothing."""
    first = next((place for place, row in enumerate(rows[:40]) if any(map(looks_like_number, row.cells))), 0)
    above = [row for place, row in enumerate(rows[:first]) if place == 0 or row.text().strip("-–— ")]
    return above + rows[first:]


def _find_tables(rows: list[Row], source: Source) -> list[Table]:
    rows = [
        row for row in rows if not re.match(r"#(?![Nn]/?[AaVv])\s", as_text(row.at(0)) + " ") or len(row.filled()) > 1
    ]
    rows = _drop_empty_units(rows)
    rows = rows if source.date_format else date_columns.join_date_parts(rows)
    date_column, flags = _find_date_column(rows, source)
    # Rows that each begin with a name of their own may be assets, with a date such as a fund's launch.
    firsts = [row.at(0) for row, dated in zip(rows[:200], flags, strict=False) if dated and date_column]
    named = len({*firsts}) == len(firsts) > 0 and not any(map(looks_like_number, firsts))
    if (sum(flags) < 3 or named) and (upright := reshaping.transpose_if_needed(rows, source)) is not rows:
        date_column, flags = _find_date_column(rows := upright, source)
    if date_column is None:
        flags = _find_undated_rows(rows, source)
    elif True in flags:
        # A title such as "Exported, 2020-01-31" has a date, but comes before any row with a number.
        for place, row in enumerate(rows):
            if flags[place] and any(
                looks_like_number(cell) for index, cell in enumerate(row.cells) if index != date_column
            ):
                break
            flags[place] = flags[place] and place + 1 < len(rows) and flags[place + 1]
    tables: list[Table] = []
    above: list[Row] = []
    for is_data, group in groupby(zip(flags, rows, strict=True), key=lambda pair: pair[0]):
        run = [row for _, row in group]
        if not is_data:
            # Above the first table's names, a row with numbers is a note, such as a multiplier.
            named = not tables and len(run[-1].filled()) > 1 and not _is_mostly_numbers(run[-1])
            notes = [row for row in run if named and _has_measures(row, date_column) and _is_mostly_numbers(row)]
            for row in notes:
                source.note(f"Row {row.number} holds numbers above the header, and was skipped.")
            above = [row for row in run if row not in notes and not _is_stray(row, date_column, bool(tables), source)]
            continue
        lines, header = _split_heading(above, run, date_column)
        repeated = tables and [row.cells for row in header] == [row.cells for row in tables[-1].header] and not lines
        if tables and (not header or repeated):
            tables[-1].body.extend(run)
            if above:
                source.note(f"Row {above[0].number} holds no data, and was skipped.")
        else:
            preamble = tables[0].preamble if tables else " ".join(map(Row.text, above))
            tables.append(Table(lines[-1].text() if lines else "", header, run, date_column, preamble))
        above = []
    return tables


def _is_stray(row: Row, date_column: int | None, below_data: bool, source: Source) -> bool:
    """Whether a row that is not data is a summary to skip. Data that has lost its date is an error."""
    timed = date_column is not None and dates.is_time_only(row.at(date_column))
    if (
        not timed
        and not _has_measures(row, date_column)
        and not (_SUMMARY.match(row.text()) and _is_mostly_numbers(row))
    ):
        return False
    if _SUMMARY.match(row.text()):
        source.note(f"Row {row.number} is a summary ({row.text()[:20]}…), and was skipped.")
        return True
    if timed:
        source.note(f"Row {row.number} has a time where its date belongs. It is today's, unfinished, and was skipped.")
        return True
    if date_column is None and below_data:
        word = next(cell for cell in row.filled() if not looks_like_number(cell) and not is_blank(cell))
        raise source.error(f"{word!r} is not a number.", row.number, row.cells.index(word) + 1)
    if (
        date_column is not None
        and _is_mostly_numbers(row)
        and (below_data or sum(map(looks_like_number, row.cells)) > 1)
    ):
        cell = as_text(row.at(date_column))
        advice = f"Correct or delete it. {suggest_option('date_format', lead='If the dates have a form of their own')}"
        raise source.error(f"{cell!r} is not a date, but its row holds numbers. {advice}", row.number, date_column + 1)
    return False


def _are_assets(named: list[tuple[str, list[Table]]], source: Source) -> bool:
    """Whether each of several tables holds the same fields of another asset, over the same times."""
    tables = [parts[0] for _, parts in named]
    if len(tables) < 2 or not all(table.header and table.date_column is not None for table in tables):
        return False
    (names, *others) = {tuple(map(as_text, table.header[-1].filled())) for table in tables}
    place = tables[0].date_column
    if (
        others
        or 2 * sum(fields.find_role(name) is not None for name in names) < len(names)
        or not any(map(fields.holds_values, names))
    ):
        return False
    times = [dates.parse(table.body, place or 0, "date", source).sort_values() for table in tables]
    steps = [each.diff().median() for each in times]
    return max(steps) < 2 * min(steps) and times[0].isin(times[1]).any() and times[0].is_unique


def choose(sheets: dict[str, list[Row]], source: Source) -> list[Table]:
    """The table that the option names, or else the first. Assets with their own dates or sheets are parts."""
    named = []
    for sheet, rows in sheets.items():
        parts = [_find_tables(block, source) for block in date_columns.split_blocks(rows) if block]
        if len(parts) > 1:
            named.append((sheet, [table for tables in parts for table in tables[:1]]))
        else:
            named += [(" ".join(filter(None, [sheet, table.title])), [table]) for tables in parts for table in tables]
    if not named:
        raise source.error(
            f"no rows of numbers were found. {suggest_option('delimiter', lead='If the cells were not split')}"
        )
    titles = list_names([repr(name) for name, _ in named])
    if source.table == "*" or (source.table is None and len(named) == len(sheets) and _are_assets(named, source)):
        source.note(f"Read all of {titles}. {suggest_option('table', lead='For one alone')}")
        return [table._replace(title=name) if len(parts) == 1 else table for name, parts in named for table in parts]
    if source.table is None:
        if len(named) > 1:
            source.note(
                f"Read the first of {len(named)} tables, {named[0][0]!r}. "
                f'{suggest_option("table", lead="For another")} To join them all, set it to "*".'
            )
        return named[0][1]
    wanted = " ".join(source.table.lower().split())
    exact = [table for name, table in named if wanted == " ".join(name.lower().split())]
    matches = exact or [table for name, table in named if all(word in name.lower() for word in wanted.split())]
    if len(matches) != 1:
        raise source.error(
            f"table={source.table!r} matches {len(matches)} tables. The file has: {titles}. {suggest_option('table')}"
        )
    return matches[0]
