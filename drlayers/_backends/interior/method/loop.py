"""The predictor-corrector loop.

Every solve ends *on* the central path, at a gap equal to the tolerance or to the smoothing. Only there is the
Newton matrix the Jacobian of the optimality conditions, so the last centring steps are what make gradients exact.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._records import concatenate, select
from ...._solution import Status
from ...settings import Settings
from ..cones import Target
from .newton import Iterate, NewtonSystem, Problem, Residuals
from .trace import Trace

# How far from the central path a solve may end. A gradient's relative error is of this size or less.
CENTRALITY = 1e-3
# Within this factor of the final gap, a step only centres.
ARRIVED = 2.0
# After a step this short, a solve that is still far from feasible aims at this many times its gap.
JAMMED, RETREAT = 0.03, 10.0
# A smoothing below this share of the value would be lost in rounding.
LEAST_GAP = 1e-8


class Outcome(NamedTuple):
    iterate: Iterate
    value: Tensor
    gap: Tensor
    status: Tensor
    iterations: Tensor
    items: Tensor  # each problem's place in the batch


class Prediction(NamedTuple):
    """The step straight to the optimum, and how much of it stays inside the cones."""

    step: Iterate
    length: Tensor


def measure(
    system: NewtonSystem, smoothing: Tensor | None, tolerance: float
) -> tuple[Residuals, Tensor, Tensor, Tensor]:
    """The residuals, the gap, the value, and the gap to end at."""
    residuals, gap = system.residuals(), system.gap()
    value = system.objective()
    goal = tolerance * value.abs().clamp_min(1)
    return residuals, gap, value, goal if smoothing is None else smoothing.maximum(goal * min(1, LEAST_GAP / tolerance))


def predict(system: NewtonSystem, residuals: Residuals) -> Prediction:
    step = system.direction(residuals, None)
    return Prediction(step, torch.minimum(*system.lengths(step, torch.ones_like(system.variables[:, :1]))))


def advance(
    system: NewtonSystem, residuals: Residuals, gap: Tensor, goal: Tensor, stride: Tensor, prediction: Prediction | None
) -> tuple[Iterate, Tensor]:
    """One iteration from `gap` towards `goal`. `stride` is the last step's length, and the new one is returned.

    The system must be factored. A problem that has arrived only centres, and ignores the prediction.
    """
    travelling = gap > ARRIVED * goal
    infeasible = residuals.find_largest_shared() > 0.01
    guess, predicted = None, torch.ones_like(gap)
    if prediction:
        guess, predicted = prediction.step, prediction.length.where(travelling, predicted)
    predicted = predicted * (5 * stride).clamp_max(1)  # after a short step, centre more than the predictor suggests
    wanted = ((1 - predicted).square().clamp_min(1e-3) * gap * travelling).maximum(goal)
    trust = (1 - wanted / gap) * travelling
    # Steps jam where the start was too small for the solution. Moving back up the path frees them.
    wanted = wanted.where((stride > JAMMED) | ~infeasible, RETREAT * gap)
    step = system.direction(residuals, Target(wanted / system.degree, trust), guess)
    fraction = 0.9 + 0.09 * predicted
    lengths = system.adversary.shorten(step.adversary, system.lengths(step, fraction), fraction)
    return system.moved(step, lengths), torch.minimum(*lengths)


def judge(
    system: NewtonSystem, residuals: Residuals, gap: Tensor, goal: Tensor, smoothed: bool, tolerance: float
) -> Tensor:
    """The status that each problem would have if it stopped now."""
    centrality = torch.full_like(goal, max(CENTRALITY, 3 * tolerance**0.5))
    if smoothed:  # a smoothed answer is the central point itself, so its error counts too
        exact_gap = tolerance * system.objective().abs().clamp_min(1)
        centrality = (centrality * (exact_gap / goal).clamp_max(1)).clamp_min(tolerance)
    infeasibility = system.infeasibility(residuals) / tolerance
    solved = system.off_centre(goal / system.degree) <= centrality
    status = torch.where(gap > 0, Status.OUT_OF_ITERATIONS, Status.NUMERICAL_TROUBLE)
    status = status.masked_fill((gap > 0) & (gap <= 100 * goal) & (infeasibility <= 100), Status.ALMOST_SOLVED)
    return status.masked_fill(solved & (infeasibility <= 1), Status.SOLVED).flatten()


def is_final(status: Tensor) -> Tensor:
    return (status == Status.SOLVED) | (status == Status.NUMERICAL_TROUBLE)


def run(problem: Problem, iterate: Iterate, settings: Settings) -> Outcome:
    items = torch.arange(len(iterate.decision.variables), device=iterate.decision.variables.device)
    finished, iteration, trace = [], 0, Trace(settings)
    stride = torch.ones_like(iterate.decision.variables[:, :1])
    while True:
        system = NewtonSystem(problem, iterate)
        residuals, gap, value, goal = measure(system, problem.smoothing, settings.tolerance)
        trace(iteration, system, residuals, gap, goal, stride)
        travelling = int((gap > ARRIVED * goal).sum())
        last = iteration == settings.max_iterations
        if last or travelling < len(items):
            status = judge(system, residuals, gap, goal, problem.smoothing is not None, settings.tolerance)
            done = is_final(status) | last
            if leaving := int(done.sum()):
                outcome = Outcome(iterate, value, gap, status, torch.full_like(items, iteration), items)
                if leaving == len(items):
                    break
                order = done.argsort(stable=True)
                staying = order[:-leaving]
                finished.append(select(outcome, order[-leaving:]))
                problem, iterate = select(problem, staying), select(iterate, staying)
                items, stride = items[staying], stride[staying]
                continue
        system.factor()
        prediction = predict(system, residuals) if travelling else None
        iterate, stride = advance(system, residuals, gap, goal, stride, prediction)
        iteration += 1
    if not finished:
        return outcome
    outcome = concatenate([*finished, outcome])
    return select(outcome, outcome.items.argsort())
