"""Mehrotra's predictor-corrector loop.

Every solve ends *on* the central path, at a gap equal to the tolerance or to the smoothing. Only there is the
Newton matrix the Jacobian of the optimality conditions, so the last centring steps are what make gradients exact.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._records import concatenate, select
from ...._safeguards.interior import STEPPING, TERMINATION
from ...._solution import Status
from ...settings import Settings
from ..cones import Lengths, Target
from .newton import Iterate, NewtonSystem, Problem, Residuals
from .trace import Trace


class Outcome(NamedTuple):
    iterate: Iterate
    value: Tensor
    gap: Tensor
    status: Tensor
    iterations: Tensor
    items: Tensor  # each problem's place in the batch


class Measures(NamedTuple):
    """Where an iterate stands."""

    residuals: Residuals
    gap: Tensor
    value: Tensor
    final_gap: Tensor  # at which the solve is to end
    hopeless: Tensor | None  # where its limits cannot be met

    def is_far(self) -> Tensor:
        """Where the gap has yet to shrink. The other problems only centre."""
        return self.gap > STEPPING.centring_zone * self.final_gap

    def may_end(self, far: Tensor) -> Tensor:
        return ~far if self.hopeless is None else ~far | self.hopeless


class AffineStep(NamedTuple):
    """The predictor: the step straight to the optimum, and how much of it stays inside the cones."""

    step: Iterate
    length: Tensor


def measure(system: NewtonSystem, smoothing: Tensor | None, tolerance: float) -> Measures:
    residuals, gap, value = system.residuals(), system.gap(), system.objective()
    final_gap = tolerance * value.abs().clamp_min(1)
    if smoothing is not None:
        final_gap = smoothing.maximum(final_gap * min(1, TERMINATION.least_gap / tolerance))
    return Measures(residuals, gap, value, final_gap, system.is_hopeless(residuals, gap, value))


def predict(system: NewtonSystem, residuals: Residuals) -> AffineStep:
    step = system.direction(residuals, None)
    return AffineStep(step, torch.minimum(*system.lengths(step, torch.ones_like(system.variables[:, :1]))))


def take_step(
    system: NewtonSystem, measures: Measures, last_step_length: Tensor, affine: AffineStep | None
) -> tuple[Iterate, Tensor]:
    """The next iterate, and the length of the step to it. The system must be factored."""
    gap, far = measures.gap, measures.is_far()
    predicted = affine.length.where(far, 1.0) if affine else torch.ones_like(gap)
    affine_length = _discount_after_short_step(predicted, last_step_length)
    centring = (1 - affine_length).square().clamp_min(STEPPING.least_centring)
    target_gap = (centring * gap * far).maximum(measures.final_gap)
    moving = ~_is_stalled(measures, last_step_length, predicted)
    correction = (1 - target_gap / gap) * (far & moving)
    target = Target(target_gap.where(moving, STEPPING.backtrack * gap) / system.degree, correction)
    step = system.direction(measures.residuals.keep(moving), target, affine.step if affine else None)
    fraction = STEPPING.step_fraction + STEPPING.extra_step_fraction * affine_length
    lengths = system.adversary.shorten(step.adversary, system.lengths(step, fraction), fraction)
    shorter = torch.minimum(*lengths)
    # A quadratic cost ties the two sides, so unequal lengths would add to the residual.
    return system.add_step(
        step, lengths if system.decision.data.hessian is None else Lengths(shorter, shorter)
    ), shorter


def _discount_after_short_step(affine_length: Tensor, last_step_length: Tensor) -> Tensor:
    """A short step shows that the iterate is badly centred, so the next one centres more than the predictor asks."""
    return affine_length * (STEPPING.short_step_discount * last_step_length).clamp_max(1)


def _is_stalled(measures: Measures, last_step_length: Tensor, predicted: Tensor) -> Tensor:
    """Steps stall where the gap is too small for the residuals, as when many variables have far to go.

    A step that widens the gap frees them. It must leave the residuals alone, or it would stall too.
    """
    residual = measures.residuals.find_largest_shared()
    after = (last_step_length <= STEPPING.stalled_step) & (residual > STEPPING.stalled_residual)
    if (variables := measures.residuals.loss_gradient.shape[1]) < STEPPING.many_variables:
        return after
    blocked = (predicted <= STEPPING.stalled_step) & (residual > STEPPING.starting_residual)
    return after | blocked & (measures.gap < STEPPING.widest_gap * variables)


def check_termination(system: NewtonSystem, measures: Measures, smoothed: bool, tolerance: float) -> Tensor:
    """The status that each problem would have if it stopped now."""
    residuals, gap, value, final_gap, hopeless = measures
    centrality = torch.full_like(final_gap, max(TERMINATION.centrality, 3 * tolerance**0.5))
    if smoothed:  # a smoothed answer is the central point itself, so its error counts too
        exact_gap = tolerance * value.abs().clamp_min(1)
        centrality = (centrality * (exact_gap / final_gap).clamp_max(1)).clamp_min(tolerance)
    infeasibility, leeway = system.infeasibility(residuals) / tolerance, TERMINATION.almost_solved
    centred = system.off_centre(final_gap / system.degree) <= centrality
    almost = (gap > 0) & (gap <= leeway * final_gap) & (infeasibility <= leeway)
    status = torch.where(gap > 0, Status.OUT_OF_ITERATIONS, Status.NUMERICAL_TROUBLE)
    status = status.masked_fill(almost, Status.ALMOST_SOLVED)
    if hopeless is not None:
        status = status.masked_fill(hopeless, Status.INFEASIBLE)
    return status.masked_fill(centred & (infeasibility <= 1), Status.SOLVED).flatten()


def is_final(status: Tensor) -> Tensor:
    return (status != Status.OUT_OF_ITERATIONS) & (status != Status.ALMOST_SOLVED)


def run(problem: Problem, iterate: Iterate, settings: Settings) -> Outcome:
    """Iterate on the whole batch. A problem leaves it as soon as it has finished."""
    items = torch.arange(len(iterate.decision.variables), device=iterate.decision.variables.device)
    finished, iteration, trace = [], 0, Trace(settings)
    step_length = torch.ones_like(iterate.decision.variables[:, :1])
    while True:
        system = NewtonSystem(problem, iterate)
        measures = measure(system, problem.smoothing, settings.tolerance)
        trace(iteration, system, measures.residuals, measures.gap, measures.final_gap, step_length)
        far, ending = torch.stack([is_far := measures.is_far(), measures.may_end(is_far)]).flatten(1).any(1).tolist()
        if (last := iteration == settings.max_iterations) or ending:
            status = check_termination(system, measures, problem.smoothing is not None, settings.tolerance)
            done = is_final(status) | last
            if leaving := int(done.sum()):
                iterations = torch.full_like(items, iteration)
                outcome = Outcome(iterate, measures.value, measures.gap, status, iterations, items)
                if leaving == len(items):
                    break
                order = done.argsort(stable=True)
                finished.append(select(outcome, order[-leaving:]))
                problem, iterate, items, step_length = select((problem, iterate, items, step_length), order[:-leaving])
                continue
        system.factor()
        affine = predict(system, measures.residuals) if far else None
        iterate, step_length = take_step(system, measures, step_length, affine)
        iteration += 1
    if not finished:
        return outcome
    outcome = concatenate([*finished, outcome])
    return select(outcome, outcome.items.argsort())
