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


def split_cvar(losses: np.ndarray, alpha: float) -> np.ndarray:
    """Terms (..., T) whose mean is the CVaR of the losses (..., T)."""
    edge = np.quantile(losses, 1 - alpha, axis=-1, method="inverted_cdf", keepdims=True)
    return edge + (losses - edge).clip(0) / alpha


def bound_cvar(losses: np.ndarray, alpha: float, confidence: float, block: int, random: np.random.Generator) -> float:
    """An upper confidence bound on a series' CVaR, by a studentised bootstrap in blocks."""
    terms, own = (
        split_cvar(losses[block_resamples(len(losses), block, random)], alpha),
        split_cvar(losses, alpha).mean(),
    )
    risks = terms.mean(1)
    sums = np.add.reduceat(terms - risks[:, None], np.arange(0, len(losses), block), axis=1)
    errors = np.linalg.norm(sums, axis=1) / len(losses)
    return float(own + risks.std() * np.quantile((own - risks) / errors.clip(1e-300), confidence))


def interval(resampled: np.ndarray) -> list[float]:
    """The middle 95% of a statistic's resamples."""
    return np.percentile(resampled, [2.5, 97.5]).tolist()
