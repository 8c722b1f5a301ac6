"""`read_returns`: the steps from a file to a table of returns."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._errors import InputError
from .._problem.checks import choice, number
from .source import Source, option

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
    """Read prices or returns from a text, Excel, Parquet or `.npy` file, as simple returns in fractions.

    The result has dates by assets, oldest first, with NaN where a return is unknown. `result.attrs["notes"]` lists
    what was decided. Where the file leaves doubt, an `InputError` names the option that settles it.

    Args:
        kind: `"prices"`, `"returns"`, `"percent"`, `"log"`, `"gross"` or `"auto"`.
        table: words from the title of a stacked table, or a sheet's name. The first by default.
        column: the field to read, such as `"Close"`. The adjusted close by default.
        assets: the assets to keep, in this order.
        gaps: `"keep"` leaves NaN around a missing price. `"merge"` drops the dates of short gaps for all assets.
        dayfirst, date_format: how to read dates such as 01/02/2020, or a `strptime` format.
        decimal, delimiter, encoding: of a text file.
        header: whether a table without dates starts with names, where its first row is all whole numbers.
        missing: further texts or numbers that mark a missing value.
        max_megabytes: larger files are refused.
    """
    # pandas takes a second to import, and a training loop may never need it.
    from . import cells, layouts, meaning, tables
    from . import gaps as calendars

    for name, flag in (("dayfirst", dayfirst), ("header", header)):
        if flag is not None and not isinstance(flag, bool):
            raise InputError(f"{name} must be true or false, but is {flag!r}.")
    if delimiter is not None and len(delimiter := str(delimiter).replace("\\t", "\t")) != 1:
        raise InputError(f"delimiter must be one character, but is {delimiter!r}.")
    source = Source(
        Path(path).expanduser(),
        choice("kind", kind, ("auto", *meaning.KINDS)),
        None if table is None else str(table),
        None if column is None else str(column),
        None if assets is None else _texts(assets),
        choice("gaps", gaps, calendars.GAPS),
        dayfirst,
        date_format,
        choice("decimal", decimal, (None, ".", ",")),
        delimiter,
        encoding,
        header,
        _texts(missing),
        number("max_megabytes", max_megabytes, 0, ends=False),
    )
    found = tables.choose(cells.load(source), source)
    panel = layouts.panel(found, source)
    if panel.values.isna().all(axis=None):
        raise source.error("every value is missing.")
    if found.date_column is None:
        source.note("There are no dates, so the rows are taken as they stand, oldest first.")
    elif not (dates := panel.values.index).is_monotonic_increasing:
        source.note(
            f"The rows were {'newest first' if dates.is_monotonic_decreasing else 'out of order'}, and were sorted."
        )
        panel = panel._replace(values=panel.values.sort_index(), rows=panel.rows.sort_index())
    kind = meaning.kind_of(panel, found, source)
    meaning.refuse_impossible(panel, kind, source)
    values = panel.values
    if kind == "prices":
        if values.index.inferred_type == "string":
            raise source.error(
                f"{values.index[0]!r} is not a date, so the prices' order is unknown. {option('date_format')}"
            )
        values = calendars.common_calendar(values, source)
    returns = meaning.simple_returns(values, kind).rename_axis(columns=None)
    if returns.isna().all(axis=None):
        raise source.error("no asset has two prices in a row, so there are no returns.")
    calendars.describe(returns, source)
    returns.attrs = {"kind": kind, "period": meaning.period_of(returns.index)[0], "notes": source.notes}
    return returns
