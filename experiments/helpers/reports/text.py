"""Text for the terminal."""

import unicodedata
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any


def escape_controls(text: str) -> str:
    """Spell out control characters, so that a name from a file cannot steer the terminal."""
    hidden = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(ascii(letter)[1:-1] if unicodedata.category(letter) in hidden else letter for letter in text)


def format_table(header: Sequence[str], rows: Iterable[Sequence[Any]], left: int = 1) -> str:
    """Aligned columns. The first `left` of them hold labels."""

    def shown(cell: Any) -> str:
        return "" if cell is None else f"{cell:.4g}" if isinstance(cell, float) else escape_controls(str(cell))

    lines = [[shown(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    aligns = [str.ljust] * left + [str.rjust] * (len(widths) - left)
    return "\n".join(
        "  ".join(align(cell, width) for align, cell, width in zip(aligns, line, widths, strict=True)).rstrip()
        for line in lines
    )


def list_names(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def format_label(row: object) -> str:
    """A row of returns, by its date if it has one."""
    return str(row).removesuffix(" 00:00:00") if isinstance(row, datetime) else f"row {row}"
