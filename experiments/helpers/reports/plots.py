"""Drawing a figure and saving it."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib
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


@contextmanager
def drawing(path: Path, width: float, height: float) -> Iterator[Figure]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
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
