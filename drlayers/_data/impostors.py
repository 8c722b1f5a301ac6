"""Columns that must never pass for assets, whatever their names: those that count time, and the parts of a bar."""

from typing import Any

import numpy as np
import pandas as pd

from . import dates, fields
from .source import Source, list_names, suggest_option

FEWEST_ROWS = 5
RECENT = 120  # rows, in which bars are looked for
NEIGHBOURS = 5  # a bar's columns stand this close together once all are sorted by their level


def find_clocks(values: pd.DataFrame) -> list[Any]:
    """The columns that count time. Any dates must be in order."""
    ends = values.iloc[np.linspace(0, len(values) - 1, min(len(values), 12)).astype(int)].to_numpy(float)
    steps = np.diff(ends, axis=0)
    one_way = ((steps >= 0).all(0) | (steps <= 0).all(0)) & (ends[0] != ends[-1]) & (len(values) >= FEWEST_ROWS)
    return [name for name in values.columns[one_way] if _counts_time(values[name])]


def _counts_time(column: pd.Series) -> bool:
    cells = column.to_numpy(float)
    steps = np.diff(cells) * np.sign(cells[-1] - cells[0])
    if not (steps >= 0).all():
        return False
    whole = not (cells % 1).any()
    if whole and all(dates.looks_like_compact_date(float(each)) for each in np.unique(cells)):
        return True
    even = steps.min() > 0 and (steps < 1.15 * steps.min()).mean() >= 0.5
    if whole or not isinstance(column.index, pd.DatetimeIndex):
        return bool(even and (whole or 1800 < cells.min() < cells.max() < 2200))
    return bool((np.abs(cells - column.index.year.to_numpy() - 0.5) < 1).all())  # a year with a fraction


def _find_bars(values: pd.DataFrame) -> list[list[str]]:
    """Groups of a high, a low and what lies between them."""
    recent = values.tail(RECENT)
    recent = recent.loc[:, (recent > 0).all()]
    if len(recent) < 2 * FEWEST_ROWS or len(recent.columns) < 3:
        return []
    recent = recent.iloc[:, np.log(recent).mean().to_numpy().argsort()]
    logs, found = np.log(recent.to_numpy(float)), []
    moves = np.abs(np.diff(logs, axis=0)).mean(0)
    for reach in range(2, min(NEIGHBOURS + 1, logs.shape[1])):
        widths = logs[:, reach:] - logs[:, :-reach]
        for low in np.flatnonzero(((widths >= 0).mean(0) > 0.97) & (np.median(widths, 0) < 4 * moves[reach:])):
            if bar := fields.find_high_and_low(recent.iloc[:, low : low + reach + 1]):
                found.append([*bar[:2], *bar[2]])
    return found


def refuse_bars_as_assets(values: pd.DataFrame, source: Source) -> None:
    if bars := _find_bars(values):
        raise source.error(
            f"{list_names(bars[0])} behave as the bars of one asset, and not as several assets. Name the columns "
            f"alike, as in Oak.Close and Elm.Close. {suggest_option('assets', lead='To pick the columns to read')}"
        )


def refuse_second_asset(values: pd.DataFrame, field: str, source: Source) -> None:
    """Of what were taken for one asset's fields. An adjusted bar moves with the field that is read."""
    moves = values.tail(RECENT).diff()
    for bar in _find_bars(values) if (values[field].dropna() > 0).all() and moves[field].std() > 0 else ():
        ranks = moves[list({field, *bar})].rank()
        if ranks[bar].corrwith(ranks[field]).max() < 0.7:
            raise source.error(
                f"{list_names(bar)} behave as the bars of a second asset, beside {field}. Name the columns alike, "
                f"as in Oak.Close and Elm.Close. {suggest_option('assets', lead='To pick the columns to read')}"
            )
