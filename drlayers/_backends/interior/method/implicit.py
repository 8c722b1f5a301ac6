"""The backward rule, written once for every adversary.

At a solution the residuals are zero. When the data changes, the solution follows by one Newton step against the
residuals that the change causes. So the gradient is autograd's through that step, with the matrix held fixed.
"""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from ...._assumptions import usually
from ...._records import map_tensors, select, tensors_of, with_tensors
from ...._solution import Status
from ...guards import first_order
from ...threads import fitting_threads
from ..gradients import differentiate, fill_rows, strip_data
from ..native.executors import Executor
from ..native.replay import natively
from .loop import Outcome
from .newton import Iterate, NewtonSystem, Problem

# The share of the gradient that a Newton step misses can be far above the matrix's damping, so DAMPED is low.
STEPS, DAMPED, DAMPED_STEPS = 2, 1e-5, 16


def differentiable(
    problem: Problem, outcome: Outcome, anchor: Iterate, executor: Executor | None
) -> tuple[Tensor, Tensor]:
    """The variables, (B, n), and the value, (B,), joined to the problem's data by the derivatives at `anchor`."""
    return Implicit.apply(strip_data(problem), outcome, anchor, executor, *tensors_of(problem))


class Implicit(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, layout: Problem, outcome: Outcome, anchor: Iterate, executor: Executor | None, *data: Tensor
    ) -> tuple[Tensor, Tensor]:
        # Only the data and the solution are kept. Factoring again costs one iteration, and saves the most memory.
        ctx.kept = layout, anchor, executor
        ctx.save_for_backward(outcome.status == Status.SOLVED, *data)
        return outcome.iterate.decision.variables[..., 0].clone(), outcome.value.flatten().clone()

    @staticmethod
    @first_order
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
        (solved, *data), (layout, iterate, executor) = ctx.saved_tensors, ctx.kept
        needed, given = ctx.needs_input_grad[4:], (with_tensors(layout, data), iterate, incoming)
        if usually(solved):
            return None, None, None, None, *_refined_gradients(given, needed, executor)
        gradients = [torch.zeros_like(each) if need else None for each, need in zip(data, needed, strict=True)]
        if len(items := solved.nonzero()[:, 0]):
            fill_rows(gradients, items, _refined_gradients(select(given, items), needed, executor))
        return None, None, None, None, *gradients


def _refined_gradients(
    given: tuple[Problem, Iterate, tuple[Tensor, ...]], needed: tuple[bool, ...], executor: Executor | None
) -> tuple[Tensor | None, ...]:
    """With more steps near a tie. Without smoothing, a tie has no derivative to come nearer to."""
    with nullcontext() if executor else fitting_threads(given[1]):
        gradients, damping = natively(executor, _gradients, *given, needed, STEPS)
    if given[0].smoothing is None or usually(~(damping > DAMPED)):
        return gradients
    tied = select(given, ties := (damping > DAMPED).nonzero()[:, 0])
    with fitting_threads(tied):
        better, _ = _gradients(*tied, needed, DAMPED_STEPS)
    return map_tensors(lambda whole, part: whole.index_put((ties,), part), gradients, better)


def _gradients(
    problem: Problem, iterate: Iterate, incoming: tuple[Tensor, ...], needed: tuple[bool, ...], steps: int
) -> tuple[tuple[Tensor | None, ...], Tensor]:
    """In each of the problem's tensors that needs one. The matrix's damping comes with them."""
    iterate = map_tensors(Tensor.clone, iterate)
    with torch.no_grad():
        fixed = NewtonSystem(map_tensors(Tensor.detach, problem), iterate)
        fixed.factor()
    gradients = differentiate(
        lambda live: _linearised(NewtonSystem(live, iterate), fixed, steps), problem, incoming, needed
    )
    return gradients, fixed.solver.damping()


def _linearised(live: NewtonSystem, fixed: NewtonSystem, steps: int) -> tuple[Tensor, Tensor]:
    """Two tensors with the same derivatives in the data as the variables and the value."""
    # Rounding in the matrix swamps the curvature along a near-tie. The residuals keep it, so one step is not enough.
    for _ in range(steps - 1):
        rough = fixed.direction(live.residuals(), None).decision
        live.shift(*(part - part.detach() for part in (rough.variables, rough.equalities)))
    step = fixed.direction(live.residuals(), None)
    variables, value = live.variables + step.decision.variables, live.objective() + fixed.objective_change(step)
    return variables[..., 0], value.flatten()
