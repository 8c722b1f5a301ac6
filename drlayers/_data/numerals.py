"""Numbers as people write them."""

import math
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from .source import Cell, Row, Source, option

_BLANKS = {"", "na", "n/a", "n.a.", "nan", "null", "none", "nd", "<na>", "-", "--", "–", "—", ".", "..", "?"}
_SPREADSHEET_BLANKS = ("#n/a", "#nv", "#value!", "#div/0!", "#ref!", "#num!")
_MARKERS = (-99.99, -999.0, -999.99, -9999.0, -99999.0)

_CURRENCY = r"(?:US|R|A|C|HK)?\$|[€£¥₹₩₽₺]|USD|EUR|GBP|CHF|JPY|CAD|AUD|CNY|INR|SEK|NOK|DKK|kr\.?|zł"
_NUMBER = re.compile(
    rf"(?P<before>[-+(]?\s?(?:{_CURRENCY})?\s?[-+(]?)"
    r"(?P<digits>\d(?:[\d.]|,(?=\d)|[\s'’](?=\d{3}(?!\d)))*|[.,]\d+)(?P<exponent>[eE][-+]?\d+)?"
    rf"(?P<after>\s?(?:%|{_CURRENCY})?\s?[-)]?%?)"
)
_PLAIN = re.compile(r"-?\d+(?:\.\d+)?")
_DASHES = str.maketrans("−–", "--")
_WELL_FORMED = {
    ".": re.compile(r"(?:\d*|[1-9]\d{0,2}(?:,\d{2,3})*,\d{3})(?:\.\d*)?"),
    ",": re.compile(r"(?:\d*|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?"),
}


class Numerals(NamedTuple):
    values: np.ndarray  # (rows, columns), NaN where missing, and as written where there is a percent sign
    percent: bool
    currency: bool


def _match(cell: str) -> re.Match[str] | None:
    return _NUMBER.fullmatch(unicodedata.normalize("NFKC", cell).translate(_DASHES).lstrip("'"))


def looks_like_number(cell: Cell) -> bool:
    return isinstance(cell, float) or bool(_PLAIN.fullmatch(cell) or _match(cell))


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and (cell.lower() in _BLANKS or cell.lower().startswith(_SPREADSHEET_BLANKS))


def _marks(digits: str) -> set[str]:
    """The decimal marks under which these digits are a number."""
    return {mark for mark, pattern in _WELL_FORMED.items() if pattern.fullmatch(digits)}


def _decimal_mark(written: list[tuple[str, int, str]], source: Source) -> str:
    """From each text cell's digits, row and column."""
    if source.decimal:
        return source.decimal
    proofs: dict[str, tuple[str, int, str]] = {}
    doubt = None
    for entry in written:
        if not entry[0].isdigit():
            marks = _marks(entry[0])
            if len(marks) == 1:
                proofs.setdefault(marks.pop(), entry)
            elif marks and (doubt is None or "," in entry[0]):
                doubt = entry
    if len(proofs) == 2:
        (first, first_row, _), (second, row, column) = sorted(proofs.values(), key=lambda proof: proof[1])
        raise source.error(f"{second} has another decimal mark than {first} in row {first_row}. Use one.", row, column)
    if not proofs and doubt and ("," in doubt[0] or source.delimiter not in (",", " ")):
        message = f"the mark in {doubt[0]} could be a decimal mark or separate thousands."
        raise source.error(f"{message} {option('decimal', repr('.'), repr(','))}", *doubt[1:])
    if "," in proofs:
        source.note("Numbers have decimal commas.")
    return next(iter(proofs), ".")


def parse(rows: list[Row], columns: dict[int, str], source: Source) -> Numerals:
    """Read the columns with these indices and names."""
    values = np.full((len(rows), len(columns)), np.nan)
    written, details, markers = [], [], list(_MARKERS)
    markers += [float(marker) for marker in source.missing if _PLAIN.fullmatch(marker)]
    for place, row in enumerate(rows):
        for slot, (index, name) in enumerate(columns.items()):
            cell = row.cells[index]
            if isinstance(cell, float):
                values[place, slot] = cell
            elif not is_blank(cell) and cell not in source.missing:
                if not (match := _match(cell)) or match["before"].count("(") != match["after"].count(")"):
                    hint = f"{option('missing', lead='If it marks a gap')}"
                    raise source.error(f"{cell[:40]!r} is not a number. {hint}", row.number, name)
                written.append((re.sub(r"[\s'’]", "", match["digits"]), row.number, name))
                details.append((place, slot, match["before"] + match["after"], match["exponent"] or ""))
    mark = _decimal_mark(written, source)
    percent = np.zeros(values.shape, dtype=bool)
    for (digits, number, name), (place, slot, signs, exponent) in zip(written, details, strict=True):
        if not _WELL_FORMED[mark].fullmatch(digits):
            raise source.error(f"{digits!r} is not a number with the decimal mark {mark!r}.", number, name)
        value = float(digits.replace("," if mark == "." else ".", "").replace(",", ".") + exponent)
        values[place, slot], percent[place, slot] = -value if "-" in signs or "(" in signs else value, "%" in signs
    if (marked := np.isin(values, markers)).any():
        source.note(f"{marked.sum():,} cells hold a marker such as {values[marked][0]:g}, and count as missing.")
        values[marked] = math.nan
    bare = percent.any() & ~percent & (np.nan_to_num(values) != 0)
    for wrong, message in ((np.isinf(values), "the number is infinite."), (bare, "the percent sign is missing here.")):
        if wrong.any():
            place, slot = np.argwhere(wrong)[0]
            raise source.error(message, rows[place].number, list(columns.values())[slot])
    return Numerals(values, bool(percent.any()), any(re.search(_CURRENCY, signs) for signs in {d[2] for d in details}))
