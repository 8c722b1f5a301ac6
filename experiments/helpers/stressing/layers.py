"""The layer for a batch of the stress run."""

import warnings
from typing import Any

import cvxpy as cp

import drlayers as dr

from .cases import Array, Batch


def _build_loss(name: str, **options: Any) -> Any:
    """Its numbers come with the call."""
    return getattr(dr, name)(*{"PiecewiseUtility": [None], "Newsvendor": [None, None]}.get(name, []), **options)


def _build(batch: Batch, options: dict[str, Any]) -> dr.RobustDecision:
    radii = {name: 0.0 for name in ("radius", "rank_radius") if name in batch.arguments}
    ambiguity = getattr(dr, batch.ambiguity)(**radii, **batch.options)
    custom = (lambda x: [cp.norm(x) <= batch.arguments["ball"][0]]) if "ball" in batch.arguments else None
    constraints = dr.Constraints(risk=[dr.RiskLimit(_build_loss(name), 0.0) for name in batch.risks], custom=custom)
    loss = _build_loss(batch.loss, **batch.loss_options or {})
    return dr.RobustDecision(ambiguity, loss, constraints, smoothing=batch.smoothing, on_failure="mask", **options)


def _without_ball(arguments: dict[str, Any]) -> dict[str, Any]:
    """A cvxpy constraint holds that one."""
    return {name: each for name, each in arguments.items() if name != "ball"}


def solve(batch: Batch, inputs: dict[str, Any], options: dict[str, Any]) -> dr.Solution:
    with warnings.catch_warnings(action="ignore"):  # some problems have one feasible point, or an idle rank radius
        return _build(batch, options).solve(**_without_ball(inputs))


def worst_loss(batch: Batch, decision: Array) -> Array:
    with warnings.catch_warnings(action="ignore"):
        return _build(batch, {}).robust_loss(decision, **_without_ball(batch.arguments)).numpy()
