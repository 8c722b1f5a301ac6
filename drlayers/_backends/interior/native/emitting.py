"""Writing operations on views as the machine's instructions, in the order of loops that suits its kernels."""

import math
from collections.abc import Sequence
from functools import lru_cache

from .tape import LINE, Buffer, Instruction, Label, Loop, Shape, Tape, View, build_loops, merge_loops

Operand = View | float


class Emitter(Tape):
    def __init__(self) -> None:
        super().__init__()
        self.last_product: tuple[Instruction | Label, View, View, View] | None = None

    def view(self, operand: Operand) -> View:
        return operand if isinstance(operand, View) else self.number(operand)

    def map(self, operation: str, out: View, *operands: Operand, alpha: float = 1.0, extra: int = 0) -> View:
        views = (out, *map(self.view, operands))
        self.add(operation, _order_loops(*[(view.shape, view.strides) for view in views]), views, extra, alpha)
        return out

    def computed(self, operation: str, *operands: Operand) -> View:
        """In a new buffer, with the shape of the first view."""
        shape = next(operand.shape for operand in operands if isinstance(operand, View))
        return self.map(operation, View.new(shape), *operands)

    def copy(self, out: View, source: Operand) -> View:
        return out if out == source else self.map("COPY", out, source)

    def multiply(self, out: View, left: Operand, right: Operand) -> None:
        self.map("MULTIPLY", out, left, right)
        if (
            isinstance(left, View)
            and isinstance(right, View)
            and out.buffer not in (left.buffer, right.buffer)
            and self.steps
        ):
            self.last_product = self.steps[-1], out, left, right

    def divide(self, out: View, left: Operand, right: Operand) -> None:
        if isinstance(right, View) and 4 * math.prod(right.shape) <= math.prod(out.shape):
            self.multiply(out, left, self.computed("DIVIDE", 1.0, right))
        else:
            self.map("DIVIDE", out, left, right)

    def sum(self, out: View, values: View, dims: Sequence[int], alpha: float = 1.0) -> None:
        """`out` keeps the summed dimensions. A product that was just formed is summed from its factors instead."""
        factors = values, self.number(1)
        if self.last_product and self.last_product[0] is self.steps[-1] and self.last_product[1] == values:
            factors = self.last_product[2].expanded(values.shape), self.last_product[3]
        self.reduce("SUM_OF_PRODUCTS", out, factors, dims, alpha)

    def reduce(
        self,
        operation: str,
        out: View,
        operands: Sequence[View],
        dims: Sequence[int],
        alpha: float = 1.0,
        beta: float = 0.0,
    ) -> None:
        """The first operand has the whole shape. For a sum, a third is added, times beta."""
        shape, views = operands[0].shape, (out, *operands)
        loops, idle = build_loops(shape, views), Loop(1, (0,) * len(views))
        inner = merge_loops((loops[dim] for dim in dims), lead=1)
        if not all(loop.size for loop in inner):
            self.map("MULTIPLY", out, *((operands[2], beta) if beta else (0.0, 0.0)))
        elif len(inner) > 1:  # the kernel reduces one dimension, so take the longest first
            longest = max(dims, key=shape.__getitem__)
            partial = View.new([1 if dim == longest else size for dim, size in enumerate(shape)])
            self.reduce(operation, partial, operands, [longest])
            self.reduce(operation, out, (partial, self.number(1)), dims, alpha)
        else:
            outer = merge_loops(loop for dim, loop in enumerate(loops) if dim not in dims)
            self.add(operation, [*(outer or [idle]), *(inner or [idle])], views, 0, alpha, beta)

    def matrix_product(self, out: View, left: View, right: View, base: View, alpha: float, beta: float) -> None:
        """out = alpha·left·right + beta·base, for batches of matrices."""
        (_, rows, columns), inner, base = out.shape, left.shape[2], base.expanded(out.shape)
        direct = _estimate_tile_cost(out, right, inner)
        turned = _estimate_tile_cost(out.transposed(), left.transposed(), inner)
        if min(rows, columns, inner + 1) == 1:
            factors = left.picked(0, 1, None, 2).expanded((*out.shape, inner)), right.picked(0, None, 2, 1)
            out, base = out.picked(0, 1, 2, None), base.picked(0, 1, 2, None)
            self.reduce("SUM_OF_PRODUCTS", out, (*factors, base), [3], alpha, beta)
            return
        along_inner = left.strides[2] == right.strides[1] == 1
        if not (along_inner and rows * columns * (4 + 0.8 * -(-inner // LINE)) < min(direct, turned)):
            if turned < direct:
                out, left, right, base = (view.transposed() for view in (out, right, left, base))
            right = right if right.strides[2] == 1 else self.computed("COPY", right)
        views = out, left, right, base
        loops = list(map(Loop, out.shape, zip(*(view.strides for view in views), strict=True)))
        self.add("MATRIX_PRODUCT", loops, views, inner, alpha, beta)

    def each_matrix(self, operation: str, views: Sequence[View], extra: int = 0) -> None:
        """A kernel that takes the last two dimensions whole. The first view gives the sizes."""
        shape = views[0].shape
        batch = merge_loops(build_loops(shape[:-2], [view.picked(*range(len(view.shape) - 2)) for view in views]))
        whole = [Loop(shape[dim], tuple(view.strides[dim] for view in views)) for dim in (-2, -1)]
        self.add(operation, batch + whole, views, extra)


@lru_cache(maxsize=4096)  # the same few layouts come again and again
def _order_loops(*layouts: tuple[Shape, Shape]) -> list[Loop]:
    """For operands with these shapes and strides, the result's first."""
    views = [View(Buffer(0), 0, *layout) for layout in layouts]
    loops = merge_loops(build_loops(views[0].shape, views))
    if len(loops) > 1 and (loops[-1].size < LINE or max(loops[-1].strides) > 1):
        loops.sort(key=lambda loop: loop.size)  # no vectors can be used, so the longest loop goes inside
    return loops


def _estimate_tile_cost(out: View, right: View, inner: int) -> float:
    """About how many cycles the tiled product takes. It needs contiguous rows on the right, and prefers them in out."""
    _, rows, columns = out.shape
    one_by_one = columns % LINE if out.strides[2] == 1 else columns
    return (
        0.7 * rows * inner * -(-columns // LINE) + 3 * rows * one_by_one + 3 * inner * columns * (right.strides[2] != 1)
    )
