"""The uncertainty of a mean."""

import math

import numpy as np
from scipy import special


def standard_error(values: np.ndarray) -> float:
    return float(np.std(values, ddof=1) / math.sqrt(len(values))) if len(values) > 1 else math.nan


def half_width(values: np.ndarray) -> float:
    """Of the 95% confidence interval."""
    return float(special.stdtrit(len(values) - 1, 0.975)) * standard_error(values)
