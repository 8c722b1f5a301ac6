"""The backward rule, written once for every adversary.

At a solution the residuals are zero. When the data changes, the solution follows by one Newton step against the
residuals that the change causes. So the gradient is autograd's through that single step, with the matrix held fixed.
"""

from typing import Any

import torch
from torch import Tensor

from ...._records import map_tensors, select, tensors_of, with_tensors
from ...._solution import Status
from ...guards import refuse_unsupported_backward
from ..resources.threads import fitting_threads
from .loop import Outcome
from .newton import Iterate, NewtonSystem, Problem


def differentiable(problem: Problem, outcome: Outcome) -> tuple[Tensor, Tensor]:
    """The variables, (B, n), and the value, (B,), joined to the graph of the problem's data."""
    return Implicit.apply(map_tensors(Tensor.detach, problem), outcome, *tensors_of(problem))


class Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, problem: Problem, outcome: Outcome, *data: Tensor) -> tuple[Tensor, Tensor]:
        # Only the data and the solution are kept. Factoring again costs one iteration, and saves the most memory.
        ctx.layout = map_tensors(lambda tensor: tensor.new_empty(0), problem), outcome.iterate
        ctx.save_for_backward(outcome.status == Status.SOLVED, *data)
        return outcome.iterate.decision.variables[..., 0].clone(), outcome.value.flatten().clone()

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
        refuse_unsupported_backward(*incoming)
        (solved, *data), (layout, iterate) = ctx.saved_tensors, ctx.layout
        items = solved.nonzero()[:, 0]
        needed = ctx.needs_input_grad[2:]
        leaves = [tensor.detach().requires_grad_(need) for tensor, need in zip(data, needed, strict=True)]
        wanted = [leaf for leaf in leaves if leaf.requires_grad]
        gradients = [torch.zeros_like(leaf) for leaf in wanted] if len(items) == 0 else None
        if gradients is None:
            with torch.enable_grad(), fitting_threads(iterate):
                problem = with_tensors(layout, leaves)
                if len(items) < len(solved):
                    problem, incoming = select(problem, items), tuple(part[items] for part in incoming)
                variables, value = _linearised(problem, select(iterate, items))
                pairing = (variables * incoming[0]).sum() + (value * incoming[1]).sum()
                gradients = list(torch.autograd.grad(pairing, wanted, allow_unused=True))
        supply = iter(gradients)
        return None, None, *(next(supply) if need else None for need in needed)


def _linearised(problem: Problem, iterate: Iterate) -> tuple[Tensor, Tensor]:
    """Two tensors with the same derivatives in the data as the variables and the value."""
    live = NewtonSystem(problem, iterate)
    with torch.no_grad():
        fixed = NewtonSystem(map_tensors(Tensor.detach, problem), iterate)
        fixed.factor()
    step = fixed.direction(live.residuals(), None)
    return step.decision.variables[..., 0], (live.objective() + fixed.objective_change(step)).flatten()
