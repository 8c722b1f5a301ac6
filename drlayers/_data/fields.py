"""Telling one asset's fields from assets, and choosing the one to read: by a known name, or else by the numbers."""

import re
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from .months import fold_text
from .source import Source, list_names, suggest_option

_CLOSE = (
    "close|closing|closelast|last|pxlast|price|prc|mthprc|dlyprc|prcc[dm]|nav|schluss|schlusskurs|cloture|dernier|cierre|"
    "ultimo|fechamento|chiusura|slotkoers|zamkniecie|kapanis|закрытие|收盘价?|収盤|終値|종가"
)
# The fields that may be read, the best first: what is adjusted for splits and dividends beats what is not.
_VALUES = {
    "adjusted price": rf"(?:adj|adjusted)(?:{_CLOSE})+|(?:{_CLOSE})+(?:adj|adjusted)|adjusted",
    "total return": r"tot(?:al)?ret(?:urns?)?(?:ind(?:ex)?)?(?:grossdvds|netdvds)?|returnindex|ri",
    "return": r"returns?|(?:mth|dly)?ret|trt1m",
    "return without dividends": r"(?:mth|dly)?retx",
    "close": r"close(?:price|last)?|closingprice",
    "price": rf"(?:{_CLOSE})+",
}
_OTHERS = (
    r"(?:adj|adjusted|px)?(?:open|high|low|volume|vol|bid|ask)(?:price)?|dividends?|stocksplits|capitalgains|"
    r"market(?:cap|value)|curmktcap|mv|vo|shrout|turnoverbyvolume"
)
# A table with more columns than this is no single asset's.
MOST_FIELDS = 16


@lru_cache(maxsize=4096)
def normalise_name(name: str) -> str:
    """A name's letters and digits, in any script."""
    return "".join(filter(str.isalnum, fold_text(name)))


@lru_cache(maxsize=4096)
def find_role(name: str) -> str | None:
    """What a field of this name holds: a key of `_VALUES`, "other", or None if the name is no known field's."""
    patterns = _VALUES | {"other": _OTHERS}
    word = normalise_name(re.sub(r"^\d+[a-z]?\. ", "", name))  # some vendors number their fields
    return next((role for role, pattern in patterns.items() if re.fullmatch(pattern, word)), None)


def holds_values(name: str) -> bool:
    return find_role(name) in _VALUES


def holds_prices(name: str) -> bool:
    return find_role(name) in ("adjusted price", "close", "price")


def holds_returns(name: str) -> bool:
    return find_role(name) in ("return", "return without dividends")


def find_named(wanted: str, names: list[str]) -> list[str]:
    """The names that are `wanted`: as written, or else but for case, accents and punctuation."""
    return [name for name in names if name == wanted] or [
        name for name in names if normalise_name(name) == normalise_name(wanted) != ""
    ]


def measure_roughness(values: pd.DataFrame) -> pd.Series:
    """Near two for independent draws, and near zero for a level, which remembers where it was."""
    return (values.diff() ** 2).mean() / values.var().where(lambda variance: variance > 0)


def _take_logs(values: pd.DataFrame) -> pd.DataFrame:
    return np.log(values.where(values > 0))


def _find_narrow_pairs(logs: pd.DataFrame) -> list[tuple[str, str]]:
    """The columns that stay a little above another, each with that other."""
    if len(logs) < 5:
        return []
    cells = logs.to_numpy(float)
    widths, moves = cells[:, :, None] - cells[:, None], np.abs(np.diff(cells, axis=0)).mean(0)
    typical = np.median(widths, 0)
    narrow = ((widths >= 0).mean(0) > 0.97) & (typical > 0) & (typical < np.minimum(10 * moves, np.log(2))[:, None])
    return [(logs.columns[high], logs.columns[low]) for high, low in np.argwhere(narrow)]


def find_high_and_low(values: pd.DataFrame) -> tuple[str, str, list[str]] | None:
    """Assets may keep their order too. But a bar is narrow, and has its close anywhere inside."""
    logs = _take_logs(values.loc[:, (values > 0).sum() >= 0.9 * values.count().clip(lower=5)]).dropna()
    if not (pairs := _find_narrow_pairs(logs)):
        return None
    found, has_volume = None, "a volume" in find_non_prices(values).values()
    for high, low in pairs:
        width = logs[high] - logs[low]
        places = logs.drop(columns=[high, low]).sub(logs[low], axis=0).div(width.where(width > 0), axis=0).dropna()
        places = places.loc[:, ((places >= 0) & (places <= 1)).mean() > 0.97]
        # The fewer the rows, the farther the close must leap about the bar to tell it from an asset's drift. A volume
        # beside it, or an open that it keeps crossing, is evidence too.
        crossing = (
            len(places.columns) > 1 and (places.iloc[:, 0] > places.iloc[:, 1]).astype(int).diff().abs().mean() > 0.2
        )
        least = max(0.1, (0.35 if crossing or has_volume else 0.8) / len(logs) ** 0.5)
        inside = (places.diff().abs().mean() > least) & (
            measure_roughness(places) > min(2 - 4.5 / len(logs) ** 0.5, 1.0)
        )
        if inside.sum() > (len(found[2]) if found else 0):
            found = high, low, list(places.columns[inside])
    return found


def _find_multiples(logs: pd.DataFrame) -> list[Any]:
    """The columns that are many times another, by a factor that seldom changes."""
    moves, levels = logs.diff().fillna(0).to_numpy(), logs.mean().to_numpy()
    signs = np.sign(moves)
    alike = signs.T @ signs > 0.8 * np.abs(signs).sum(0)
    pairs = zip(*np.nonzero(alike & (levels[:, None] > levels + np.log(5))), strict=True)
    typical = np.abs(moves).mean(0)
    return [
        logs.columns[large]
        for large, small in pairs
        if np.median(np.abs(moves[:, large] - moves[:, small])) < 0.02 * typical[small]
    ]


def find_non_prices(values: pd.DataFrame) -> dict[Any, str]:
    """The columns that cannot be prices or returns as the others are, and what each looks like instead."""
    cells, count = values.to_numpy(float), values.count()
    lowest, highest = (pd.Series(end.reduce(cells, initial=np.nan), values.columns) for end in (np.fmin, np.fmax))
    whole = (values.iloc[:: 1 + len(values) // 100] % 1 > 0).sum().eq(0) & (count >= 5)
    whole &= ~(values.loc[:, whole] % 1 > 0).any().reindex(values.columns, fill_value=True)
    few = values.loc[:, whole].nunique().reindex(values.columns) <= np.minimum(3 + count / 100, count / 2)
    cash = (lowest == highest) & highest.isin([0, 1, 100])
    flags = few & ~cash & ((lowest == highest) | (lowest <= 0) | (highest > 1.5 * lowest))
    flags |= whole & ~cash & (highest <= 53) & (lowest >= 0) & (whole.mean() <= 0.5)  # such as a month or a week
    found = dict.fromkeys(values.columns[flags], "a flag or a code")
    logs = _take_logs(values.tail(200).loc[:, ~flags & (lowest >= 0) & (highest > 1)])
    moves, levels = logs.diff().abs().median(), logs.median()
    if len(logs.columns) > 1 and (steadiest := moves[moves > 0].quantile(0.25, "lower")) < 0.25:
        jumpy = (moves > max(0.05, 3 * steadiest)) & (measure_roughness(logs) > 0.6) & (levels > np.log(1e3))
        found |= dict.fromkeys(moves.index[jumpy & (whole[moves.index] | (levels > np.log(1e5)))], "a volume")
        found |= dict.fromkeys(_find_multiples(logs.loc[:, ~jumpy & (moves > 0)].tail(60)), "a market value")
    return found if len(found) < len(values.columns) else {}


def are_fields(values: pd.DataFrame) -> bool:
    """Whether these columns are one asset's fields, and not several assets."""
    known = [name for name in values if find_role(name)]
    has_range = {"high", "low"} <= {*map(normalise_name, known)} and not (values < 0).any(axis=None)
    if 2 * len(known) > len(values.columns) and (has_range or any(map(holds_values, known))):
        return True
    return 3 <= len(values.columns) <= MOST_FIELDS and find_high_and_low(values.tail(300)) is not None


def _find_close(values: pd.DataFrame, between: list[str]) -> str | None:
    """An open lies near the close before it, and a column of changes follows the close."""
    if len(between) == 1:
        return between[0]
    for name in between:
        changes = (values[name] / values[name].shift() - 1).dropna()
        others = values.drop(columns=between).loc[changes.index]
        if changes.std() > 0 and (others.loc[:, others.std() > 0].corrwith(changes) > 0.995).any():
            return name
    if len(between) == 2:
        first, second = (_take_logs(values[between])[name] for name in between)
        gaps = {between[0]: (second - first.shift()).abs().mean(), between[1]: (first - second.shift()).abs().mean()}
        return next((name for name, gap in gaps.items() if 2 * gap < max(gaps.values())), None)
    return None


def _find_tick(values: pd.DataFrame) -> pd.Series:
    """The place that each column is rounded to, or zero."""
    ticks = pd.Series(0.0, values.columns)
    for places in (4, 3, 2, 1, 0):
        ticks[((values - values.round(places)).abs().fillna(0) < 1e-9).all()] = 10.0**-places
    return ticks


def _find_adjusted(values: pd.DataFrame, close: str) -> str:
    """The column that moves just as the close does, but for a few steps that it never takes back. Or else the close."""
    logs = _take_logs(values[[name for name in values if name == close or find_role(name) is None]])
    ratios, move = logs.sub(logs[close], axis=0).dropna(axis=1, how="all"), logs[close].diff().abs().median()
    rounding = _find_tick(values[logs.columns]) / values[logs.columns]
    noise = rounding[ratios.columns].add(rounding[close], axis=0).clip(0.03 * move, move)
    steps = ratios.diff().where(lambda steps: steps.abs() > noise)
    follows = (steps.count() < 0.4 * ratios.count()) & (steps.sum().abs() > 0.9 * steps.abs().sum())
    return next(iter(ratios.columns[follows & (ratios.ffill().iloc[-1].abs() < 0.2)]), close)


def _infer_field(values: pd.DataFrame) -> str | None:
    ranked = [name for wanted in _VALUES for name in values if find_role(name) == wanted and values[name].notna().any()]
    if ranked:
        return _find_adjusted(values, ranked[0]) if find_role(ranked[0]) in ("close", "price") else ranked[0]
    left = [name for name in values if find_role(name) is None and name not in find_non_prices(values)]
    if len(left) == 1:
        return left[0]
    if len(left) <= MOST_FIELDS and (bar := find_high_and_low(values[left].tail(300))):
        # An adjusted close that has hardly been adjusted lies in the bar as well, and then neither stands out.
        between = list(values[bar[2]].tail(300).T.drop_duplicates().index)
        if any(_find_adjusted(values[between], name) != name for name in between):
            return None
        close = _find_close(values.reset_index(drop=True), between)
        return close and _find_adjusted(values.drop(columns=[*bar[:2]]), close)
    return None


def choose_field(values: pd.DataFrame, source: Source) -> str:
    """The field to read, from one asset's fields by name, oldest first."""
    fields = list(values.columns)
    if source.column:
        if len(matches := find_named(source.column, fields)) != 1:
            raise source.error(
                f"column={source.column!r} must name one of {list_names(fields, 30)}. {suggest_option('column')}"
            )
        return matches[0]
    if len(fields) == 1:
        return fields[0]
    if (field := _infer_field(values)) is None:
        bars = "the columns look like one asset's bars, and " if are_fields(values) else ""
        raise source.error(f"{bars}the values could be in any of {list_names(fields)}. {suggest_option('column')}")
    source.note(
        f"Read the field {field!r} of {list_names(fields)}. {suggest_option('column', lead='For another')}",
        find_role(field) is None,
    )
    return field
