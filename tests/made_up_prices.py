"""Three stocks' daily bars, for the tests to write as vendors do."""

from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).with_name("files")
DATES = pd.bdate_range("2021-03-01", periods=40, name="Date")
NAMES = ["Alder", "Birch", "BRK.B"]


def bars(seed):
    random = np.random.default_rng(seed)
    path = 50 * (1 + seed) * np.exp(np.cumsum(random.normal(0, [0.003, 0.015], (40, 2)))).reshape(40, 2)
    reach = np.exp(np.abs(random.normal(0, 0.005, (2, 40))))
    columns = {"Open": path[:, 0], "High": path.max(1) * reach[0], "Low": path.min(1) / reach[1], "Close": path[:, 1]}
    return pd.DataFrame(columns | {"Volume": random.integers(1e5, 9e5, 40)}, DATES).round(3)


BARS = {name: bars(seed) for seed, name in enumerate(NAMES)}
CLOSES = pd.DataFrame({name: each["Close"] for name, each in BARS.items()})
RETURNS = CLOSES.pct_change().iloc[1:]
