"""Starting from an earlier solution.

A solution lies too near the cones' boundaries to take a long step from. So the solve starts on the straight line from
it to the usual start, the farther along it the more the new data upsets its equations.
"""

import torch
from torch import Tensor

from ...._records import list_tensors, map_tensors, replace_tensors
from ...._safeguards.interior import STARTING
from ..algebra import interpolate
from ..native.executors import Executor
from ..native.replay import replay_or_run
from .newton import Iterate, NewtonSystem, Problem


def export_iterate(problem: Problem, iterate: Iterate) -> Iterate:
    return iterate._replace(adversary=problem.adversary.export(iterate.adversary))


def blend_with_start(problem: Problem, start: Iterate, earlier: Iterate, executor: Executor | None) -> Iterate | None:
    """None if the earlier solution is of another form. One that was saved has lost its records' types."""
    form = export_iterate(problem, start)
    if _list_shapes(earlier) != _list_shapes(form):
        return None
    return replay_or_run(executor, _blend, problem, start, replace_tensors(form, list_tensors(earlier)))


def _blend(problem: Problem, start: Iterate, earlier: Iterate) -> Iterate:
    def at(share: Tensor) -> Iterate:
        adversary = problem.adversary.blend(earlier.adversary, start.adversary, share)
        return Iterate(interpolate(earlier.decision, start.decision, share), adversary)

    system = NewtonSystem(problem, at(torch.full_like(problem.drift, STARTING.least_warm_blend)))
    share = (STARTING.warm_blend * system.infeasibility(system.residuals())).clamp_min(STARTING.least_warm_blend)
    return map_tensors(lambda warm, cold: warm.where(share < 1, cold), at(share), start)


def _list_shapes(iterate: Iterate) -> object:
    return map_tensors(lambda tensor: tensor.shape, iterate)
