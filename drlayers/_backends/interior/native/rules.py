"""Each of torch's operations that the solver uses, in the machine's instructions.

A rule takes the emitter, the result's view, and the operation's own arguments with views for tensors. Booleans and
integers are held as doubles. An operation in place has the rule of its plain form.
"""

import math
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch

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
    if exponent not in (1, 2, 3, 4):
        raise UnknownOperation(f"a power of {exponent}")
    if exponent == 1:
        tape.copy(out, base)
    else:
        tape.multiply(out, base, base)
    for _ in range(int(exponent) - 2):
        tape.multiply(out, out, base)


def _unequal(tape: Emitter, out: View, left: View, right: Operand) -> None:
    tape.map("EQUAL", out, tape.map("EQUAL", View.new(out.shape), left, right), 0.0)


def _finite(tape: Emitter, out: View, values: View, nan: Any = None, above: Any = None, below: Any = None) -> None:
    if (nan, above, below) == (0, 0, 0):
        tape.map("FINITE", out, values)
        return
    found = tape.computed("WHERE", tape.computed("EQUAL", values, values), values, nan or 0.0)
    for sign, given in ((1, above), (-1, below)):
        number = sign * sys.float_info.max if given is None else given
        found = tape.computed("WHERE", tape.computed("EQUAL", values, sign * math.inf), number, found)
    tape.copy(out, found)


def _clamp(tape: Emitter, out: View, values: View, low: Operand | None = None, high: Operand | None = None) -> None:
    tape.map("MAXIMUM", out, values, -math.inf if low is None else low)
    tape.map("MINIMUM", out, out, math.inf if high is None else high)


def _sign(tape: Emitter, out: View, values: View) -> None:
    tape.map("ADD", out, tape.computed("LESS", 0.0, values), tape.computed("LESS", values, 0.0), alpha=-1)


def _converted(tape: Emitter, out: View, values: View, dtype: Any = None, **_: Any) -> None:
    """The package converts to an integer only what is whole already."""
    if dtype not in (None, torch.float64, torch.int64):
        raise UnknownOperation(f"a conversion to {dtype}")
    tape.copy(out, values)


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


def _quantifier(
    operation: str, tape: Emitter, out: View, values: View, dims: Any = None, keepdim: bool = False
) -> None:
    """`any` or `all`."""
    if not math.prod(values.shape):
        tape.copy(out, float(operation == "SMALLEST"))
    else:
        _unequal(tape, truths := View.new(values.shape), values, 0.0)
        _extreme(operation, tape, out, truths, [dims] if isinstance(dims, int) else dims, keepdim)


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


def _stack(tape: Emitter, out: View, parts: Sequence[View], dim: int = 0) -> None:
    dims: list[int | None] = [*range(len(parts[0].shape))]
    dims.insert(dim % len(out.shape), None)
    _cat(tape, out, [part.picked(*dims) for part in parts], dim)


def _repeat(tape: Emitter, out: View, values: View, counts: Sequence[int]) -> None:
    values = values.expanded((*(1,) * (len(counts) - len(values.shape)), *values.shape))
    shape = tuple(size for pair in zip(counts, values.shape, strict=True) for size in pair)
    strides = tuple(
        step for size, stride in zip(values.shape, out.strides, strict=True) for step in (size * stride, stride)
    )
    each = values.picked(*(pick for dim in range(len(counts)) for pick in (None, dim)))
    tape.copy(out._replace(shape=shape, strides=strides), each)


def _pad(tape: Emitter, out: View, values: View, margins: Sequence[int], value: float = 0.0) -> None:
    """A negative margin cuts."""
    inside = tape.copy(out, value)
    for back, (before, after) in enumerate(zip(margins[::2], margins[1::2], strict=True), 1):
        length = values.shape[-back] + min(before, 0) + min(after, 0)
        inside, values = inside.narrowed(-back, max(before, 0), length), values.narrowed(-back, max(-before, 0), length)
    tape.copy(inside, values)


def _unsliced(tape: Emitter, out: View, values: View, _: Any, dim: int, start: int, end: int, step: int) -> None:
    first, _, _ = slice(start, end, step).indices(out.shape[dim])
    tape.copy(tape.copy(out, 0.0).narrowed(dim, first, values.shape[dim], step), values)


def _unselected(tape: Emitter, out: View, values: View, _: Any, dim: int, index: int) -> None:
    dim %= len(out.shape)
    part = tape.copy(out, 0.0).narrowed(dim, index % out.shape[dim], 1)
    tape.copy(part.picked(*(other for other in range(len(out.shape)) if other != dim)), values)


def _on_diagonal(tape: Emitter, out: View, values: View, offset: int = 0, *dims: int) -> None:
    if offset or sorted(dim % len(out.shape) for dim in dims or (-2, -1)) != [len(out.shape) - 2, len(out.shape) - 1]:
        raise UnknownOperation("a diagonal of other dimensions than the last two")
    tape.copy(
        tape.copy(out, 0.0)._replace(shape=values.shape, strides=(*out.strides[:-2], sum(out.strides[-2:]))), values
    )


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


def _product(tape: Emitter, out: View, left: View, right: View) -> None:
    out, left, right = (view if len(view.shape) == 3 else view.picked(None, 0, 1) for view in (out, left, right))
    tape.matrix_product(out, left, right, tape.number(0), 1, 0)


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
    "log": _plain("LOGARITHM"),
    "abs": _plain("ABSOLUTE"),
    "nan_to_num": _finite,
    "relu": lambda tape, out, values: tape.map("MAXIMUM", out, values, 0.0),
    **dict.fromkeys(("maximum", "clamp_min", "bitwise_or", "logical_or"), _plain("MAXIMUM")),
    **dict.fromkeys(("minimum", "clamp_max", "bitwise_and", "logical_and"), _plain("MINIMUM")),
    "bitwise_not": lambda tape, out, values: tape.map("EQUAL", out, values, 0.0),
    "lt": _plain("LESS"),
    "le": _plain("LESS_OR_EQUAL"),
    "gt": _swapped("LESS"),
    "ge": _swapped("LESS_OR_EQUAL"),
    "eq": _plain("EQUAL"),
    "ne": _unequal,
    "isnan": lambda tape, out, values: _unequal(tape, out, values, values),
    "isinf": lambda tape, out, values: tape.map("EQUAL", out, tape.computed("ABSOLUTE", values), math.inf),
    "any": partial(_quantifier, "LARGEST"),
    "all": partial(_quantifier, "SMALLEST"),
    "clamp": _clamp,
    **dict.fromkeys(("sgn", "sign"), _sign),
    "threshold_backward": lambda tape, out, given, values, limit: tape.map(
        "WHERE", out, tape.computed("LESS_OR_EQUAL", values, limit), 0.0, given
    ),
    "_to_copy": _converted,
    "stack": _stack,
    "diag_embed": _on_diagonal,
    "diagonal_backward": lambda tape, out, values, _, *place: _on_diagonal(tape, out, values, *place),
    "zero": lambda tape, out, _: tape.copy(out, 0.0),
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
    **dict.fromkeys(("mm", "bmm"), _product),
    "baddbmm": _baddbmm,
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
    "_linalg_eigh": _eigh,
}
