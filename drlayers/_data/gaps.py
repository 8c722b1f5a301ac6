"""Missing values: saying where they are, and joining trading calendars on request."""

import pandas as pd

from .source import Source, listing, option

GAPS = ("keep", "merge")
LONGEST_HOLIDAY = 5  # rows


def _inside(values: pd.DataFrame) -> pd.DataFrame:
    """The cells that are missing between an asset's first and last value."""
    return values.isna() & values.ffill().notna() & values.bfill().notna()


def label(entry: object) -> str:
    return str(entry).removesuffix(" 00:00:00") if isinstance(entry, pd.Timestamp) else f"row {entry}"


def common_calendar(prices: pd.DataFrame, source: Source) -> pd.DataFrame:
    """Drop the dates on which no asset has a price and, with gaps="merge", those on which one has a holiday."""
    closed = prices.isna().all(axis=1)
    if closed.any():
        source.note(f"Dropped {closed.sum():,} dates without any price, first {label(prices.index[closed][0])}.")
        prices = prices[~closed]
    inside = _inside(prices)
    lengths = inside.apply(lambda column: column.groupby((~column).cumsum()).transform("sum"))
    holidays = inside & (lengths <= LONGEST_HOLIDAY)
    dropped = holidays.any(axis=1)
    if not dropped.any():
        return prices
    who = listing(list(prices.columns[holidays.any()]))
    if source.gaps == "keep":
        source.note(f"{who} lack a price on some dates. {option('gaps', 'merge', lead='To join the calendars')}")
        return prices
    source.note(
        f"Dropped {dropped.sum():,} of {len(prices):,} dates, first {label(prices.index[dropped][0])}, on which {who} "
        "had no price. Every asset's next return spans the gap."
    )
    return prices[~dropped]


def describe(returns: pd.DataFrame, source: Source) -> None:
    some = returns.notna().any()
    for assets, text in (
        (~some, "have no returns at all"),
        (some & returns.iloc[0].isna(), "start late"),
        (some & returns.iloc[-1].isna(), "end early"),
        (_inside(returns).any(), "have gaps"),
    ):
        if assets.any():
            source.note(f"These assets {text}, and hold NaN there: {listing(list(returns.columns[assets]))}.")
    if isinstance(returns.index, pd.DatetimeIndex) and len(returns) > 2:
        steps = returns.index.to_series().diff()
        if steps.max() > max(1.9 * steps.median(), pd.Timedelta(days=10)):
            source.note(f"The dates jump by {steps.max().days} days before {label(steps.idxmax())}.")
