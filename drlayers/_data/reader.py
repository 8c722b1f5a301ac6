"""`read_returns`, and its options."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._errors import InputError
from .._problem.checks import choice, number
from .source import Source

if TYPE_CHECKING:
    import pandas as pd


def _texts(values: Any) -> list[str]:
    several = isinstance(values, Iterable) and not isinstance(values, str)
    return list(dict.fromkeys(map(str, values if several else [values])))


def read_returns(
    path: str | os.PathLike[str],
    *,
    kind: str = "auto",
    table: str | None = None,
    column: str | None = None,
    assets: Iterable[str] | None = None,
    exclude: Iterable[str] = (),
    gaps: str = "keep",
    dayfirst: bool | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    missing: Iterable[str | float] = (),
    max_megabytes: float = 50,
) -> "pd.DataFrame":
    """Read prices or returns as simple returns in fractions.

    The result has dates by assets, oldest first, with NaN where a return is unknown. `result.attrs["notes"]` lists
    what was decided, and `result.attrs["warnings"]` those notes that deserve a look. Where the file leaves doubt, an
    `InputError` names the option that settles it.

    Args:
        path: a text, Excel, Parquet or `.npy` file, perhaps compressed. Or a folder, pattern or archive of several.
        kind: `"prices"`, `"returns"`, `"percent"`, `"log"`, `"gross"`, `"cumulative"`, `"cumulative_percent"` or
            `"auto"`.
        table: words from the title of a stacked table, or a sheet's name, or `"*"` to join them all. By default
            the first, unless each sheet holds one asset.
        column: the field to read, such as `"Close"`. An adjusted price or a total return by default.
        assets: the assets to keep, in this order.
        exclude: assets to leave out.
        gaps: `"keep"` leaves NaN around a missing price. `"merge"` drops the dates of short gaps for all assets.
        dayfirst: how to read dates such as 01/02/2020.
        date_format: a `strptime` format.
        decimal: the decimal mark of a text file.
        delimiter: its delimiter.
        encoding: its encoding.
        header: whether a table without dates starts with names, where its first row is all whole numbers.
        missing: further texts or numbers that mark a missing value.
        max_megabytes: larger files are refused.

    Example:
        >>> read_returns("prices/*.csv", gaps="merge")  # doctest: +SKIP
    """
    # pandas takes a second to import, and a training loop may never need it.
    from .gaps import GAPS
    from .meaning import KINDS
    from .steps import read

    for name, flag in (("dayfirst", dayfirst), ("header", header)):
        if flag is not None and not isinstance(flag, bool):
            raise InputError(f"{name} must be true or false, but is {flag!r}.")
    if delimiter is not None and len(delimiter := str(delimiter).replace("\\t", "\t")) != 1:
        raise InputError(f"delimiter must be one character, but is {delimiter!r}.")
    source = Source(
        Path(path).expanduser(),
        choice("kind", kind, ("auto", *KINDS)),
        None if table is None else str(table),
        None if column is None else str(column),
        None if assets is None else _texts(assets),
        _texts(() if exclude is None else exclude),
        choice("gaps", gaps, GAPS),
        dayfirst,
        date_format,
        choice("decimal", decimal, (None, ".", ",")),
        delimiter,
        encoding,
        header,
        _texts(missing),
        number("max_megabytes", max_megabytes, 0, ends=False),
    )
    return read(source)
