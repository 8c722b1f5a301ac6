"""Each of torch's operations that the solver uses, in the machine's instructions.

A rule takes the emitter, the result's view, and the operation's own arguments with views for tensors. Booleans and
integers are held as doubles. An operation in place has the rule of its plain form.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from .emitting import Emitter, Operand
from .tape import View


class UnknownOperation(Exception):
    """The solve must take the tensor path."""


def _plain(operation: str) -> Callable[..., object]:
    return lambda tape, out, *operands: tape.map(operation, out, *operands)


def _swapped(operation: str) -> Callable[..., object]:
    return lambda tape, out, left, right: tape.map(operation, out, right, left)


def _scaled(operation: str) -> Callable[..., object]:
    return lambda tape, out, *operands, value=1: tape.map(operation, out, *operands, alpha=value)


def _power(tape: Emitter, out: View, base: View, exponent: float) -> None:
    if exponent != 2:
        raise UnknownOperation(f"a power of {exponent}")
    tape.multiply(out, base, base)


def _finite(tape: Emitter, out: View, values: View, *replacements: float) -> None:
    if replacements != (0, 0, 0):
        raise UnknownOperation("nan_to_num with other numbers than zero")
    tape.map("FINITE", out, values)


def _reduced(out: View, values: View, dims: Sequence[int] | None, keepdim: bool) -> tuple[View, list[int]]:
    """The result with the reduced dimensions kept, and those dimensions."""
    count = len(values.shape)
    dims = [dim % count for dim in dims or range(count)]
    others = iter(range(count))
    return out if keepdim else out.picked(*(None if dim in dims else next(others) for dim in range(count))), dims


def _sum(tape: Emitter, out: View, values: View, dims: Any = None, keepdim: bool = False, mean: bool = False) -> None:
    out, dims = _reduced(out, values, dims, keepdim)
    tape.sum(out, values, dims, 1 / math.prod(values.shape[dim] for dim in dims) if mean else 1)


def _extreme(operation: str, tape: Emitter, out: View, values: View, dims: Any = None, keepdim: bool = False) -> None:
    out, dims = _reduced(out, values, dims, keepdim)
    tape.reduce(operation, out, [values], dims)


def _norm(tape: Emitter, out: View, values: View, order: float = 2, dims: Any = None, keepdim: bool = False) -> None:
    if order == 2:
        kept, dims = _reduced(out, values, dims, keepdim)
        tape.reduce("SUM_OF_PRODUCTS", kept, [values, values], dims)
        tape.map("ROOT", out, out)
    elif order in (1, math.inf):
        (_sum if order == 1 else partial(_extreme, "LARGEST"))(
            tape, out, tape.computed("ABSOLUTE", values), dims, keepdim
        )
    else:
        raise UnknownOperation(f"a norm of order {order}")


def _cat(tape: Emitter, out: View, parts: Sequence[View], dim: int = 0) -> None:
    start = 0
    for part in parts:
        tape.copy(out.narrowed(dim, start, part.shape[dim]), part)
        start += part.shape[dim]


def _repeat(tape: Emitter, out: View, values: View, counts: Sequence[int]) -> None:
    values = values.expanded((*(1,) * (len(counts) - len(values.shape)), *values.shape))
    shape = tuple(size for pair in zip(counts, values.shape, strict=True) for size in pair)
    strides = tuple(
        step for size, stride in zip(values.shape, out.strides, strict=True) for step in (size * stride, stride)
    )
    each = values.picked(*(pick for dim in range(len(counts)) for pick in (None, dim)))
    tape.copy(out._replace(shape=shape, strides=strides), each)


def _pad(tape: Emitter, out: View, values: View, margins: Sequence[int], value: float = 0.0) -> None:
    if min(margins) < 0:
        raise UnknownOperation("a negative pad")
    inside = tape.copy(out, value)
    for back, margin in enumerate(margins[::2], 1):
        inside = inside.narrowed(-back, margin, values.shape[-back])
    tape.copy(inside, values)


def _unsliced(tape: Emitter, out: View, values: View, _: Any, dim: int, start: int, end: int, step: int) -> None:
    first, _, _ = slice(start, end, step).indices(out.shape[dim])
    tape.copy(tape.copy(out, 0.0).narrowed(dim, first, values.shape[dim], step), values)


def _unselected(tape: Emitter, out: View, values: View, _: Any, dim: int, index: int) -> None:
    dim %= len(out.shape)
    part = tape.copy(out, 0.0).narrowed(dim, index % out.shape[dim], 1)
    tape.copy(part.picked(*(other for other in range(len(out.shape)) if other != dim)), values)


def _along(index: View, dim: int, like: View) -> View:
    return index.picked(*(0 if other == dim % len(like.shape) else None for other in range(len(like.shape))))


def _index_select(tape: Emitter, out: View, values: View, dim: int, index: View) -> None:
    tape.map("GATHER", out, values.narrowed(dim, 0, 1), _along(index, dim, out), extra=values.strides[dim])


def _scatter_add(tape: Emitter, out: View, base: View, dim: int, index: View, values: View) -> None:
    first = tape.copy(out, base).narrowed(dim, 0, 1).expanded(values.shape)
    tape.map("SCATTER", first, values, index, extra=out.strides[dim])


def _index_add(tape: Emitter, out: View, base: View, dim: int, index: View, values: View) -> None:
    _scatter_add(tape, out, base, dim, _along(index, dim, out), values)


def _baddbmm(tape: Emitter, out: View, base: View, left: View, right: View, beta: float = 1, alpha: float = 1) -> None:
    tape.matrix_product(out, left, right, base, alpha, beta)


def _cholesky(tape: Emitter, out: tuple[View, View], matrix: View) -> None:
    root, failed = out
    if root.shape[-1] > 1 and root.strides[-2] != 1:
        raise UnknownOperation("a Cholesky factor by rows")
    tape.each_matrix("CHOLESKY", [tape.copy(root, matrix), failed.picked(*range(len(failed.shape)), None, None)])


def _solve_triangular(tape: Emitter, out: View, triangle: View, rhs: View, upper: bool) -> None:
    by_rows = tape.copy(out if out.shape[-1] == 1 else View.new(out.shape), rhs)
    tape.each_matrix("SUBSTITUTE", [by_rows, triangle], upper)
    tape.copy(out, by_rows)


def _eigh(tape: Emitter, out: tuple[View, View], matrix: View, triangle: str = "L", with_axes: bool = True) -> None:
    values, axes = out
    work, rows = View.new((1, 2 * matrix.shape[-1])), View.new(matrix.shape)
    given = tape.computed("COPY", matrix if triangle == "L" else matrix.transposed())
    tape.each_matrix("EIGEN", [values.picked(*range(len(values.shape)), None), given, work, rows], with_axes)
    if with_axes:
        tape.copy(axes, rows.transposed())


def _copy(tape: Emitter, out: View, _: View, source: Operand, non_blocking: bool = False) -> None:
    tape.copy(out, source)


RULES: dict[str, Callable[..., object]] = {
    "clone": lambda tape, out, values, memory_format=None: tape.copy(out, values),
    "copy": _copy,
    "fill": _copy,
    "add": lambda tape, out, left, right, alpha=1: tape.map("ADD", out, left, right, alpha=alpha),
    "sub": lambda tape, out, left, right, alpha=1: tape.map("ADD", out, left, right, alpha=-alpha),
    "rsub": lambda tape, out, left, right, alpha=1: tape.map("ADD", out, right, left, alpha=-alpha),
    "mul": Emitter.multiply,
    "div": Emitter.divide,
    "neg": lambda tape, out, values: tape.multiply(out, values, -1.0),
    "reciprocal": lambda tape, out, values: tape.divide(out, 1.0, values),
    "addcmul": _scaled("ADD_PRODUCT"),
    "addcdiv": _scaled("ADD_QUOTIENT"),
    "lerp": _plain("INTERPOLATE"),
    "pow": _power,
    "sqrt": _plain("ROOT"),
    "rsqrt": lambda tape, out, values: tape.divide(out, 1.0, tape.computed("ROOT", values)),
    "abs": _plain("ABSOLUTE"),
    "nan_to_num": _finite,
    "relu": lambda tape, out, values: tape.map("MAXIMUM", out, values, 0.0),
    **dict.fromkeys(("maximum", "clamp_min", "bitwise_or"), _plain("MAXIMUM")),
    **dict.fromkeys(("minimum", "clamp_max", "bitwise_and"), _plain("MINIMUM")),
    "bitwise_not": lambda tape, out, values: tape.map("EQUAL", out, values, 0.0),
    "lt": _plain("LESS"),
    "le": _plain("LESS_OR_EQUAL"),
    "gt": _swapped("LESS"),
    "ge": _swapped("LESS_OR_EQUAL"),
    "eq": _plain("EQUAL"),
    "where": _plain("WHERE"),
    "masked_fill": lambda tape, out, values, mask, value: tape.map("WHERE", out, mask, value, values),
    "sum": _sum,
    "mean": partial(_sum, mean=True),
    "amax": partial(_extreme, "LARGEST"),
    "amin": partial(_extreme, "SMALLEST"),
    "linalg_vector_norm": _norm,
    "cat": _cat,
    "repeat": _repeat,
    "constant_pad_nd": _pad,
    "slice_backward": _unsliced,
    "select_backward": _unselected,
    "index_select": _index_select,
    "index_add": _index_add,
    "scatter_add": _scatter_add,
    "bmm": lambda tape, out, left, right: tape.matrix_product(out, left, right, tape.number(0), 1, 0),
    "baddbmm": _baddbmm,
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
    "_linalg_eigh": _eigh,
}
