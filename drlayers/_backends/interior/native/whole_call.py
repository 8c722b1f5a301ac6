"""A whole call as two tapes: one from its arguments to its results, and one for their gradients.

The function builds a program, solves it and reads the answer. Its tapes hold only the usual path, and tell for each
problem whether it kept to that path. The second tape builds the program again, and takes over the first one's solution.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor

from ...._records import list_tensors, map_tensors, replace_tensors, select
from ...guards import first_order
from ..gradients import differentiate, fill_rows, strip_data
from .executors import Executor
from .replay import try_replay
from .tape import unpack

if TYPE_CHECKING:
    from .recorder import Recorder

Result = TypeVar("Result", bound=tuple[Any, ...])
DIFFERENTIABLE = 2  # how many of a result's first fields. The second is NaN where there is no solution to differentiate


def replay_call(executor: Executor, function: Callable[..., Result], *arguments: Any) -> tuple[Result, Tensor] | None:
    """`function(*arguments)` and where it is valid, (B,), or None if it cannot be recorded."""
    if not (found := try_replay(executor, _forward, function, arguments, steered=True)):
        return None
    (result, solution, usual), inputs = found, list_tensors(arguments)
    if not (torch.is_grad_enabled() and any(each.requires_grad for each in inputs)):
        return result, usual
    kept = executor, function, strip_data(arguments), solution, usual & ~result[1].isnan()
    joined = _Joined.apply(kept, result[:DIFFERENTIABLE], *inputs)
    return tuple.__new__(type(result), (*joined, *result[DIFFERENTIABLE:])), usual


class _Joined(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kept: Any, outputs: tuple[Tensor, ...], *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.kept = kept
        ctx.save_for_backward(*inputs)
        return outputs

    @staticmethod
    @first_order
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
        (executor, function, layout, solution, usual), needed = ctx.kept, ctx.needs_input_grad[2:]
        given = function, replace_tensors(layout, inputs := ctx.saved_tensors), incoming, needed
        gradients, valid = try_replay(executor, _backward, solution, *given, steered=True) or (inputs, usual & False)
        if (valid := valid & usual).all():
            return None, None, *gradients
        # The other problems' entries are rubbish. Those that left the usual path only now are solved again.
        gradients = [
            None if each is None or not need else each.where(valid.view(-1, *[1] * (each.ndim - 1)), 0.0)
            for each, need in zip(gradients, needed, strict=True)
        ]
        if len(items := (usual & ~valid).nonzero()[:, 0]):
            fill_rows(gradients, items, _compute_gradients(*select(given, items)))
        return None, None, *gradients


@dataclass(frozen=True, eq=False)
class _Layout:
    """Of the solution, which goes between the tapes as one tensor. In a small call, each tensor's handling is felt."""

    empty: Any


def _forward(recorder: "Recorder", function: Callable[..., Any], arguments: Any) -> tuple[Any, Any, Tensor]:
    result, usual = recorder.while_usual(lambda: function(*arguments))
    flat = torch.cat([each.flatten(1) for each in list_tensors(recorder.loop_result)], 1)
    return result, (flat, _Layout(map_tensors(lambda each: each[:0], recorder.loop_result))), usual


def _backward(recorder: "Recorder", solution: Any, *given: Any) -> tuple[tuple[Tensor | None, ...], Tensor]:
    flat, layout = solution
    shapes = [each.shape[1:] for each in list_tensors(layout.empty)]
    recorder.loop_result = replace_tensors(layout.empty, unpack(flat[0], 1, shapes))
    return recorder.while_usual(lambda: _compute_gradients(*given))


def _compute_gradients(
    function: Callable[..., Any], arguments: Any, incoming: Sequence[Tensor], needed: Sequence[bool]
) -> tuple[Tensor | None, ...]:
    return differentiate(lambda live: function(*live), arguments, incoming, needed)
