"""cvxpy's piecewise affine atoms, each as maxima along the last axis of an array."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.pnorm import Pnorm

from .affine import restore_axis
from .table import Array

Maximum = Callable[[Array], Array]
# `sum_largest` is a maximum over subsets. Past this many, cvxpy's own form with a threshold is smaller.
MOST_SUBSETS = 4096


def take_absolute(part: Array, argument: Any, maximum: Maximum) -> Array:
    """An argument with a sign may hold maxima of its own, which must not be negated."""
    if argument.is_nonneg() or argument.is_nonpos():
        return part if argument.is_nonneg() else -part
    return maximum(Array.options(part, -part))


def apply_piecewise(node: Any, parts: list[Array], maximum: Maximum, most_subsets: int) -> Array | None:
    """None for an atom of another kind."""
    first = parts[0]
    match node:
        case cp.maximum():
            return maximum(Array.options(*parts))
        case cp.minimum():
            return -maximum(-Array.options(*parts))
        case cp.max():
            return maximum(first.lines(node.axis))
        case cp.min():
            return -maximum(-first.lines(node.axis))
        case cp.abs():
            return take_absolute(first, node.args[0], maximum)
        case Pnorm() if node.p > 1 and first.size == node.size:
            return take_absolute(first, node.args[0], maximum)
        case cp.norm1():
            return take_absolute(first, node.args[0], maximum).lines(node.axis).sum_last()
        case cp.norm_inf():
            options = take_absolute(first.lines(node.axis), node.args[0], lambda both: both)
            return maximum(options.reshape((node.size, options.size // node.size)))
        case cp.cummax():
            lines = first.lines(node.axis)
            earlier = np.minimum.outer(*[np.arange(lines.shape[1])] * 2)
            return restore_axis(maximum(lines.pick(lines.places[:, earlier])), node)
        case cp.sum_largest():
            lines = first.lines(node.axis)
            return _weigh_by_rank(lines, (node.k - np.arange(lines.shape[1])).clip(0, 1), maximum, most_subsets)
        case cp.dotsort() if not node.args[1].parameters():
            weights = np.pad(np.ravel(node.args[1].value), (0, first.size - node.args[1].size))
            return _weigh_by_rank(first.lines(None), np.sort(weights)[::-1], maximum, most_subsets)
    return None


def _weigh_by_rank(lines: Array, weights: np.ndarray, maximum: Maximum, most_subsets: int) -> Array | None:
    """With falling weights on the entries from the largest down, that is a sum of sums of the largest."""
    width, drops = len(weights), weights - np.append(weights[1:], 0)
    counts = (np.flatnonzero(drops) + 1).tolist() or [width]
    if max(math.comb(width, count) for count in counts) > most_subsets:
        return None
    parts = []
    for count in counts:
        sums = lines.pick(lines.places[:, list(itertools.combinations(range(width), count))]).sum_last()
        parts.append((maximum(sums) if count < width else sums.sum_last()).scale(drops[count - 1]))
    return Array.total(parts)
