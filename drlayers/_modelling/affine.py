"""cvxpy's affine atoms, on arrays."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine import add_expr, binary_operators, concatenate, diag, hstack, index, promote, vstack, wraps
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.unary_operators import NegExpression
from scipy import sparse

from .features import Check
from .language import quote
from .symbols import NotAffine, Symbols
from .table import Array, list_lines

# Each entry of these is an entry of an argument, or zero.
_SELECTIONS = (
    *(cp.reshape, cp.transpose, cp.upper_tri, cp.broadcast_to, cp.real, cp.conj, promote.Promote, wraps.Wrap),
    *(index.index, index.special_index, hstack.Hstack, vstack.Vstack, concatenate.Concatenate),
    *(diag.diag_vec, diag.diag_mat),
)
_SUMS = add_expr.AddExpression, NegExpression, Sum, Trace, cp.cumsum
AFFINE_ATOMS = *_SELECTIONS, *_SUMS, binary_operators.BinaryOperator, cp.kron, cp.conv, cp.convolve


def apply_affine(node: Any, parts: list[Array], symbols: Symbols) -> Array:
    return _apply(node, parts, symbols).reshape(node.shape)


def _apply(node: Any, parts: list[Array], symbols: Symbols) -> Array:
    first, last = parts[0], parts[-1]
    match node:
        case add_expr.AddExpression():
            return Array.total(parts)
        case NegExpression():
            return -first
        case Sum():
            return first.lines(node.axis).sum_last()
        case Trace():
            return first.pick(first.places.diagonal(axis1=-2, axis2=-1)).sum_last()
        case cp.cumsum():
            lines = first.lines(node.axis)
            triangle = Array.constant(sparse.coo_array(np.tri(lines.shape[1]).T))
            return restore_axis(symbols.matmul(lines, triangle), node)
        case cp.multiply():
            return symbols.times(first, last)
        case binary_operators.MulExpression():
            right = last.reshape((last.size, 1)) if len(last.shape) < 2 else last
            return symbols.matmul(first.reshape((1, first.size)) if len(first.shape) < 2 else first, right)
        case binary_operators.DivExpression():
            if not last.is_known():
                raise NotAffine
            check = Check(lambda each: each.isfinite(), f"{quote(node)} divides by zero")
            return symbols.times(first, symbols.compute(lambda each: 1 / each, last, check))
        case cp.kron():
            places = np.kron(first.places, last.places * 0 + 1), np.kron(first.places * 0 + 1, last.places)
            return symbols.times(first.pick(places[0]), last.pick(places[1]))
        case cp.conv() | cp.convolve():
            lags = np.arange(node.size)[:, None] - np.arange(first.size)
            shifted = last.pick(np.where((lags >= 0) & (lags < last.size), lags, -1))
            return symbols.matmul(shifted, first.reshape((first.size, 1)))
    return _select(node, parts)


def restore_axis(lines: Array, node: Any) -> Array:
    """The inverse of `lines`, for an atom that keeps its argument's size."""
    return lines.pick(np.argsort(list_lines(node.args[0].shape, node.axis), None).reshape(node.shape))


def _select(node: Any, parts: list[Array]) -> Array:
    """The atom itself shows where each entry goes, when it is given their numbers."""
    whole = Array.join([each.reshape((each.size,)) for each in parts]) if parts[1:] else parts[0]
    starts = np.cumsum([1, *(each.size for each in parts)])
    found = node.numeric([(start + each.places).astype(float) for each, start in zip(parts, starts, strict=False)])
    return whole.pick(np.asarray(found.toarray() if sparse.issparse(found) else found).astype(np.int64) - 1)
