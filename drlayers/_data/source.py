"""A file being read: its options, the notes on what was decided, and errors that say where and what to change."""

import logging
from dataclasses import dataclass, field
from pathlib import Path

from .._errors import InputError, warn


def suggest_option(name: str, *values: str, lead: str = "") -> str:
    """How to set an option, for the end of a message."""
    choices = f" to {' or '.join(values)}" if values else ""
    return f"{lead + ', set' if lead else 'Set'} the option {name}{choices} (data.{name} on the command line)."


def list_names(names: list[str], most: int = 12) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


@dataclass
class Source:
    path: Path
    kind: str
    table: str | None
    column: str | None
    assets: list[str] | None
    exclude: list[str]
    gaps: str
    dayfirst: bool | None
    date_format: str | None
    decimal: str | None
    delimiter: str | None
    encoding: str | None
    header: bool | None
    missing: list[str]
    max_megabytes: float
    transposed: bool = False  # the file's rows were read as columns
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # the notes that are doubtful

    def note(self, text: str, doubtful: bool = False) -> None:
        if text in self.notes:
            return
        self.notes.append(text)
        logging.getLogger("drlayers").info("%s: %s", self.path.name, text)
        if doubtful:
            self.warnings.append(text)
            warn(f"{self.path.name}: {text}")

    def selected(self, assets: list[str]) -> list[str]:
        """Those that the options ask for, in their order."""
        for name, wanted in (("assets", self.assets or []), ("exclude", self.exclude)):
            if unknown := [asset for asset in wanted if asset not in assets]:
                raise self.error(f"{name} names {list_names(unknown)}, but the file has {list_names(assets, 30)}.")
        if not (kept := [asset for asset in self.assets or assets if asset not in self.exclude]):
            raise self.error("exclude leaves no asset.")
        return kept

    def error(self, text: str, row: int | None = None, column: str | int | None = None) -> InputError:
        places = [("row", row), ("column", column)] if not self.transposed else [("column", row), ("asset", column)]
        place = "".join(f", {name} {value!r}" for name, value in places if value is not None)
        return InputError(f"{self.path}{place}: {text}")
