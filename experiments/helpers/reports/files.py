"""Writing results. A file appears whole or not at all, so a failed run leaves an earlier result as it was."""

import csv
import io
import json
import math
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from drlayers import InputError

# Of result.json and progress.json. Raise it only together with a migration in `read_json`.
FORMAT = 1

# What a spreadsheet would run as a formula, or turn into a date, a truth value or a different number.
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_NOT_KEPT_AS_TEXT = re.compile(
    r"(?is)\s*[=+\-@＝＋－＠].*|[\t\r\n].*|true|false|(?![1-9]\d{0,10}$)[\d(.$€£][\d\s.,:/%()e+-]*"
    rf"|{_MONTH}[a-z]*[-/ ]?\d+|\d+[-/ ]?{_MONTH}"
)


def write_bytes(path: Path, content: bytes) -> None:
    temporary = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def to_json_types(value: Any) -> Any:
    """`value` in strict JSON's types. NaN becomes null, and an infinity the text "inf" or "-inf"."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): to_json_types(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [to_json_types(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_bytes(
        path, json.dumps({"format": FORMAT, **to_json_types(content)}, indent=1, allow_nan=False).encode() + b"\n"
    )


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {error}") from None
    if not isinstance(content, dict) or not isinstance(content.get("format"), int):
        raise InputError(f"{path} was not written by drlayers.")
    if content["format"] > FORMAT:
        raise InputError(f"{path} has format {content['format']}, which needs a newer drlayers than this one.")
    return content


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]], dates: Sequence[str] = ()) -> None:
    """Text that a spreadsheet would not keep as it is gets a leading apostrophe, except in the `dates` columns."""

    def guarded(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and _NOT_KEPT_AS_TEXT.fullmatch(cell) else cell

    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(map(guarded, header))
    writer.writerows(
        [cell if name in dates else guarded(cell) for name, cell in zip(header, row, strict=True)] for row in rows
    )
    write_bytes(path, text.getvalue().encode("utf-8-sig"))  # without the mark, Excel misreads accents
