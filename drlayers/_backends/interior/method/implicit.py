"""The backward rule, written once for every adversary.

At a solution the residuals are zero. When the data changes, the solution follows by one Newton step against the
residuals that the change causes. So the gradient is autograd's through that step, with the matrix held fixed.
"""

from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...._assumptions import usually
from ...._errors import warn_of_ties
from ...._records import list_tensors, map_tensors, redo, replace_tensors, select
from ...._safeguards.interior import DIFFERENTIATION
from ...._solution import Status
from ...guards import first_order
from ...threads import limit_threads
from ..algebra import magnitude
from ..gradients import differentiate, fill_rows, strip_data
from ..native.executors import Executor
from ..native.replay import replay_or_run
from .loop import Outcome
from .newton import Iterate, NewtonSystem, Problem


def attach_gradients(
    problem: Problem, outcome: Outcome, gradient_point: Iterate, executor: Executor | None
) -> tuple[Tensor, Tensor]:
    """The variables, (B, n), and the value, (B,), joined to the problem's data by the derivatives at that point."""
    return Implicit.apply(strip_data(problem), outcome, gradient_point, executor, *list_tensors(problem))


class Implicit(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, layout: Problem, outcome: Outcome, gradient_point: Iterate, executor: Executor | None, *data: Tensor
    ) -> tuple[Tensor, Tensor]:
        # Only the data and the solution are kept. Factoring again costs one iteration, and saves the most memory.
        ctx.kept = layout, gradient_point, executor
        ctx.save_for_backward(outcome.status == Status.SOLVED, *data)
        return outcome.iterate.decision.variables[..., 0].clone(), outcome.value.flatten().clone()

    @staticmethod
    @first_order
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
        (solved, *data), (layout, iterate, executor) = ctx.saved_tensors, ctx.kept
        needed, given = ctx.needs_input_grad[4:], (replace_tensors(layout, data), iterate, incoming)
        if usually(solved):
            return None, None, None, None, *_refine_gradients(given, needed, executor)
        gradients = [torch.zeros_like(each) if need else None for each, need in zip(data, needed, strict=True)]
        if len(items := solved.nonzero()[:, 0]):
            fill_rows(gradients, items, _refine_gradients(select(given, items), needed, executor))
        return None, None, None, None, *gradients


def _refine_gradients(
    given: tuple[Problem, Iterate, tuple[Tensor, ...]], needed: tuple[bool, ...], executor: Executor | None
) -> tuple[Tensor | None, ...]:
    """Where the usual steps leave a residual, more are taken. What is then left is reported."""
    with nullcontext() if executor else limit_threads(given[1]):
        found = replay_or_run(executor, _compute_gradients, *given, needed, False)
    if usually(accurate := ~(found[1] > DIFFERENTIATION.residual)):
        return found[0]
    with limit_threads(given[1]):
        gradients, residuals = redo(found, ~accurate, partial(_compute_gradients, needed=needed, careful=True), *given)
    if lost := int((residuals > DIFFERENTIATION.unreliable_residual).sum()):
        warn_of_ties(lost)
    return gradients


def _compute_gradients(
    problem: Problem, iterate: Iterate, incoming: tuple[Tensor, ...], needed: tuple[bool, ...], careful: bool
) -> tuple[tuple[Tensor | None, ...], Tensor]:
    """In each of the problem's tensors that needs one, and the relative residual of the backward solve, (B,).

    Exact Newton steps would undo a shift of their starting point. So the gradient in that shift is the residual.
    """
    iterate = map_tensors(Tensor.clone, iterate)
    with torch.no_grad():
        fixed = NewtonSystem(map_tensors(Tensor.detach, problem), iterate)
        fixed.factor()

    def linearise(given: tuple[Problem, Tensor]) -> tuple[Tensor, Tensor]:
        live = NewtonSystem(given[0], iterate)
        live.shift(given[1], torch.zeros_like(iterate.decision.equalities))
        return _linearise(live, fixed, DIFFERENTIATION.careful_steps if careful else DIFFERENTIATION.steps)

    shift = torch.zeros_like(iterate.decision.variables)
    *gradients, residual = differentiate(linearise, (problem, shift), incoming, (*needed, True))
    assert residual is not None
    size = incoming[0].abs().amax(1) + incoming[1].abs() * (1 + fixed.objective().abs().flatten())
    return tuple(gradients), magnitude(residual).flatten() / size.clamp_min(1e-300)


def _linearise(live: NewtonSystem, fixed: NewtonSystem, steps: int) -> tuple[Tensor, Tensor]:
    """Two tensors with the same derivatives in the data as the variables and the value."""
    # Rounding in the matrix swamps the curvature along a near-tie. The residuals keep it, so one step is not enough.
    for _ in range(steps - 1):
        rough = fixed.direction(live.residuals(), None).decision
        live.shift(*(part - part.detach() for part in (rough.variables, rough.equalities)))
    step = fixed.direction(live.residuals(), None)
    variables, value = live.variables + step.decision.variables, live.objective() + fixed.objective_change(step)
    return variables[..., 0], value.flatten()
