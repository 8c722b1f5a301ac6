"""Whether numbers are prices, returns or percent returns, and turning each into simple returns."""

import math
import re

import numpy as np
import pandas as pd

from .fields import holds_prices, holds_returns, measure_roughness
from .layouts import Panel
from .source import Source, list_names, suggest_option
from .tables import Table

KINDS = {
    "prices": "prices",
    "returns": "returns as fractions",
    "percent": "returns in percent",
    "log": "logarithmic returns",
    "gross": "gross returns, where 1 is no change",
    "cumulative": "returns since the start, as fractions",
    "cumulative_percent": "returns since the start, in percent",
    "levels": "levels, such as demand or load, which stay as they are",
}
CHANGING = ("prices", "cumulative", "cumulative_percent")  # the kinds whose returns are their changes
# Each period's name, its typical gap in days, and how many make a year.
PERIODS = (("day", 1, 252), ("week", 7, 52), ("month", 30.4, 12), ("quarter", 91.3, 4), ("year", 365.25, 1))


def infer_period(index: pd.Index) -> tuple[str, int | None]:
    """The period's name, and how many make a year where that is known."""
    if isinstance(index, pd.DatetimeIndex) and len(index) > 1:
        gap = np.median(np.diff(index.to_numpy()) / np.timedelta64(1, "D"))
        for name, days, yearly in PERIODS:
            if 0.8 * days <= gap <= (3 if name == "day" else 1.2 * days):
                return name, yearly
    return "period", None


def _look_like_prices(values: pd.DataFrame) -> pd.Series:
    """Mostly positive, and each value near the last. A stray zero or minus sign should not hide that."""
    step = 1 + len(values) // 300  # a long history's typical move shows in a sample of its moves
    later, earlier = values.iloc[1::step], values.iloc[:-1:step].to_numpy(float, copy=True)
    after_gap = (np.isnan(earlier) & later.notna().to_numpy()).any(0)
    earlier[:, after_gap] = values.loc[:, after_gap].ffill().iloc[:-1:step]
    moves = np.log(later.where(later > 0) / np.where(earlier > 0, earlier, np.nan)).abs().median()
    return ((values > 0).sum() >= 0.75 * values.count()) & (moves.fillna(0 if step > 1 else 1) < 0.25)


def _infer_from_numbers(values: pd.DataFrame, can_be_prices: bool, source: Source) -> tuple[str | None, str]:
    """The kind, or None if in doubt, and the evidence."""
    values = values.loc[:, values.notna().any()]
    price_like = _look_like_prices(values) & can_be_prices
    levels, signed = values.loc[:, price_like], values.loc[:, ~price_like]
    typical = levels.iloc[:: 1 + len(levels) // 500].median().fillna(levels.mean())
    if not levels.empty and not signed.empty:
        # A steady small column among returns is a cash rate. A large one is a price.
        prices = list(typical.index[typical > max(np.nanquantile(signed.abs(), 0.99), 1)])
        if prices and ((signed < 0).sum() > 0.15 * signed.count()).any():
            raise source.error(
                f"{list_names(prices)} look like prices, but other columns like returns. {suggest_option('assets')}"
            )
        signed = signed.iloc[:0] if len(prices) == len(typical) else signed
    if signed.empty:
        # Small positive returns, and gross returns near 1 or 100, could pass for prices.
        lookalike = typical.max() < 1.25 or ((typical / 100 - 1).abs().max() < 0.05 and len(values) >= 20)
        if not lookalike or (len(values) >= 20 and measure_roughness(levels).median() < 0.7 and typical.max() > 0.2):
            return "prices", "they are positive and each is near the one before"
        return None, "they are all positive, but they do not move as prices do"
    if can_be_prices and not (values < 0).any(axis=None):
        if (zeros := values == 0).any(axis=None) and _look_like_prices(values.mask(zeros).ffill()).all():
            advice = suggest_option("missing", "0", lead="If they mark days without a price")
            return None, f"they would be prices but for {zeros.to_numpy().sum():,} zeros. {advice.removesuffix('.')}"
        return None, "none is negative, but they jump too far for prices"
    spread = signed.std(ddof=0).median()
    lowest = values.min().min()
    yearly = infer_period(values.index)[1]
    volatility = spread * math.sqrt(yearly or 0)
    if spread > 0.25 and (lowest < -1 or (volatility > 5 and spread > 0.4)):
        return "percent", f"their deviation of {spread:.3g} is too large for fractions"
    if spread <= (0.12 if yearly else 0.2) or 0 < volatility < 1:
        return "returns", f"their deviation of {spread:.3g} is too small for percent"
    return None, f"their deviation of {spread:.3g} would suit both fractions and percent"


def _decide(panel: Panel, table: Table, source: Source) -> tuple[str | None, str]:
    labels = f"{table.title} {panel.field}"
    if re.search(r"CRSP database|Kenneth R\. French|Missing data are indicated by -99\.99", table.preamble):
        if re.search(r"(?i)number of firms|firm size|BE ?/ ?(sum of )?ME|market cap", table.title):
            raise source.error(f"the table {table.title!r} does not hold returns. {suggest_option('table')}")
        return "percent", "it is one of Kenneth French's files"
    if panel.percent:
        return "percent", "they have percent signs"
    if panel.currency or holds_prices(panel.field):
        return "prices", "they have currency signs" if panel.currency else f"the field is {panel.field!r}"
    if re.search(r"(?i)(?<![a-z])log[\s_-]*ret", labels):
        return None, "the heading speaks of logarithms"
    if all("%" in name for name in panel.values.columns) or re.search(r"(?i)%|\bin per ?cent", labels):
        kind, evidence = _infer_from_numbers(panel.values, True, source)
        return ("percent", "the heading says so") if kind != "prices" else (kind, evidence)
    return _infer_from_numbers(panel.values, not holds_returns(panel.field), source)


def infer_kind(panel: Panel, table: Table, source: Source) -> str:
    if source.kind == "auto":
        kind, evidence = _decide(panel, table, source)
        if kind is None:
            message = f"cannot tell whether the numbers are prices, returns or percent returns: {evidence}."
            raise source.error(f"{message} {suggest_option('kind', *KINDS)}")
        source.note(f"Read the numbers as {KINDS[kind]}, because {evidence}.")
        return kind
    if source.kind == "levels":
        source.note(f"Read the numbers as {KINDS['levels']}.")
        return source.kind
    if panel.percent and source.kind == "cumulative":
        return "cumulative_percent"
    if panel.percent and not source.kind.endswith("percent"):
        raise source.error(
            f"kind is {source.kind!r}, but the numbers have percent signs. {suggest_option('kind', 'percent')}"
        )
    if source.kind not in CHANGING and (
        prices := list(panel.values.columns[_look_like_prices(panel.values) & (panel.values.median() > 2)])
    ):
        doubt = (
            f"kind is {source.kind!r}, but {list_names(prices)} look like prices. {suggest_option('kind', 'prices')}"
        )
        if source.kind != "percent" or panel.values[prices].median().max() > 20:
            raise source.error(doubt)
        source.note(doubt, doubtful=True)  # they may be interest rates
    source.note(f"Read the numbers as {KINDS[source.kind]}, as kind says.")
    return source.kind


def refuse_impossible(panel: Panel, kind: str, source: Source) -> None:
    floor = (
        -100
        if kind.endswith("percent")
        else {"prices": 0, "log": -math.inf, "gross": 0, "levels": -math.inf}.get(kind, -1)
    )
    wrong = (panel.values <= floor if kind in CHANGING else panel.values < floor).to_numpy()
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        value = panel.values.iat[row, column]
        problem = (
            f"the price {value:g} is not positive" if kind == "prices" else f"{value:g} is a loss of more than 100%"
        )
        hints = suggest_option("missing", lead="If it marks a gap"), suggest_option("kind", lead="If the kind is wrong")
        hint = f"Correct it. {' '.join(hints)}"
        raise source.error(f"{problem}. {hint}", int(panel.rows.iat[row, column]), panel.values.columns[column])


def to_simple_returns(values: pd.DataFrame, kind: str) -> pd.DataFrame:
    if kind in CHANGING:
        values = values if kind == "prices" else values + (1 if kind == "cumulative" else 100)
        return values.iloc[1:] / values.to_numpy()[:-1] - 1
    if kind == "log":
        return np.expm1(values)
    return values - 1 if kind == "gross" else values / 100 if kind == "percent" else values
