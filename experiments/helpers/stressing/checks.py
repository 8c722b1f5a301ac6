"""Solving one batch of the stress run, and checking it by constraints, cvxpy, differences and other paths."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import models
from .cases import FINITE_ORDER, LIMITS, OF_LOSSES, Array, Batch
from .layers import solve

# Each is relative to the problem's own scale.
FEASIBILITY, AGREEMENT, GRADIENT_ERROR = 2e-6, 1e-4, 1e-3
PATH_AGREEMENT = 1e-6
PATHS: dict[str, dict[str, Any]] = {"tensor": {"native": False}, "matrix_free": {"newton": "matrix_free"}}
# Of the differences. The next is tried where curvature or rounding spoils one.
STEPS = (1e-5, 1e-6, 1e-4, 1e-7, 1e-3, 1e-8)

# A difference quotient may move these freely. The rest sit where a move would tie, untie or empty something.
FREE = OF_LOSSES - {"alpha"} | {"radius", "mean_radius", "cost", "risk_0_loss_slope", "risk_0_loss_backorder"}


def _inputs(batch: Batch, device: str) -> dict[str, Tensor]:
    return {name: torch.tensor(value, device=device) for name, value in batch.sized().items()}


def _given(batch: Batch, item: int) -> dict[str, Array]:
    return {name: value[item] for name, value in batch.arguments.items()}


def _loss_scale(batch: Batch, item: int) -> float:
    """About what a decision of size one loses when the data moves by its spread."""
    given = _given(batch, item)
    slopes = [
        np.abs(given[name]).max()
        for name in ("slopes", "holding", "backorder", "slope", "slope_offset")
        if name in given
    ]
    return models.spread_of(given) * float(max(slopes, default=1 + given.get("c", 0)))


def _value_error(batch: Batch, item: int, value: float) -> float:
    """From plain cvxpy's value, or NaN if that failed. Smoothing may add its share of the loss's scale."""
    problem = batch.ambiguity, batch.options, batch.loss, _given(batch, item), batch.smoothing > 0, batch.risks
    right, scale, largest_size = models.least_value(*problem), _loss_scale(batch, item), 2
    if math.isnan(right):
        return math.nan

    def error(reference: float) -> float:
        excess = value - reference - batch.smoothing * largest_size * scale
        return max(reference - value, excess, 0) / max(abs(reference), scale)

    if error(right) <= AGREEMENT:
        return error(right)
    # Clarabel can call a value optimal that is this far off. A disagreement stands unless it changes its own answer.
    stricter = models.least_value(*problem, strict=True)
    return error(right if math.isnan(stricter) else stricter)


def _direction(batch: Batch, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
    """A relative change of every input, which keeps ties, zeros and the constraints' interior as they are."""
    generator, samples = torch.Generator().manual_seed(0), inputs["samples"]

    def noise(like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=generator, dtype=like.dtype).to(like.device)

    moves = {name: value * noise(value) for name, value in inputs.items() if name in FREE}
    for name, edge in (("gamma", 1), ("alpha", 1)):
        if name in inputs:
            moves[name] = (inputs[name] - edge) * inputs[name].clamp_max(1) * noise(inputs[name])
    together = noise(samples[:, 0, 0])
    for name in sorted(LIMITS - FREE & inputs.keys()):  # a set's order differs between runs
        value = inputs[name].nan_to_num(posinf=0.0)
        alike = together.view(-1, *[1] * (value.ndim - 1)) * (name not in ("A_eq", "A_ub"))
        moves[name] = value * (alike if batch.limits.startswith("no room") else noise(value))
    stretch = noise(samples[:, 0])
    if "benchmark" in inputs:  # which keeps an exact mix exact
        stretch = together[:, None].expand_as(stretch)
    if "quadratic" in inputs:
        moves["quadratic"] = stretch
    moves |= {name: inputs[name] * noise(inputs[name]) for name in ("risk_0_bound", "risk_1_bound") if name in inputs}
    moves["samples"] = samples * stretch[:, None]
    moves |= {name: inputs[name] * stretch for name in ("support_lower", "support_upper") if name in inputs}
    if batch.ambiguity != "RankCRSO":
        moves["sample_weights"] = inputs["sample_weights"] * noise(inputs["sample_weights"])
    return moves


class Line:
    """A batch's decisions and values, each in its own scale, as its inputs move along one direction."""

    def __init__(self, batch: Batch, device: str, options: dict[str, Any]) -> None:
        self.batch, self.options, self.inputs = batch, options, _inputs(batch, device)
        self.direction, self.sizes = _direction(batch, self.inputs), torch.tensor(batch.sizes, device=device)
        self.scales = self.sizes.new_tensor([_loss_scale(batch, item) for item in range(len(self.sizes))])
        step, self.items = torch.zeros_like(self.sizes).requires_grad_(), torch.arange(len(self.sizes), device=device)
        here = self.outputs(step, self.items)
        self.mix = torch.linspace(1, 3, here.shape[1], dtype=here.dtype, device=device).exp().cos()
        self.values, (self.slopes,) = here[:, -1].detach(), torch.autograd.grad((here @ self.mix).sum(), step)

    def outputs(self, step: Tensor, items: Tensor) -> Tensor:
        moved = {name: value[items] for name, value in self.inputs.items()}
        for name, move in self.direction.items():
            change = step.view(-1, *[1] * (move.ndim - 1)) * move[items]
            if name == "quadratic":  # stretched on both sides, so that a singular one stays semidefinite
                moved[name] = moved[name] * (1 + change[:, None]) * (1 + change[..., None])
            else:
                moved[name] = moved[name] + change
        solution = solve(self.batch, moved, self.options)
        return (
            torch.cat([solution.decision, (solution.value / self.scales[items])[:, None]], 1) / self.sizes[items, None]
        )

    @torch.no_grad()
    def jumps(self, items: Tensor) -> Tensor:
        """Whether the decision is not unique: a hundredth of a small move still takes it a tenth as far, or more."""
        ones = torch.ones_like(self.sizes[items])
        far, near = (
            (self.outputs(length * ones, items) - self.outputs(-length * ones, items)).norm(dim=1)
            for length in (1e-3, 1e-5)
        )
        return near > far / 10


def path_errors(batch: Batch, device: str, options: dict[str, Any], path: str) -> list[tuple[float, float, bool]]:
    """How far another path's values and derivatives lie from these options', and whether a jump explains the latter.

    A failure is NaN.
    """
    if path == "matrix_free" and not (
        batch.ambiguity in ("LinearCRSO", "Moment") and batch.options.get("norm", 2) == 2
    ):
        return []
    own, other = Line(batch, device, options), Line(batch, device, options | PATHS[path])
    values = (own.values - other.values).abs() / own.values.abs().clamp_min(1)
    slopes = (own.slopes - other.slopes).abs() / own.slopes.abs().clamp_min(1)
    jumps = slopes > GRADIENT_ERROR
    if len(doubtful := own.items[jumps]):
        jumps[doubtful] = own.jumps(doubtful)
    return list(zip(values.tolist(), slopes.tolist(), jumps.tolist(), strict=True))


def gradient_errors(batch: Batch, device: str, options: dict[str, Any]) -> list[float]:
    """Of a smoothed batch: the derivative of a mix of the decision and the value, against central differences."""
    line = Line(batch, device, options)
    outputs, mix, found, items = line.outputs, line.mix, line.slopes, line.items
    errors = torch.full_like(found, math.inf)
    for length in STEPS:
        if len(items := items[~(errors[items] <= GRADIENT_ERROR)]):
            steps = torch.full_like(found[items], length)
            quotient = (outputs(steps, items) - outputs(-steps, items)) / (2 * length)
            # The inputs change by their own size, so a derivative below a hundredth of the outputs' is as good as none.
            error = (found[items] - quotient @ mix).abs() / (quotient * mix).norm(dim=1).clamp_min(0.01)
            errors[items] = errors[items].fmin(error)
    return errors.tolist()


def check(batch: Batch, device: str = "cpu", compared: int = 0, differenced: int = 0, **options: Any) -> dict[str, Any]:
    """Solve and differentiate a batch. Compare some values with plain cvxpy's, and some gradients with differences.

    The options are the layer's.
    """
    inputs = {name: value.requires_grad_(value.is_floating_point()) for name, value in _inputs(batch, device).items()}
    solution = solve(batch, inputs, options)
    total = solution.decision[:, 0].sum() + solution.value.nansum()
    gradients = torch.autograd.grad(
        total, [each for each in inputs.values() if each.requires_grad], materialize_grads=True
    )
    finite = torch.cat([gradient.reshape(len(batch.sizes), -1) for gradient in gradients], 1).isfinite().all(1)
    decisions, values = (
        (part.detach().cpu().numpy().T / batch.sizes).T for part in (solution.decision, solution.value)
    )
    failed = [
        batch.describe(item)
        for item, decision in enumerate(decisions)
        if not (solution.converged[item] and models.violation(decision, _given(batch, item)) <= FEASIBILITY)
    ]
    errors: list[float] = []
    for item, value in enumerate(values):  # where Clarabel fails, the next problem takes its turn
        if np.isfinite(errors).sum() < compared:
            errors.append(_value_error(batch, item, value) if math.isfinite(value) else math.inf)
    count = min(differenced, len(values)) if batch.smoothing else 0
    return {
        "set": FINITE_ORDER if "rank_order" in batch.options else batch.ambiguity,
        "iterations": solution.iterations.tolist(),
        "failed": failed,
        "non_finite": int((~finite).sum()),
        "errors": errors,
        "gradient_errors": gradient_errors(batch.subset(range(count)), device, options) if count else [],
    }
