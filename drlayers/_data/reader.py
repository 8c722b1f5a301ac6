"""`read_returns`, and its options."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._errors import InputError
from .._problem.checks import choice, number
from .source import Source

if TYPE_CHECKING:
    import pandas as pd


def _as_texts(values: Any) -> list[str]:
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
) -> pd.DataFrame:
    """Read a file of prices or returns as simple returns, in fractions.

    By default each option is inferred from the file.

    Args:
        path: a text, Excel, Parquet or `.npy` file, perhaps compressed. It may also be a folder, a pattern or an
            archive of several files.
        kind: what the numbers are: `"prices"`, `"returns"`, `"percent"`, `"log"`, `"gross"`, `"cumulative"`,
            `"cumulative_percent"` or `"auto"`. With `"levels"`, such as demand or load, they are returned as they are.
        table: words from the title of a stacked table, or a sheet's name, or `"*"` to join them all. By default the
            first is read, unless each sheet holds one asset.
        column: the field to read, such as `"Close"`. By default it is an adjusted price or a total return.
        assets: the names of the assets to keep, in this order. By default all are kept.
        exclude: the names of assets to leave out.
        gaps: `"keep"` (default) leaves NaN around a missing price. `"merge"` drops the dates of short gaps for all
            assets.
        dayfirst: whether the day comes first in dates such as 01/02/2020.
        date_format: the dates' `strptime` format.
        decimal: a text file's decimal mark, `"."` or `","`.
        delimiter: the character between a text file's columns.
        encoding: a text file's encoding.
        header: whether a table without dates starts with names, where its first row is all whole numbers.
        missing: further texts or numbers that mark a missing value.
        max_megabytes: the size of the largest file that is read. The default is 50.

    Returns:
        A DataFrame of dates by assets, oldest first, with NaN where a return is unknown. Its `attrs["notes"]` lists
            what was inferred, and `attrs["warnings"]` the notes that deserve a look.

    Raises:
        InputError: if the file cannot be read, or leaves doubt. The message names the option that settles it.

    Examples:
        >>> read_returns("prices/*.csv", gaps="merge")  # doctest: +SKIP
    """
    # pandas takes a second to import, and a training loop may never need it.
    from .gaps import GAPS
    from .steps import read
    from .value_kind import KINDS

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
        None if assets is None else _as_texts(assets),
        _as_texts(() if exclude is None else exclude),
        choice("gaps", gaps, GAPS),
        dayfirst,
        date_format,
        choice("decimal", decimal, (None, ".", ",")),
        delimiter,
        encoding,
        header,
        _as_texts(missing),
        number("max_megabytes", max_megabytes, 0, ends=False),
    )
    return read(source)
