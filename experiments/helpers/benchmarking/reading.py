"""How long `read_returns` takes on twenty years of daily prices of 500 stocks, beside `pandas.read_csv`."""

import tempfile
import timeit
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import drlayers as dr

DAYS, STOCKS = 5040, 500
FORMS: dict[str, dict[str, Any]] = {"plain": {}, "decimal commas": {"sep": ";", "decimal": ","}}


def time_reading(seed: int, repeats: int) -> dict[str, float]:
    random = np.random.default_rng(seed)
    levels = 100 * np.exp(random.normal(0.0002, 0.015, (DAYS, STOCKS)).cumsum(0))
    levels[np.arange(DAYS)[:, None] < random.integers(-4 * DAYS, DAYS // 2, STOCKS)] = np.nan  # a ninth start late
    prices = pd.DataFrame(levels.round(4), pd.bdate_range("2005-01-03", periods=DAYS, name="Date")).add_prefix("S")
    ratios = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, options in FORMS.items():
            prices.to_csv(path := Path(folder, "prices.csv"), **options)
            readers = partial(dr.read_returns, path), partial(pd.read_csv, path, **options)
            # In turns, so that both meet the same load on the machine.
            ours, theirs = np.median([[timeit.timeit(read, number=1) for read in readers] for _ in range(repeats)], 0)
            ratios[f"Reading {path.stat().st_size / 1e6:.0f} MB, {name}: time over pandas.read_csv's"] = float(
                ours / theirs
            )
    return ratios
