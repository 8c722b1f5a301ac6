"""A layer's call as one opaque operation on tensors, for `torch.func` and forward-mode AD.

A solve branches on its data, so no transform can see into it. The operation runs the ordinary call on plain tensors. A
`vmap` becomes one more batch dimension, and derivatives come from ordinary backward passes through a second solve.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import torch
from torch import Tensor

from ..._backends.guards import hide_from_compiler, own_autograd


@dataclass(frozen=True)
class Operation:
    """A function of tensors whose leading dimensions broadcast to a batch of independent problems."""

    run: Callable[[Sequence[Tensor]], Sequence[Tensor]]
    ranks: Sequence[int]  # how many of each input's last dimensions lie within one problem
    smooth: int  # how many of the first outputs are differentiable. The last of those has the batch's own shape.

    def graph(self, inputs: Sequence[Tensor], needed: Sequence[bool]) -> tuple[list[Tensor], Sequence[Tensor]]:
        """The inputs that need a gradient as new leaves, and the outputs in an ordinary graph from them."""
        with own_autograd():
            inputs = [each.clone() if each.is_inference() else each for each in inputs]
            leaves = [each.detach().requires_grad_(need) for each, need in zip(inputs, needed, strict=True)]
            wanted = [leaf for leaf in leaves if leaf.requires_grad]
            nothing = sum(leaf.flatten()[:0].sum() for leaf in wanted)  # for inputs that the outputs ignore
            return wanted, [output + torch.as_tensor(nothing).to(output) for output in self.run(leaves)[: self.smooth]]

    def fold(self, inputs: Sequence[Tensor], dims: Sequence[int | None]) -> list[Tensor]:
        """With each mapped dimension in front of the whole batch."""
        owns = [each.ndim - rank - (dim is not None) for each, rank, dim in zip(inputs, self.ranks, dims, strict=True)]
        return [
            each if dim is None else each.movedim(dim, 0)[(slice(None), *[None] * (max(owns) - own))]
            for each, dim, own in zip(inputs, dims, owns, strict=True)
        ]


def pull_back(leaves: list[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]) -> Sequence[Tensor]:
    with own_autograd():
        pairs = zip(outputs, cotangents, strict=True)
        total = torch.stack([(output * cotangent.detach().clone()).sum() for output, cotangent in pairs]).sum()
        return torch.autograd.grad(total, leaves, retain_graph=True, materialize_grads=True)


class Solve(torch.autograd.Function):
    @staticmethod
    def forward(operation: Operation, *inputs: Tensor) -> tuple[Tensor, ...]:
        return tuple(each.clone() for each in operation.run([each.detach() for each in inputs]))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.operation, *tensors = inputs
        ctx.forms = [(each.shape, each.dtype) for each in output]
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)
        ctx.mark_non_differentiable(*output[ctx.operation.smooth :])
        ctx.set_materialize_grads(False)

    @staticmethod
    def vmap(info: Any, dims: Any, operation: Operation, *inputs: Tensor) -> tuple[tuple[Tensor, ...], int]:
        return Solve.apply(operation, *operation.fold(inputs, dims[1:])), 0

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor | None) -> tuple[Tensor | None, ...]:
        needed, inputs = ctx.needs_input_grad[1:], ctx.saved_tensors
        cotangents = [
            (inputs[0].new_zeros(shape, dtype=dtype) if each is None else each)[None]
            for each, (shape, dtype) in zip(incoming[: ctx.operation.smooth], ctx.forms, strict=False)
        ]
        found = iter(PullBack.apply(ctx.operation, needed, *inputs, *cotangents))
        return None, *(next(found)[0] if need else None for need in needed)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        """A problem has few outputs, so one backward pass for each gives every problem's whole Jacobian."""
        operation, needed = ctx.operation, tuple(each is not None for each in tangents)
        forms = ctx.forms[: operation.smooth]
        batch = forms[-1][0]
        inputs = [
            each.expand((*batch, *each.shape[each.ndim - rank :])) if need else each
            for each, rank, need in zip(ctx.saved_tensors, operation.ranks, needed, strict=True)
        ]
        widths = [shape[len(batch) :].numel() for shape, _ in forms]
        units = torch.eye(sum(widths), dtype=forms[0][1], device=inputs[0].device).split(widths, 1)
        cotangents = [
            unit.reshape(len(unit), *[1] * len(batch), *shape[len(batch) :]).expand(-1, *shape)
            for unit, (shape, _) in zip(units, forms, strict=True)
        ]
        pairs = zip(
            PullBack.apply(operation, needed, *inputs, *cotangents), (t for t in tangents if t is not None), strict=True
        )
        changes = torch.stack(
            [(rows * tangent)[..., None].flatten(1 + len(batch)).sum(-1).to(units[0]) for rows, tangent in pairs]
        )
        parts = changes.sum(0).movedim(0, -1).split(widths, -1)
        found = [part.reshape(shape) for part, (shape, _) in zip(parts, forms, strict=True)]
        return *found, *[None] * (len(ctx.forms) - len(found))


class PullBack(torch.autograd.Function):
    """The gradients (V, ...) of the needed inputs, for V cotangents of each differentiable output."""

    @staticmethod
    @hide_from_compiler
    def forward(operation: Operation, needed: tuple[bool, ...], *tensors: Tensor) -> tuple[Tensor, ...]:
        leaves, outputs = operation.graph(tensors[: len(needed)], needed)
        rows = [pull_back(leaves, outputs, cotangents) for cotangents in zip(*tensors[len(needed) :], strict=True)]
        return tuple(map(torch.stack, zip(*rows, strict=True)))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(
        info: Any, dims: Any, operation: Operation, needed: tuple[bool, ...], *tensors: Tensor
    ) -> tuple[tuple[Tensor, ...], int]:
        def in_front(tensor: Tensor, dim: int | None) -> Tensor:
            return tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)

        count, dims = len(needed), dims[2:]
        cotangents = list(map(in_front, tensors[count:], dims[count:]))
        if all(dim is None for dim in dims[:count]):  # the same problems, so one solve serves every cotangent
            found = PullBack.apply(operation, needed, *tensors[:count], *(each.flatten(0, 1) for each in cotangents))
            return tuple(each.unflatten(0, (info.batch_size, -1)) for each in found), 0
        # A shared input needs a gradient of its own for each slice.
        inputs = list(map(in_front, tensors[:count], dims[:count]))
        folded = operation.fold(inputs, [0] * count)
        found = PullBack.apply(operation, needed, *folded, *(each.transpose(0, 1) for each in cotangents))
        shapes = (each.shape for each, need in zip(inputs, needed, strict=True) if need)
        return tuple(each.reshape(len(each), *shape) for each, shape in zip(found, shapes, strict=True)), 1

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> NoReturn:
        raise NotImplementedError(
            "drlayers does not support second derivatives, such as a double backward or a Hessian."
        )

    jvp = backward
