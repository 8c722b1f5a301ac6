"""Numbers as people write them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._errors import InputError
from .rows import Cell, Row, read_with_pandas, select_cells
from .source import Source, list_names, suggest_option

_BLANKS = {"", "na", "n/a", "n.a.", "n.a", "nan", "null", "none", "nil", "missing", "nd", "n.d.", "n/d", "<na>", "…"}
_BLANKS |= {sign * count for sign in ".-–—?*_:" for count in (1, 2, 3, 4)}
_SPREADSHEET_BLANKS = ("#n/a", "#nv", "#value!", "#div/0!", "#ref!", "#num!", "$$er")
_LETTER_CODES = {*"ABCDE"}  # CRSP's, for a return that it lacks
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
    """Columns by index. A fault in one matters only if it is read in the end."""

    values: pd.DataFrame  # NaN where missing or no number, and as written where there is a percent sign
    faults: dict[int, InputError]
    notes: dict[int, str]
    percent: set[int]
    currency: set[int]
    empty: set[int]
    text: set[int]  # those that are mostly words
    wordy: set[int]  # those that hold words and no number

    def checked(self, names: dict[int, str], source: Source) -> tuple[pd.DataFrame, bool, bool]:
        """These columns under these names, and whether they have percent signs and currency signs."""
        for index in names:
            if index in self.faults:
                raise self.faults[index]
            if index in self.notes:
                source.note(self.notes[index])
        values = self.values[list(names)].set_axis(list(names.values()), axis=1)
        markers = [*_MARKERS, *(float(marker) for marker in source.missing if _PLAIN.fullmatch(marker))]
        lowest = np.fmin.reduce(values.to_numpy(float), None, initial=np.inf)
        if (marked := np.isin(values, [marker for marker in markers if marker >= lowest])).any():
            source.note(
                f"{marked.sum():,} cells hold a marker such as {values.to_numpy()[marked][0]:g}, and count as missing."
            )
            values = values.mask(marked)
        percent = [name for index, name in names.items() if index in self.percent]
        if percent and values.drop(columns=percent).fillna(0).to_numpy().any():
            advice = suggest_option("assets", lead="To read one kind")
            raise source.error(
                f"only {list_names(percent)} {'has' if len(percent) == 1 else 'have'} percent signs. {advice}"
            )
        return values, bool(percent), not self.currency.isdisjoint(names)


class _Written(NamedTuple):
    """A number in text, taken apart."""

    digits: str
    signs: str
    exponent: str

    @staticmethod
    def of(cell: str) -> "_Written | None":
        if not (match := _match(cell)) or match["before"].count("(") != match["after"].count(")"):
            return None
        return _Written(
            re.sub(r"[\s'’]", "", match["digits"]), match["before"] + match["after"], match["exponent"] or ""
        )

    def value(self, mark: str) -> float:
        if not _WELL_FORMED[mark].fullmatch(self.digits):
            return math.nan
        size = float(self.digits.replace("," if mark == "." else ".", "").replace(",", ".") + self.exponent)
        return -size if "-" in self.signs or "(" in self.signs else size


def _match(cell: str) -> re.Match[str] | None:
    return _NUMBER.fullmatch(
        (cell if cell.isascii() else unicodedata.normalize("NFKC", cell).translate(_DASHES)).lstrip("'")
    )


def looks_like_number(cell: Cell) -> bool:
    return isinstance(cell, float) or bool(_PLAIN.fullmatch(cell) or _match(cell))


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and (cell.lower() in _BLANKS or cell.lower().startswith(_SPREADSHEET_BLANKS))


def _list_possible_marks(digits: str) -> set[str]:
    """The decimal marks under which these digits are a number."""
    return {mark for mark, pattern in _WELL_FORMED.items() if pattern.fullmatch(digits)}


def _collect_evidence(cells: Iterable[Cell]) -> dict[str, list[str]]:
    """The digits that are a number under only one decimal mark, by that mark, and under "" those that suit both."""
    proofs: dict[str, list[str]] = {".": [], ",": [], "": []}
    for cell in cells:
        written = _Written.of(cell.strip()) if isinstance(cell, str) else None
        if written and not written.digits.isdigit() and (marks := _list_possible_marks(written.digits)):
            proofs[marks.pop() if len(marks) == 1 else ""].append(written.digits)
    return proofs


def _infer_decimal_mark(cells: Iterable[Cell], source: Source) -> str | None:
    """The mark that most of these cells prove, or None if they leave it open."""
    proofs = _collect_evidence(cells)
    if source.decimal or proofs["."] or proofs[","]:
        return source.decimal or max(".,", key=lambda mark: len(proofs[mark]))
    return "." if source.delimiter in (None, ",", " ") and not any("," in digits for digits in proofs[""]) else None


def parse(rows: list[Row], names: dict[int, str], source: Source) -> Numerals:
    """Read the columns with these indices. pandas takes the plain ones whole, and the rest go by distinct cell."""
    columns = list(names)
    step = max(1, len(rows) * len(columns) // 2000)
    mark = _infer_decimal_mark(
        (row.cells[index] for row in rows[::step] for index in columns if index < len(row.cells)), source
    )
    blanks = [spelling for blank in _BLANKS for spelling in (blank, blank.upper(), blank.title())]
    gaps = [*blanks, "NaN", "#N/A", "#N/A N/A", *(each for each in source.missing if not _PLAIN.fullmatch(each))]
    frame = (
        read_with_pandas(rows, columns, decimal=mark, na_values=gaps)
        if mark and columns and mark != source.delimiter
        else None
    )
    numeric = pd.DataFrame(index=range(len(rows))) if frame is None else frame.select_dtypes("number")
    plain = pd.DataFrame(numeric.to_numpy(float), columns=numeric.columns, copy=False)
    if (infinite := np.isinf(plain).any()).any():
        plain = plain.loc[:, ~infinite]
    rest = [index for index in columns if index not in plain]
    found = Numerals(plain, {}, {}, set(), set(), {*plain.columns[plain.isna().all()]}, set(), set())
    if rest:
        values = _parse_cells(select_cells(rows, rest), mark, [row.number for row in rows], names, found, source)
        found = found._replace(values=pd.concat([plain, values], axis=1))
    if mark == ",":
        source.note("Numbers have decimal commas.")
    return found._replace(values=found.values[columns])


def _parse_cells(
    cells: pd.DataFrame, mark: str | None, rows: list[int], names: dict[int, str], found: Numerals, source: Source
) -> pd.DataFrame:
    """The cells' values. What else they show goes into `found`."""
    codes, distinct = pd.factorize(cells.to_numpy().ravel())
    entries: list[Cell] = [cell.strip() if isinstance(cell, str) else cell for cell in distinct]
    # Only a proof from the whole table settles what its sample left open.
    mark = mark or _infer_decimal_mark(entries, source)
    gaps = np.array([is_blank(cell) or cell in source.missing for cell in entries])
    written = [
        None if gap or not isinstance(cell, str) else _Written.of(cell) for cell, gap in zip(entries, gaps, strict=True)
    ]
    values = np.array(
        [
            each.value(mark or ".") if each else cell if isinstance(cell, float) else math.nan
            for cell, each in zip(entries, written, strict=True)
        ]
    )
    words = ~gaps & np.array([isinstance(cell, str) and not each for cell, each in zip(entries, written, strict=True)])
    letters = words & np.array([cell in _LETTER_CODES for cell in entries])
    signs = pd.Series([each.signs if each else "" for each in written], dtype=object)
    percent, currency = signs.str.contains("%").to_numpy(), signs.str.contains(_CURRENCY).to_numpy()
    doubtful = np.array([not mark and each is not None and not each.digits.isdigit() for each in written])
    either = suggest_option("decimal", repr("."), repr(","))
    other_mark = f"another decimal mark than most of the others, {mark!r}"
    faults = (
        (words & ~letters, f"{{!r}} is not a number. {suggest_option('missing', lead='If it marks a gap')}"),
        (
            doubtful,
            f"the mark in {{}} could be a decimal mark or separate thousands. {either}",
        ),
        (np.isnan(values) & ~gaps & ~words, f"{{}} has {other_mark}. Use one."),
        (np.isinf(values), "{} is infinite."),
    )
    codes = codes.reshape(cells.shape)
    for index, own in zip(cells.columns, codes.T, strict=True):
        bare = ~percent[own] & (np.nan_to_num(values[own]) != 0) & ~np.isin(values[own], _MARKERS) & percent[own].any()
        for wrong, message in (
            *((mask[own], text) for mask, text in faults),
            (bare, "{} lacks the percent sign of the others."),
        ):
            if wrong.any() and index not in found.faults:
                cell = str(entries[own[wrong.argmax()]])[:40]
                found.faults[index] = source.error(
                    message.format(cell), rows[wrong.argmax()], names[index] or index + 1
                )
        if letters[own].any():
            found.notes[index] = "Letter codes such as B and C count as missing."
        numbers, worded = (~gaps & ~words)[own].sum(), words[own].sum()
        traits = (
            (found.percent, percent[own].any()),
            (found.currency, currency[own].any()),
            (found.empty, not numbers and not worded),
            (found.text, (words & ~letters)[own].sum() > numbers or (worded and not numbers)),
            (found.wordy, worded and not numbers),
        )
        for group, belongs in traits:
            if belongs:
                group.add(index)
    return pd.DataFrame(np.where(np.isinf(values), math.nan, values)[codes], columns=cells.columns)
