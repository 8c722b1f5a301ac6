"""Arrays of affine functions of the variables v.

A *map* has the shape (B, ..., width). Along its last dimension come a constant and the coefficients of the first
variables, and those of any later ones are zero. It is a tensor, or `Sparse` where it is wide and mostly zeros.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._assumptions import is_assuming
from .sparse import Pattern, Sparse

Map = Tensor | Sparse
# From this width on, keeping track of the nonzeros costs less than the zeros would, if at most that share is nonzero.
LEAST_SPARSE_WIDTH, MOST_SPARSE_SHARE = 64, 0.25


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def is_wide(width: int) -> bool:
    """A recording holds only tensors."""
    return width >= LEAST_SPARSE_WIDTH and not is_assuming()


def dense(array: Map) -> Tensor:
    return array if isinstance(array, Tensor) else array.to_dense()


def compress(given: Map) -> Map:
    """A user's array without its zeros. One that needs a gradient keeps them, as each has a derivative too."""
    if isinstance(given, Sparse) or not is_wide(given.shape[-1]) or given.requires_grad:
        return given
    places = given.ne(0).any(0).flatten().nonzero()[:, 0]
    return Sparse.of(given, places.cpu().numpy()) if _is_thin(len(places), given.shape) else given


def settle(array: Sparse) -> Map:
    """As it is, or as a tensor if it is narrow or full."""
    return array if is_wide(array.shape[-1]) and _is_thin(count_entries(array), array.shape) else array.to_dense()


def _is_thin(nonzeros: int, shape: Sequence[int]) -> bool:
    return nonzeros <= MOST_SPARSE_SHARE * math.prod(shape[1:])


def count_entries(array: Map) -> int:
    """That one problem stores."""
    return math.prod(array.shape[1:]) if isinstance(array, Tensor) else array.values.shape[1]


def zeros(shape: Sequence[int], like: Tensor) -> Map:
    if not is_wide(shape[-1]):
        return like.new_zeros(shape)
    return Sparse(like.new_zeros(shape[0], 0), Pattern(shape[1:], np.arange(0)))


def diagonal(scales: Tensor, first: int = 0) -> Map:
    """The variables from `first` on, each times its scale: (B, R, 1 + first + R), from (B, R)."""
    if not is_wide(width := 1 + first + scales.shape[1]):
        return pad(identity(scales.shape[1], scales) * scales[..., None], (1 + first, 0))
    rows = np.arange(scales.shape[1])
    return Sparse(scales, Pattern.at((len(rows), width), (rows, 1 + first + rows)))


def pad_along(array: Map, dim: int, before: int, after: int) -> Map:
    if not (before or after):
        return array
    if isinstance(array, Sparse):
        return array.pad(dim, before, after)
    return pad(array, (0, 0) * (array.ndim - 1 - dim % array.ndim) + (before, after))


def widen(rows: Map, width: int) -> Map:
    return pad_along(rows, -1, 0, width - rows.shape[-1])


def after(array: Map, dim: int, start: int = 1) -> Map:
    """The slice `start:` along a dimension."""
    return array.narrow(dim, start, array.shape[dim] - start)


def _unify(parts: Sequence[Map], shape: Sequence[int]) -> list[Sparse] | None:
    """All as `Sparse`, or None if together they are better dense."""
    if all(isinstance(part, Tensor) for part in parts) or not _is_thin(sum(map(count_entries, parts)), shape):
        return None
    return [Sparse.of(part) if isinstance(part, Tensor) else part for part in parts]


def add(*parts: Map) -> Map:
    """The sum of maps that differ only in their widths."""
    width = max(part.shape[-1] for part in parts)
    if sparse := _unify(parts, (*parts[0].shape[:-1], width)):
        return Sparse.total([part.pad(-1, 0, width - part.shape[-1]) for part in sparse])
    first, *others = (dense(widen(part, width)) for part in parts)
    return sum(others, first)


def join(parts: Sequence[Map], dim: int) -> Map:
    """Concatenate maps. Along any dimension but the last, their widths may differ."""
    shape = [max(sizes) for sizes in zip(*(part.shape for part in parts), strict=True)]
    ends = np.cumsum([part.shape[dim] for part in parts]).tolist()
    shape[dim], sideways = ends[-1], dim % len(shape) == len(shape) - 1
    if sparse := _unify(parts, shape):
        places = zip(sparse, ends, strict=True)
        placed = [part.pad(dim, end - part.shape[dim], ends[-1] - end) for part, end in places]
        return Sparse.total([part.pad(-1, 0, shape[-1] - part.shape[-1]) for part in placed])
    tensors = [dense(part if sideways else widen(part, shape[-1])) for part in parts]
    return tensors[0] if len(tensors) == 1 else torch.cat(tensors, dim)


def read_constants(rows: Map) -> Tensor:
    return dense(rows.narrow(-1, 0, 1))[..., 0]


def with_constants(rows: Map, constants: Tensor) -> Map:
    return join([constants[..., None], after(rows, -1)], -1)


def by_column(factors: Tensor, rows: Map) -> Tensor:
    """A factor for each column, (B, at least the width), in the shape that multiplies this map."""
    return factors[:, : rows.shape[-1]].view(len(factors), *[1] * (rows.ndim - 2), rows.shape[-1])


def evaluate(rows: Map, variables: Tensor) -> Tensor:
    """At variables (B, n), to the shape (B, ...)."""
    return dense((rows * by_column(pad(variables, (1, 0), value=1.0), rows)).sum(-1))


def evaluate_each(rows: Map, variables: Tensor) -> Tensor:
    """At several values of the variables, (B, count, n), to the shape (B, count, ...)."""
    points, shape = pad(variables, (1, 0), value=1.0), (*variables.shape[:2], *rows.shape[1:-1])
    if isinstance(flat := rows.flatten(1, -2), Tensor):
        return (points @ flat.mT).view(shape)
    targets, columns = (torch.as_tensor(each, device=points.device) for each in flat.pattern.coordinates)
    products = points.index_select(2, columns) * flat.values[:, None]
    return products.new_zeros(*shape[:2], flat.shape[1]).index_add(2, targets, products).view(shape)


def largest_coefficients(rows: Map) -> Tensor:
    """Of each function, in absolute value, (B, ...)."""
    return dense(after(widen(rows, max(2, rows.shape[-1])), -1).detach().abs().amax(-1))


def insert_variables(rows: Map, first: int, count: int) -> Map:
    """The same functions, once that many variables have been put before the one at `first`."""
    if rows.shape[-1] <= 1 + first:
        return rows
    gap = zeros((*rows.shape[:-1], count), rows if isinstance(rows, Tensor) else rows.values)
    return join([rows.narrow(-1, 0, 1 + first), gap, after(rows, -1, 1 + first)], -1)


class Bounds(NamedTuple):
    """The functions constant + scale·v of consecutive variables, one for each."""

    first: int
    constants: Tensor  # (B, R)
    scales: Tensor  # (B, R)

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.scales.shape, 1 + self.first + self.scales.shape[1]

    def to_map(self) -> Map:
        return with_constants(diagonal(self.scales, self.first), self.constants)
