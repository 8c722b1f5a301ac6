"""Missing values: saying where they are, and joining trading calendars on request."""

import numpy as np
import pandas as pd

from .source import Source, list_names, suggest_option

GAPS = ("keep", "merge")
LONGEST_HOLIDAY = 5  # rows
LONGEST_WEEKEND = 3


def _find_inner_gaps(missing: np.ndarray) -> np.ndarray:
    """The cells that are missing between an asset's first and last value."""
    if not len(missing):
        return missing
    rows, by_asset = np.arange(len(missing), dtype=np.int32), missing.T
    first, last = by_asset.argmin(1), len(missing) - 1 - by_asset[:, ::-1].argmin(1)
    between = (rows > first.astype(np.int32)[:, None]) & (rows < last.astype(np.int32)[:, None])
    return (by_asset & between & ~by_asset.all(1, keepdims=True)).T


def _measure_gaps(missing: np.ndarray) -> np.ndarray:
    """The length of the gap that each cell is in."""
    rows = np.arange(len(missing), dtype=np.int32)[:, None]
    before = np.maximum.accumulate(np.where(missing, -1, rows))
    return np.minimum.accumulate(np.where(missing, len(rows), rows)[::-1])[::-1] - before - 1


def find_ragged_ends(values: pd.DataFrame) -> np.ndarray:
    """The first and last few rows, if only they keep an asset from spanning the table: a weekend, or a late quote."""
    missing, rows = values.isna().to_numpy(), np.zeros(len(values), dtype=bool)
    daily = isinstance(values.index, pd.DatetimeIndex) and values.index.to_series().diff().median() < pd.Timedelta(
        days=4
    )
    longest = min(LONGEST_WEEKEND if daily else 1, (len(values) - 2) // 3)
    for ends, cells in ((rows, missing), (rows[::-1], missing[::-1])):
        lacking = cells[: longest + 1].cumprod(0).sum(0)
        ends[: lacking[lacking <= longest].max(initial=0)] = True
    return rows


def format_label(entry: object) -> str:
    return str(entry).removesuffix(" 00:00:00") if isinstance(entry, pd.Timestamp) else f"row {entry}"


def join_calendars(prices: pd.DataFrame, source: Source) -> pd.DataFrame:
    """Drop the dates on which no asset has a price and, with gaps="merge", those on which one has a holiday."""
    closed = prices.isna().all(axis=1)
    if closed.any():
        source.note(f"Dropped {closed.sum():,} dates without any price, first {format_label(prices.index[closed][0])}.")
        prices = prices[~closed]
    missing = prices.isna().to_numpy()
    if not (holidays := _find_inner_gaps(missing)).any():
        return prices
    holidays &= _measure_gaps(missing) <= LONGEST_HOLIDAY
    if not (dropped := holidays.any(axis=1)).any():
        return prices
    who = list_names(list(prices.columns[holidays.any(axis=0)]))
    if source.gaps == "keep":
        source.note(
            f"{who} lack a price on some dates. {suggest_option('gaps', 'merge', lead='To join the calendars')}"
        )
        return prices
    source.note(
        f"Dropped {dropped.sum():,} of {len(prices):,} dates, first {format_label(prices.index[dropped][0])}, "
        f"on which {who} had no price. Every asset's next return spans the gap."
    )
    return prices[~dropped]


def drop_ragged_ends(values: pd.DataFrame, source: Source) -> pd.DataFrame:
    if source.gaps == "keep" or not (ragged := find_ragged_ends(values)).any():
        return values
    dropped = list_names(list(map(format_label, values.index[ragged])))
    source.note(f"Dropped {dropped}, at an end of the table, where some assets lack a value.")
    return values[~ragged]


def describe(returns: pd.DataFrame, source: Source) -> None:
    some = returns.notna().any()
    for assets, text in (
        (~some, "have no returns at all"),
        (some & returns.iloc[0].isna(), "start late"),
        (some & returns.iloc[-1].isna(), "end early"),
        (_find_inner_gaps(returns.isna().to_numpy()).any(axis=0), "have gaps"),
    ):
        if assets.any():
            source.note(f"These assets {text}, and hold NaN there: {list_names(list(returns.columns[assets]))}.")
    if isinstance(returns.index, pd.DatetimeIndex) and len(returns) > 2:
        steps = returns.index.to_series().diff()
        if steps.max() > max(1.9 * steps.median(), pd.Timedelta(days=10)):
            source.note(f"The dates jump by {steps.max().days} days before {format_label(steps.idxmax())}.")
