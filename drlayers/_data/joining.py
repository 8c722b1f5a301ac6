"""Several panels as one, with one row for each period, oldest first."""

import re

import numpy as np
import pandas as pd

from . import fields
from .gaps import format_label
from .layouts import Panel
from .source import Source, list_names, suggest_option


def sort_panel(panel: Panel, source: Source) -> Panel:
    index = panel.values.index
    if not isinstance(index, pd.DatetimeIndex):
        counts = read_row_numbers(index)
        if counts is None:
            source.note("There are no dates, so the rows are taken as they stand, oldest first.")
            return panel
        source.note(
            f"There are no dates, so the rows are in the order of their labels, {index[counts.argmin()]} first."
        )
        order = counts.argsort()
    elif index.is_monotonic_increasing:
        return panel
    else:
        source.note(
            f"The rows were {'newest first' if index.is_monotonic_decreasing else 'out of order'}, and were sorted."
        )
        order = index.argsort()
    return panel._replace(values=panel.values.iloc[order], rows=panel.rows.iloc[order])


def read_row_numbers(index: pd.Index) -> np.ndarray | None:
    """The numbers in labels such as T1, T2, …, if that is what they all are, or in a count of time."""
    if index.inferred_type == "floating":
        return index.to_numpy()
    parts = [re.fullmatch(r"(\D+)(\d+)", each) if isinstance(each, str) else None for each in index]
    if not all(parts) or len({part[1] for part in parts if part}) > 1:
        return None
    return np.array([int(part[2]) for part in parts if part])


def join_panels(panels: list[Panel], names: list[str], source: Source) -> Panel:
    """`names` stand in for the assets' own where each part calls its one column the same."""
    if len(panels) == 1:
        return panels[0]
    frames = [panel.values for panel in panels]
    if not all(isinstance(frame.index, pd.DatetimeIndex) for frame in frames):
        undated = [
            name for name, frame in zip(names, frames, strict=True) if not isinstance(frame.index, pd.DatetimeIndex)
        ]
        raise source.error(
            f"only tables with dates can be joined, and {list_names(undated)} have none. Pick files with a pattern."
        )
    alike = all(len(frame.columns) == 1 for frame in frames) and len({frame.columns[0] for frame in frames}) < len(
        frames
    )
    if alike and len({*names}) == len(names) and pd.concat(frames).index.has_duplicates:
        frames = [frame.set_axis([name], axis=1) for frame, name in zip(frames, names, strict=True)]
    values = pd.concat(frames, axis=1, sort=True)
    if values.columns.has_duplicates:  # the parts may be periods of the same assets
        by_asset = values.T.groupby(level=0, sort=False)
        if (differs := (by_asset.max() > by_asset.min()).stack()).any():
            asset, date = differs.idxmax()
            raise source.error(
                f"two of the tables give {asset} different values on {format_label(date)}. Pick files with a pattern."
            )
        values = by_asset.first().T
    for trait, text in (
        (lambda panel: panel.percent, "have percent signs"),
        (lambda panel: fields.holds_returns(panel.field), "hold returns"),
    ):
        if 0 < len(some := [name for name, panel in zip(names, panels, strict=True) if trait(panel)]) < len(panels):
            raise source.error(
                f"{list_names(some)} {text}, but the others do not. {suggest_option('column')} "
                "Or pick files with a pattern."
            )
    source.note(f"Joined {len(panels)} tables on their dates.")
    field = panels[0].field if len({fields.holds_prices(panel.field) for panel in panels}) == 1 else ""
    return panels[0]._replace(values=values[source.selected(list(values.columns))], field=field)


def merge_daily_rows(values: pd.DataFrame, source: Source) -> pd.DataFrame:
    """Daily bars from markets in different time zones may each have a row of their own, at their own midnight."""
    times = values.index
    if not isinstance(times, pd.DatetimeIndex) or times.is_normalized or values.notna().all(axis=1).mean() > 0.5:
        return values
    columns = {}
    for name, column in values.items():
        days = (column := column.dropna()).index.normalize()
        if days.has_duplicates:
            return values
        # East of the file's zone, Monday's midnight falls on Sunday.
        later = days + pd.to_timedelta((column.index.hour >= 10).astype(int), "D")
        columns[name] = column.set_axis(
            later if (later.day_of_week > 4).sum() < (days.day_of_week > 4).sum() / 2 else days
        )
    daily = pd.concat(columns, axis=1, sort=True)
    if len(daily) > 0.9 * len(values):
        return values
    source.note("Each day was split over several times of day, as time zones do, and its rows were joined.")
    return daily.rename_axis(times.name)
