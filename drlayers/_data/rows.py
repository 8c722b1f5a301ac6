"""A row of a file. A line of text is split only on demand, so that pandas can read a large table's numbers whole."""

import csv
import io
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

# Spreadsheets and binary formats hold real numbers. Everything else is text, with dates in ISO form.
Cell = str | float

_QUOTED = re.compile(r'"[^"]+"')
LONG_LINE = 500


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else str(int(cell)) if cell.is_integer() else repr(cell)


def _count_occurrences(sign: str, line: str) -> int:
    if len(line) < LONG_LINE or not line.isascii() or not sign.isascii():
        return line.count(sign)
    return int(np.count_nonzero(np.frombuffer(line.encode(), np.uint8) == ord(sign)))  # several times as fast


class Row:
    __slots__ = ("_cells", "_widths", "delimiter", "line", "number")

    def __init__(self, number: int, cells: list[Cell] | None = None, line: str = "", delimiter: str = "") -> None:
        self.number = number  # as an editor or a spreadsheet shows it
        self._cells, self.line, self.delimiter = cells, line, delimiter
        self._widths: tuple[int, int] | None = None

    @property
    def cells(self) -> list[Cell]:
        if self._cells is None:
            cells = next(csv.reader([self.line], delimiter=self.delimiter, skipinitialspace=True))
            self._cells = [cell.strip() for cell in cells]
        return self._cells

    def at(self, index: int) -> Cell:
        if self._cells is None:
            # Splitting copies the rest of the line, so try its beginning first.
            first = self.line[:LONG_LINE].split(self.delimiter, index + 1)
            first = (first if len(first) > index + 1 else self.line.split(self.delimiter, index + 1))[: index + 1]
            if '"' not in self.line or not any(cell.count('"') % 2 or '""' in cell for cell in first):
                cell = first[index].strip() if index < len(first) else ""
                return cell[1:-1].strip() if cell[:1] == cell[-1:] == '"' else cell
        return self.cells[index] if index < len(self.cells) else ""

    def filled(self) -> list[Cell]:
        return [cell for cell in self.cells if cell != ""]

    def text(self) -> str:
        return " ".join(map(as_text, self.filled()))

    def widths(self) -> tuple[int, int]:
        """How many cells it has, and how many up to the last that is filled."""
        if self._widths is None and self._cells is None:
            line = _QUOTED.sub("x", self.line.replace('""', "")) if '"' in self.line else self.line
            count = _count_occurrences(self.delimiter, line) + 1
            self._widths = count, count - line.count(self.delimiter, len(line.rstrip(self.delimiter + " ")))
        elif self._widths is None:
            self._widths = len(self.cells), max((at + 1 for at, cell in enumerate(self.cells) if cell != ""), default=0)
        return self._widths


def read_with_pandas(rows: list[Row], columns: list[int], **options: Any) -> pd.DataFrame | None:
    """These columns as `pandas.read_csv` reads them with these options, if every row is a line of text."""
    if not all(row.line for row in rows):
        return None
    delimiter = rows[0].delimiter
    width = max(max(columns) + 1, *(row.widths()[0] for row in rows))
    content = "\n".join([delimiter.join(map(str, range(width))), *(row.line for row in rows)]).encode()
    settings = {"sep": delimiter, "skipinitialspace": b" " in content, "keep_default_na": False}
    with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):  # the caller sees such a column
        frame = pd.read_csv(io.BytesIO(content), usecols=columns, **settings, **options)
    if len(frame) != len(rows):
        return None
    frame.columns = found = sorted(columns)
    return frame if found == columns else frame[columns]  # picking is slow among hundreds of columns


def select_cells(rows: list[Row], columns: list[int]) -> pd.DataFrame:
    """These columns' cells. Text may have spaces around it."""
    frame = (
        read_with_pandas(rows, columns, dtype=object, na_filter=False)
        if len(columns) > 2 or len(rows) > 20_000
        else None
    )
    if frame is None:
        return pd.DataFrame([[row.at(index) for index in columns] for row in rows], columns=columns, dtype=object)
    return frame.fillna("")


def select_texts(rows: list[Row], column: int) -> pd.Index:
    codes, distinct = pd.factorize(select_cells(rows, [column])[column])
    return pd.Index([as_text(cell).strip() for cell in distinct], dtype=object)[codes]
