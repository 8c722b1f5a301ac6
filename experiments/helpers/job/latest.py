"""The window of returns that the final portfolio is for."""

import math

import numpy as np
import pandas as pd

import drlayers as dr

from ..reports.text import format_label, list_names


def keep_whole_rows(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.drop(frame.index[frame.attrs.get("ragged", [])])


def cut_latest_window(frame: pd.DataFrame, length: int | None, chosen: bool = False) -> tuple[pd.DataFrame, list[str]]:
    """The last rows, with only the assets that have a return in each, and the names of the others.

    With `chosen` the user named the assets, so one alone is no mistake.
    """
    frame = keep_whole_rows(frame)
    window = frame if length is None else frame.iloc[-length:]
    whole, names = window.notna().all(), list(frame.columns)
    least = max(math.ceil(len(names) / 2), 1 if chosen and len(names) == 1 else 2)
    if len(names) < least:
        raise dr.InputError(
            f"There is only one asset, {names[0]}, so there is nothing to choose. Set data.path to a folder or a "
            f"pattern of such files, or confirm it with data.assets=[{names[0]}]."
        )
    if whole.sum() < least:
        raise dr.InputError(
            f"Only {whole.sum()} of {len(names)} assets have a return in each of the last {len(window)} periods. "
            f"{list_names(list(window.columns[~whole]))} do not. {_suggest_cure(frame, whole, least)}"
        )
    return window.loc[:, whole], list(window.columns[~whole])


def _suggest_cure(frame: pd.DataFrame, whole: pd.Series, least: int) -> str:
    recent = np.sort(frame.notna().to_numpy()[::-1].cumprod(0).sum(0))[-least]  # the periods that enough assets share
    cures = [f"data.window={recent} for a shorter window"] if recent >= 10 else []
    if any("To join the calendars" in note for note in frame.attrs["notes"]):
        cures.insert(0, "data.gaps=merge to join the calendars")
    if whole.any():
        cures.append(f"data.assets=[{list_names(list(frame.columns[whole])).replace(', ', ',')}] to go on with these")
    return f"Set {', or '.join(cures)}." if cures else "Fill the gaps, or delete their rows."


def describe(frame: pd.DataFrame, window: pd.DataFrame, left_out: list[str], tracking: bool = False) -> list[str]:
    dated = isinstance(window.index, pd.DatetimeIndex)
    span = f", {format_label(window.index[0])} to {format_label(window.index[-1])}" if dated else ""
    which = f"the last {len(window):,} of {len(frame):,}" if len(window) < len(frame) else f"all {len(frame):,}"
    notes = [f"Using {which} {frame.attrs['period']}s{span}, and {window.shape[1] - tracking} assets."]
    if left_out:
        notes.append(
            f"Left out, as they lack a return in some of those periods: {list_names(left_out, len(left_out))}."
        )
    return notes
