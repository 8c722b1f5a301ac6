"""The uncertainty of a mean."""

import math

import numpy as np
from scipy import special


def standard_error(values: np.ndarray) -> float:
    return float(np.std(values, ddof=1) / math.sqrt(len(values))) if len(values) > 1 else math.nan


def half_width(values: np.ndarray) -> float:
    """Of the 95% confidence interval."""
    return float(special.stdtrit(len(values) - 1, 0.975)) * standard_error(values)


def block_resamples(count: int, block: int, random: np.random.Generator, resamples: int = 1000) -> np.ndarray:
    """Indices (resamples, count) into a series, in circular blocks that keep its dependence."""
    starts = random.integers(count, size=(resamples, -(-count // block), 1))
    return ((starts + np.arange(block)) % count).reshape(resamples, -1)[:, :count]


def interval(resampled: np.ndarray) -> list[float]:
    """The middle 95% of a statistic's resamples."""
    return np.percentile(resampled, [2.5, 97.5]).tolist()
