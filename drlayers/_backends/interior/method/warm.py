"""Starting from an earlier solution.

A solution lies too near the cones' boundaries to take a long step from. So the solve starts on the straight line from
it to the usual start, the farther along it the more the new data upsets its equations.
"""

import torch
from torch import Tensor

from ...._records import map_tensors, tensors_of
from ..algebra import between
from ..native.executors import Executor
from ..native.replay import natively
from .newton import Iterate, NewtonSystem, Problem

# The share of the way to the usual start is this many times the residual, and at least that.
RETREAT, LEAST_SHARE = 0.2, 1e-9


def portable(problem: Problem, iterate: Iterate) -> Iterate:
    return iterate._replace(adversary=problem.adversary.portable(iterate.adversary))


def warmed(problem: Problem, start: Iterate, earlier: Iterate, executor: Executor | None) -> Iterate | None:
    """None if the earlier solution is of another form."""
    return (
        natively(executor, _warmed, problem, start, earlier)
        if _form(earlier) == _form(portable(problem, start))
        else None
    )


def _warmed(problem: Problem, start: Iterate, earlier: Iterate) -> Iterate:
    def at(share: Tensor) -> Iterate:
        adversary = problem.adversary.blended(earlier.adversary, start.adversary, share)
        return Iterate(between(earlier.decision, start.decision, share), adversary)

    system = NewtonSystem(problem, at(torch.full_like(problem.drift, LEAST_SHARE)))
    share = (RETREAT * system.infeasibility(system.residuals())).clamp_min(LEAST_SHARE)
    return map_tensors(lambda warm, cold: warm.where(share < 1, cold), at(share), start)


def _form(iterate: Iterate) -> list[object]:
    return [type(iterate.adversary), *(tensor.shape for tensor in tensors_of(iterate))]
