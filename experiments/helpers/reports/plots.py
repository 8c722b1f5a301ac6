"""Drawing a figure and saving it."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from .files import write_bytes

_STYLE = {
    "text.parse_math": False,  # a name with dollar signs is not a formula
    "axes.formatter.use_mathtext": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "font.size": 9,
}


def make_legible(names: list[str]) -> tuple[list[str], dict[str, Any]]:
    """Labels for users' names, and the font options to draw them with. A name that no font has becomes a number."""
    families, missing = ["DejaVu Sans"], {ord(letter) for name in names for letter in name}
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name != families[0]):
        if missing and font.style == "normal" and not font.name.startswith("Last Resort"):  # that one draws boxes
            with suppress(OSError, RuntimeError):
                if found := missing & font_manager.get_font(font.fname).get_charmap().keys():
                    families, missing = [*families, font.name], missing - found
    labels = [name if missing.isdisjoint(map(ord, name)) else f"no. {place}" for place, name in enumerate(names, 1)]
    if key := [f"{label} is {name}" for label, name in zip(labels, names, strict=True) if label != name]:
        print(f"No installed font has the letters of some names, so the picture numbers them: {', '.join(key)}.")
    return labels, {"family": families}


@contextmanager
def drawing(path: Path, width: float, height: float) -> Iterator[Figure]:
    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure((width, height), dpi=110, layout="constrained")
        yield figure
        for axes in figure.axes:
            for axis in (axes.xaxis, axes.yaxis):
                if axis.get_scale() == "log":  # the usual labels are formulas
                    low, high = sorted(axis.get_view_interval())
                    axis.set_major_formatter("{x:g}")
                    axis.set_minor_locator(LogLocator(subs="auto" if high < 4 * low else (2, 5)))
                    axis.set_minor_formatter("{x:g}" if high < 100 * low else "")
        picture = io.BytesIO()
        figure.savefig(picture, format="png")
    write_bytes(path, picture.getvalue())
