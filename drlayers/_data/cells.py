"""From a file of any supported format to rows of cells."""

import codecs
import csv
import datetime
import io
import math
import re
import unicodedata
from collections.abc import Iterable
from functools import cache
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .dates import looks_like_date
from .numerals import looks_like_number
from .rows import Cell, Row
from .source import Source, list_names, suggest_option

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f]")


def load(content: bytes, source: Source) -> dict[str, list[Row]]:
    """The rows that are not blank, for each sheet. Only a workbook's sheets have names."""
    # Go by the content, as an ending often lies.
    formats = {
        b"PK\x03\x04": _load_excel,
        b"\xd0\xcf\x11\xe0": _load_excel,
        b"PAR1": _load_parquet,
        b"\x93NUMPY": _load_array,
    }
    reader = next((reader for magic, reader in formats.items() if content.startswith(magic)), None)
    try:
        sheets = reader(io.BytesIO(content)) if reader else {"": _load_text(content, source)}
    except ImportError:
        extra = "excel" if reader is _load_excel else "parquet"
        raise source.error(f'this format needs the extra "{extra}": pip install ".[{extra}]" in the project.') from None
    except InputError:
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise source.error(f"cannot read it as a table ({error}).") from None
    if not any(sheets.values()):
        raise source.error("the file is empty.")
    return sheets


def _strip_invisible(text: str) -> str:
    return text if text.isascii() else unicodedata.normalize("NFC", _INVISIBLE.sub("", text))


def _convert_cell(value: Any) -> Cell:
    if isinstance(value, str):
        return _strip_invisible(value).strip()
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, Real) and not isinstance(value, bool):
        return "" if math.isnan(value) else float(value)
    return value.isoformat() if isinstance(value, datetime.date) else str(value)


def _build_rows(numbered: Iterable[tuple[int, Iterable[Any]]]) -> list[Row]:
    rows = (Row(number, [_convert_cell(value) for value in values]) for number, values in numbered)
    return [row for row in rows if row.filled()]


def _load_excel(content: io.BytesIO) -> dict[str, list[Row]]:
    sheets = pd.read_excel(content, sheet_name=None, header=None, dtype=object, keep_default_na=False)
    return {str(name): _build_rows(enumerate(sheet.to_numpy(), 1)) for name, sheet in sheets.items()}


def _load_parquet(content: io.BytesIO) -> dict[str, list[Row]]:
    frame = pd.read_parquet(content)
    if not isinstance(frame.index, pd.RangeIndex):
        frame = frame.reset_index()
    header = [frame.columns.get_level_values(level).astype(str) for level in range(frame.columns.nlevels)]
    return {"": _build_rows(enumerate([*header, *frame.to_numpy(object)], 1 - len(header)))}


def _load_array(content: io.BytesIO) -> dict[str, list[Row]]:
    array = np.load(content, allow_pickle=False)
    if array.ndim not in (1, 2) or array.dtype.kind not in "fiu":
        raise ValueError(f"it holds {array.dtype} of shape {array.shape}, not numbers by period and asset")
    array = array[:, None] if array.ndim == 1 else array
    rows = [["NaN" if math.isnan(value) else value for value in row] for row in array.tolist()]
    return {"": _build_rows(enumerate([[f"asset {index + 1}" for index in range(array.shape[1])], *rows]))}


def _decode(content: bytes, source: Source) -> str:
    encoding = source.encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and content[:400].count(0) > len(content[:400]) / 4:
        encoding = "utf-16-le" if content[1:400:2].count(0) > content[:400:2].count(0) else "utf-16-be"
    if encoding is None and b"\x00" in content.rstrip(b"\x00"):
        raise source.error("it is not text, Excel, Parquet, .npy or an archive of those.")
    try:
        return content.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            raise source.error(f"cannot decode it as {encoding} ({error}). {suggest_option('encoding')}") from None
    lenient = content.decode("utf-8", "replace")
    if 2 * lenient.count("\ufffd") <= sum(not letter.isascii() for letter in lenient):
        row = lenient.partition("\ufffd")[0].count("\n") + 1
        raise source.error(
            f"the text is mostly UTF-8, but not here. Correct it. {suggest_option('encoding', lead='Or')}", row
        )
    try:
        text = content.decode("cp1252")
    except UnicodeDecodeError:
        raise source.error(f"it is neither UTF-8 nor Windows-1252 text. {suggest_option('encoding')}") from None
    words = list_names(list(dict.fromkeys(re.findall(r"[A-Za-z]*[^\x00-\x7f]+[A-Za-z]*", text[:10_000]))), 3)
    advice = suggest_option("encoding", lead="If that is wrong")
    source.note(f"It is not UTF-8, so it was read as Windows-1252, which gives {words}. {advice}", doubtful=True)
    return text


def _split(lines: list[str], delimiter: str, strict: bool = False) -> list[Row]:
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    elif delimiter == "\t":  # an editor may have turned a tab into spaces
        lines = [re.sub(r"(?<=\d) {2,}(?=[-\d])", "\t", line) if "  " in line else line for line in lines]
    rows, numbered = [], enumerate(lines, 1)
    for number, line in numbered:
        if line.count('"') % 2:  # a quoted cell may go on in the next lines
            following = chain([line + "\n"], (each + "\n" for _, each in numbered))
            cells = next(csv.reader(following, delimiter=delimiter, skipinitialspace=True))
            if strict and any(cell.count("\n") > 2 for cell in cells):
                raise csv.Error(f"a quotation mark in row {number} is never closed")
            rows += _build_rows([(number, cells)])
        elif line.strip(delimiter + ' \t"\xa0'):
            rows.append(Row(number, line=line, delimiter=delimiter))
    return rows


def _load_text(content: bytes, source: Source) -> list[Row]:
    text = _strip_invisible(_decode(content, source).rstrip("\x00\x1a"))
    if hint := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # Excel's own way to name the delimiter
        source.delimiter, text = source.delimiter or hint[1], text[hint.end() :]
    lines = (text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text).split("\n")
    sample = [line if len(line) < 300 else line[:100].replace('"', "") for line in lines[:100]]

    @cache
    def tidiness(delimiter: str) -> float:
        """The share of the text that falls into cells that read as numbers or dates."""
        cells = [str(cell) for row in _split(sample, delimiter) for cell in row.cells]
        clean = sum(len(cell) for cell in cells if looks_like_number(cell) or looks_like_date(cell))
        return clean / max(1, sum(map(len, cells)))

    # With decimal commas, a comma splits the rows evenly too. On a tie the rarer sign wins.
    if source.delimiter is None:
        best = max([delimiter for delimiter in "\t;|," if delimiter in "".join(sample)] or [","], key=tidiness)
        source.delimiter = " " if tidiness(best) < 0.2 and tidiness(" ") > 0.5 else best
    return _split(lines, source.delimiter, strict=True)
