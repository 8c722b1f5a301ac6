"""Warnings about returns that are possible, but more likely a fault of the file."""

import numpy as np
import pandas as pd

from .fields import measure_roughness
from .gaps import format_label
from .source import Source, list_names, suggest_option

LEAST_JUMP = 0.35  # in the logarithm of the price
ANY_RATIO = np.log(2.5)  # a larger jump is doubtful whatever its ratio
# How many times the asset's usual move a jump must be: for two shares to one or more, and for three to two.
UNUSUAL, VERY_UNUSUAL = 8, 20
NEARBY = 10  # rows on each side, so that a turbulent time has a larger usual move


def warn(values: pd.DataFrame, returns: pd.DataFrame, kind: str, source: Source) -> None:
    _warn_of_jumps(returns, kind == "prices", source)
    _warn_if_cumulative(values, returns, kind, source)
    _warn_of_short_period(values.index, source)


def _warn_of_jumps(returns: pd.DataFrame, from_prices: bool, source: Source) -> None:
    changes, found = returns.to_numpy(), []
    large = (changes > np.expm1(LEAST_JUMP)) | ((changes < np.expm1(-LEAST_JUMP)) & (changes > -1))
    if not large.any():
        return
    with np.errstate(divide="ignore"):
        moves, (rows, columns) = np.log1p(changes), np.nonzero(large)
    typical = {column: np.nanmedian(np.abs(moves[:, column])) for column in set(columns)}
    for row, column in zip(rows[::-1], columns[::-1], strict=True):
        size, others = abs(moves[row, column]), np.delete(moves[row], column)
        usual = max(typical[column], np.nanmedian(np.abs(moves[max(0, row - NEARBY) : row + NEARBY, column])))
        if size < UNUSUAL * usual and size < 3 * ANY_RATIO:
            continue
        market = np.median(others[np.isfinite(others)]) if np.isfinite(others).any() else 0.0
        # A split comes on top of the period's own move. A crash takes the others along.
        ratios = [2, 1.5] if from_prices and moves[row, column] < -VERY_UNUSUAL * usual else [2]
        like_a_split = np.abs(size - np.log(ratios)).min() < 0.01 + 4 * usual and (
            abs(market) < size / 3 or len(others) < 2
        )
        if like_a_split or size > ANY_RATIO:
            direction = "rises" if moves[row, column] > 0 else "falls"
            found.append(
                f"{returns.columns[column]} {direction} {np.exp(size):.3g} times on {format_label(returns.index[row])}"
            )
    if found:
        advice = f"Use adjusted prices or total returns. {suggest_option('exclude', lead='To leave an asset out')}"
        source.note(f"A jump looks like a split or a change of unit: {list_names(found, 8)}. {advice}", doubtful=True)


def _warn_if_cumulative(values: pd.DataFrame, returns: pd.DataFrame, kind: str, source: Source) -> None:
    if kind == "prices":  # they may be positive throughout, but they begin at nothing
        values = values.loc[:, values[:5].max() > 2 * values.iloc[0]]
        doubtful = (values.iloc[0] < 0.2 * values.mean()) & (values.max() < 10)
    elif kind.startswith("cumulative"):
        return
    else:  # an interest rate remembers its level too, but it is small
        remembers = (measure_roughness(returns) < np.where(returns.count() < 30, 0.6, 0.8)) & (returns.count() >= 10)
        doubtful = (
            remembers
            & (returns.abs().max() > 0.02)
            & ((remembers.mean() > 0.5) | (measure_roughness(returns) < 0.2) & (returns.abs().max() > 0.2))
        )
    if doubtful.any():
        names = list_names(list(values.columns[doubtful]))
        advice = suggest_option("kind", "cumulative", "cumulative_percent", lead="If so")
        since = f"{format_label(values.index[0])} to {format_label(values.index[-1])}"
        source.note(
            f"The values of {names} remember their level from {since}, as cumulative returns do. {advice}", True
        )


def _warn_of_short_period(index: pd.Index, source: Source) -> None:
    if isinstance(index, pd.DatetimeIndex) and len(index) > 3:
        steps = np.diff(index.to_numpy()) / np.timedelta64(1, "D")
        if (usual := np.median(steps[:-1])) >= 5 and steps[-1] < 0.6 * usual:
            source.note(
                f"The last period, to {format_label(index[-1])}, is much shorter than the others: "
                f"{steps[-1]:.0f} of the usual {usual:.0f} days. If it is unfinished, delete its row.",
                doubtful=True,
            )
