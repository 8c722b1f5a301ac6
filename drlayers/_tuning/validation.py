"""Validation losses. Each takes the pooled out-of-fold decisions (B, V, D), their samples (B, V, K) and weights (B, V).

An empirical CVaR of 40 returns rests on 8 of them, and that noise, more than the optimiser, limits tuning. The
other estimates use every return: they measure the spread, and take the tail to be a normal distribution's.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._errors import InputError
from .._problem.checks import choice
from .._problem.component import Values
from .._problem.losses import Loss, TailLoss

VALIDATIONS = ("auto", "empirical", "normal", "gini")
LEAST_HOLD = 4  # fewer rows say too little of one decision's spread

Score = Callable[[Values, Tensor, Tensor, Tensor], Tensor]
Validation = str | Callable[[Tensor, Tensor], Tensor]


def _measure_deviation(centred: Tensor, weights: Tensor, pairs: Tensor | float) -> Tensor:
    return torch.linalg.vector_norm(centred * weights.sqrt(), dim=-1) / pairs**0.5


def _measure_gini_deviation(centred: Tensor, weights: Tensor, pairs: Tensor | float) -> Tensor:
    """The mean difference between two losses, scaled to equal a normal's deviation. Outliers sway it less."""
    ordered, order = centred.sort(-1)
    weights = weights.gather(-1, order)
    return math.sqrt(math.pi) * (ordered * weights * (2 * weights.cumsum(-1) - weights - 1)).sum(-1) / pairs


def compute_normal_cvar(alpha: Tensor) -> Tensor:
    """The CVaR of a standard normal."""
    return torch.exp(-torch.special.ndtri(alpha).square() / 2) / (math.sqrt(2 * math.pi) * alpha)


def choose_score(validation: Validation, loss: Loss, hold: int = 0) -> tuple[str, Score]:
    """The validation loss's name and function. Across a history, each decision has `hold` consecutive rows."""
    if callable(validation):

        def own(values: Values, decisions: Tensor, samples: Tensor, weights: Tensor) -> Tensor:
            scores = [validation(*pair) for pair in zip(decisions, samples, strict=True)]
            if not all(isinstance(score, Tensor) and score.numel() == 1 for score in scores):
                raise InputError("validation must return a tensor with one number.")
            return torch.stack(scores).flatten()

        return "custom", own

    name = choice("validation", validation, VALIDATIONS)
    if name == "auto":
        name = "gini" if isinstance(loss, TailLoss) else "empirical"
    if name == "empirical":
        return name, loss.expected
    if not isinstance(loss, TailLoss):
        raise InputError(f'validation={name!r} estimates a CVaR, so it needs MeanCVaR or CVaR. Use "empirical".')
    spread = _measure_deviation if name == "normal" else _measure_gini_deviation

    def estimate(values: Values, decisions: Tensor, samples: Tensor, weights: Tensor) -> Tensor:
        # Pooled rows would count the differences between the decisions' means as risk, so each is measured apart.
        shape = len(weights), -1, hold if hold >= LEAST_HOLD else weights.shape[1]
        losses, weights = -loss._returns(values, decisions, samples).view(shape), weights.view(shape)
        shares = weights.sum(2)
        weights = weights / shares[..., None].clamp_min(1e-300)
        means = (losses * weights).sum(2)
        # The share of pairs that are two different rows. Without it, few rows would understate the spread.
        pairs = (1 - weights.square().sum(2)).clamp_min(1e-9) if hold >= LEAST_HOLD else 1.0
        mean, deviation = (
            (each * shares).sum(1) for each in (means, spread(losses - means[..., None], weights, pairs))
        )
        of_mean, of_tail = loss._mix(values)
        return of_mean * mean + of_tail * (mean + compute_normal_cvar(values["alpha"]) * deviation)

    return name, estimate
