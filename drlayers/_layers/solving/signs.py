"""The signs that a solve assumed the wrong size for its decision. It runs inside a bounding box around that size."""

import torch
from torch import Tensor

from ..._problem.scale_hints import ScaleHints
from ..._safeguards.problem import RESCALING
from ..._solution import Status
from .attempt import Attempt


def _reaches_box(attempt: Attempt) -> Tensor:
    return attempt.magnitudes.amax(1) > RESCALING.near_box * attempt.assembly.size


def is_near_box(attempt: Attempt) -> Tensor:
    return _reaches_box(attempt) & (attempt.answer.status != Status.INFEASIBLE)


def is_held_by_box(attempt: Attempt, tolerance: float) -> Tensor:
    """Moving the box would gain more than the gap. A decision that is merely free to drift gains nothing."""
    program, answer = attempt.assembly.constrained, attempt.answer
    pairs, origin = zip(program.groups, answer._read_duals(program), strict=True), torch.zeros_like(answer.variables)
    gains = torch.cat([duals * group.at(origin).detach() for group, duals in pairs if group.fence], 1)
    noise = answer.gap.maximum(tolerance * answer.value.detach().abs().clamp_min(1))
    return is_near_box(attempt) & ((gains.amax(1) > RESCALING.binding_gain * noise) | ~attempt.converged)


def value_exceeds_scale(attempt: Attempt, hints: ScaleHints) -> Tensor:
    """The set reaches so far beyond the data that nothing inside the box changes the loss much."""
    return attempt.answer.value.detach() * hints.shift > RESCALING.large_value * attempt.assembly.size


def is_infeasible_in_box(attempt: Attempt) -> Tensor:
    """The constraints can be met only outside the box, if at all. The presolve does not see risk limits."""
    assembly = attempt.assembly
    by_limits = torch.zeros_like(attempt.converged)
    if assembly.program.limits:  # if the box were in their way, the limits would have pushed the decision to it
        by_limits = ~attempt.converged & ~(attempt.hopeless & ~_reaches_box(attempt))
    if not (presolved := assembly.presolved):
        return by_limits
    return torch.where(presolved.infeasible, presolved.find_conflicts()["_box"], by_limits)


def is_too_small(attempt: Attempt, floor: Tensor) -> Tensor:
    """The decision has lost digits to the tolerance. Smoothing keeps it from zero on purpose, so that is no sign."""
    size, exact = attempt.assembly.size, attempt.assembly.program.smoothing is None
    return (RESCALING.too_small * attempt.magnitudes.sum(1) < size) & (size > floor) & attempt.converged & exact
