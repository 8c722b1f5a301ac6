"""Calibrating a radius across a history."""

import copy
import math
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Literal

import torch

from .._backends.guards import own_autograd
from .._errors import InputError, SolverError
from .._layers.base import Layer
from .._problem.checks import check_flag, choice, number
from .._records import map_tensors
from .._solution import Status
from .._tuning.objective import Objective
from .._tuning.rebalancing import rebalance
from .._tuning.splits import drop_overlaps
from .._tuning.tuner import Tuner
from .._types import Numeric
from .promises import Outcomes, RiskLimits, ValueBound, list_limits
from .report import Calibration, find_interval
from .search import Point, find_least

# The scan doubles the radius, from this share of the bottom of the set's usual range to this multiple of its top.
BELOW_RANGE, ABOVE_RANGE = 0.5, 100.0
NEXT_TO_NONE = 1e-6  # of the first of those. A learned radius cannot be zero


def calibrate(
    layer: Layer,
    history: Numeric,
    sample_weights: Numeric | None = None,
    *,
    window: int,
    hold: int = 1,
    confidence: float = 0.9,
    promise: Literal["auto", "value", "limits"] = "auto",
    overlap: bool = True,
    seed: int = 0,
    **arguments: Numeric | None,
) -> Calibration:
    """Find the least radius at which the layer's promise holds across a history, and write it to the layer.

    Each window of the history gives a decision, which then meets the rows that follow. If this raises, the layer stays
    as it was.

    Args:
        layer: a layer whose set has a radius, which may be fixed or learned.
        history: the outcomes, shape (T, K), oldest first. A portfolio's assets may enter and leave.
        sample_weights: the rows' relative probabilities, shape (T,). By default they are equal.
        window: how many rows a decision sees.
        hold: for how many rows a decision is kept. The default is 1.
        confidence: how surely the promise is to hold, between 0 and 1. The default is 0.9.
        promise: `"value"` is that a solve's value bounds the loss on the next `hold` rows. `"limits"` is that each
            risk limit holds on the pooled outcomes. The default, `"auto"`, takes the limits if the layer has any.
        overlap: whether windows may share rows. The default is True. Without that, there are far fewer windows, but
            independent rows then give the exchangeable windows that the value's guarantee needs.
        seed: the seed of the resamples. The default is 0.
        **arguments: numeric arguments that every call of the layer gets.

    Returns:
        A `Calibration`, with the radius, how often the promise held, and its price.

    Raises:
        InputError: if the set has no radius, the history is too short, or no radius keeps the promise.
        SolverError: if solves fail at every radius.

    Examples:
        >>> import torch, drlayers as dr
        >>> layer = dr.RobustPortfolio(dr.Wasserstein(0.001), dr.CVaR(0.2))
        >>> report = dr.calibrate(layer, 0.02 * torch.randn(420, 4), window=20, hold=20)
        >>> report.held >= 0.9 and layer.ambiguity.radius.item() == report.radius
        True
    """
    number("confidence", confidence, 0, 1, ends=False)
    choice("promise", promise, ("auto", "value", "limits"))
    if "radius" not in layer.ambiguity.domains or "radius" in arguments:
        raise InputError(
            "calibrate finds the radius, so the call must not give one."
            if "radius" in arguments
            else f"{type(layer.ambiguity).__name__} has no radius to calibrate. Use a set such as Wasserstein."
        )
    if window is None:
        raise InputError("calibrate needs window=, the number of rows that a decision sees.")
    with own_autograd():
        walk = Tuner(window=window, hold=hold, seed=seed, validation="empirical")._objective(
            layer, history, sample_weights, arguments
        )
        walk.folds = walk.folds if check_flag("overlap", overlap) else drop_overlaps(walk.folds)
        walk.layer, outcomes = copy.copy(walk.layer), Outcomes(walk)
        walk.layer.on_failure = "mask"
        limited = promise == "limits" or (promise == "auto" and any(list_limits(walk)))
        test = RiskLimits(walk, outcomes, confidence, seed) if limited else ValueBound(walk, outcomes, confidence)
        points = find_least(partial(_evaluate, walk, outcomes, test), _list_radii(walk))
        if not (found := next((each for each in points if each.margin >= 0), None)):
            raise _explain(walk, points, test.words)
    (verdict, loss), windows = found.detail, len(walk.folds.training)
    shares = verdict.held / verdict.trials, find_interval(verdict.held, verdict.trials)
    radius, price = _write_radius(layer, found.radius), loss - points[0].detail[1]
    return Calibration(radius, test.words, *shares, verdict.excesses, loss, price, windows, windows * len(points))


def _list_radii(walk: Objective) -> list[float]:
    ambiguity, shape = walk.layer.ambiguity, (walk.folds.training.shape[1], walk.samples.shape[-1])
    own = float(walk.call.values.get("radius", 0)) or 1.0
    low, high = ambiguity.ranges(walk.measure_spreads().item(), *shape).get("radius", (own / 100, own))
    low, high = BELOW_RANGE * low, ABOVE_RANGE * high
    return [NEXT_TO_NONE * low, *(low * 2**power for power in range(1 + math.ceil(math.log2(high / low))))]


def _evaluate(
    walk: Objective, outcomes: Outcomes, test: ValueBound | RiskLimits, tried: Sequence[float]
) -> list[Point]:
    """All the radii on all the windows, in one batch."""
    radii = walk.samples.new_tensor(tried).requires_grad_()
    samples, weights = (each[:, 0] for each in walk.windows(walk.all_folds()))
    decided = rebalance(walk.layer, walk.labelled(samples), weights, walk.arguments | {"radius": radii})
    by_radius = [map_tensors(lambda part, at=place: part[:, at], decided) for place in range(len(tried))]
    verdicts = [test.judge(each) for each in by_radius]
    margins, slopes = torch.stack([each.margin for each in verdicts]), torch.zeros_like(radii)
    if margins.requires_grad:
        with warnings.catch_warnings(action="ignore"):  # a poor gradient only costs the search a round
            (slopes,) = torch.autograd.grad(margins.nan_to_num(0, 0, 0).sum(), radii, materialize_grads=True)
    points = []
    for radius, slope, verdict, (decisions, statuses, _) in zip(
        tried, slopes.tolist(), verdicts, by_radius, strict=True
    ):
        solved, wide = (statuses == Status.SOLVED).all(), (statuses == Status.INFEASIBLE).sum() > test.missing_allowed
        loss = outcomes.measure(walk.layer.loss.expected, decisions.detach()).item() if solved else math.nan
        points.append(Point(radius, verdict.margin.item(), slope, bool(wide), (verdict, loss)))
    return points


def _write_radius(layer: Layer, radius: float) -> float:
    """What the layer then holds, which its rounding must not leave short."""
    for factor in (1.0, 1 + 1e-5):
        layer.ambiguity.radius = torch.tensor(radius * factor, dtype=torch.float64)
        if (stored := layer.ambiguity.radius.item()) >= radius:
            break
    return float(stored)


def _explain(walk: Objective, points: list[Point], words: str) -> Exception:
    scored, start = [each for each in points if each.margin > -math.inf], f"At no radius is it so that {words}."
    wide = next((each.radius for each in points if each.too_wide), None)
    if not scored and wide is None:
        return SolverError(f"{start} Some windows could not be solved at any radius. Solve them alone to see why.")
    best = max(scored, key=lambda each: (each.detail[0].held, each.margin), default=None)
    nearest = f" At best it held in {best.detail[0].held / best.detail[0].trials:.0%} of the trials." if best else ""
    if wide is not None:
        return InputError(
            f"{start}{nearest} From a radius of {wide:.3g} on, no decision meets the limits in some windows. Loosen "
            "the limits, or allow a safe decision such as cash."
        )
    others = [name for name in ("gamma", "rank_radius") if name in walk.call.values]
    limiting = f"Raise {others[0]}" if others else "Take a set or a support that reaches beyond the samples"
    return InputError(
        f"{start}{nearest} A radius above {points[-1].radius:.3g} would not widen the set enough. {limiting}, lengthen "
        "the window, or lower the confidence."
    )
