"""A file being read: its options, the notes on what was decided, and errors that say where and what to change."""

import logging
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from .._errors import InputError

# Spreadsheets and binary formats hold real numbers. Everything else is text, with dates in ISO form.
Cell = str | float


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: list[Cell]


def option(name: str, *values: str, lead: str = "") -> str:
    """How to set an option, for the end of a message."""
    choices = f" to {' or '.join(values)}" if values else ""
    return f"{lead + ', set' if lead else 'Set'} the option {name}{choices} (data.{name} on the command line)."


def listing(names: list[str], most: int = 12) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


@dataclass
class Source:
    path: Path
    kind: str
    table: str | None
    column: str | None
    assets: list[str] | None
    gaps: str
    dayfirst: bool | None
    date_format: str | None
    decimal: str | None
    delimiter: str | None
    encoding: str | None
    header: bool | None
    missing: list[str]
    max_megabytes: float
    notes: list[str] = field(default_factory=list)

    def note(self, text: str, doubtful: bool = False) -> None:
        self.notes.append(text)
        logging.getLogger("drlayers").info("%s: %s", self.path.name, text)
        if doubtful:
            warnings.warn(f"{self.path.name}: {text}", stacklevel=2)

    def error(self, text: str, row: int | None = None, column: str | int | None = None) -> InputError:
        place = "".join(
            f", {name} {value!r}" for name, value in (("row", row), ("column", column)) if value is not None
        )
        return InputError(f"{self.path}{place}: {text}")
