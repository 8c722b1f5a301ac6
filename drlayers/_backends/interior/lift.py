"""A linear map from θ to many small vectors, such as each term's own variables or each inequality's value.

Where the program declares that each of those vectors sees few variables, the work follows their number.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._problem.program.maps import Bounds, Map, dense
from ..._problem.program.sparse import Pattern, Places, Sparse
from .streams import cached_on_device


@cached_on_device
def _list_seen(seen: Pattern, device: torch.device) -> Tensor:
    return torch.as_tensor(seen.coordinates[2], device=device)


@cached_on_device
def _list_meetings(seen: Pattern, stored: int, device: torch.device) -> Tensor:
    """Where the variables of one vector meet in θ's matrix, which is stored with so many columns: see `arrow`."""
    rows = seen.coordinates[2].reshape(seen.shape[:2])
    columns = np.maximum(rows - (seen.shape[2] - stored), 0)
    return torch.as_tensor((rows[:, :, None] * stored + columns[:, None]).ravel(), device=device)


def _mark(columns: Places, size: int) -> Pattern:
    return Pattern((*columns.shape, size), size * np.arange(columns.size) + columns.ravel())


def _add_up(products: Tensor, dim: int) -> Tensor:
    return products.squeeze(dim) if products.shape[dim] == 1 else products.sum(dim)


class Lift(NamedTuple):
    matrix: Tensor  # (B, T, own, W): T vectors of `own` entries, each from the W variables that it sees
    seen: Pattern | None  # which those are, in (T, W, size of θ), or None if each sees all

    @staticmethod
    def of(rows: Map) -> "Lift":
        """From coefficients (B, T, own, size of θ)."""
        if isinstance(rows, Sparse):
            (_, count, own, size), (vectors, entries, variables) = rows.shape, rows.pattern.coordinates
            pairs, slots = np.unique(vectors * size + variables, return_inverse=True)
            ranks = np.arange(len(pairs)) - np.searchsorted(pairs, pairs // size * size)
            if (width := ranks.max(initial=0) + 1) ** 2 <= own * size:
                columns = np.zeros((count, width), dtype=np.int64)
                columns[pairs // size, ranks] = pairs % size
                packed = Sparse(rows.values, Pattern.at((count, own, width), (vectors, entries, ranks[slots])))
                return Lift(packed.to_dense(), _mark(columns, size))
        return Lift(dense(rows).contiguous(), None)

    @staticmethod
    def of_bounds(groups: Sequence[Bounds], size: int) -> "Lift":
        columns = np.concatenate([each.first + np.arange(each.shape[1]) for each in groups])
        return Lift(torch.cat([each.scales for each in groups], 1)[..., None, None], _mark(columns[:, None], size))

    def with_shared_variable(self) -> "Lift":
        """With one more variable in θ, which each vector gets as its last entry."""
        _, _, own, width = self.matrix.shape
        matrix = pad(self.matrix, (0, 1, 0, 1)) + pad(self.matrix.new_ones(1, 1), (width, 0, own, 0))
        if not self.seen:
            return Lift(matrix, None)
        columns = np.pad(self.seen.coordinates[2].reshape(-1, width), ((0, 0), (0, 1)), constant_values=self.size)
        return Lift(matrix, _mark(columns, self.size + 1))

    @property
    def size(self) -> int:
        """Of θ."""
        return self.seen.shape[2] if self.seen else self.matrix.shape[3]

    def _is_scalar(self) -> bool:
        """As for bounds. In a small problem, each operation that this saves is felt."""
        return self.matrix.shape[2:] == (1, 1)

    def apply(self, change: Tensor) -> Tensor:
        """From θ, (B, size, 1), to (B, T·own, 1)."""
        if not self.seen:
            return self.matrix.flatten(1, 2).bmm(change)
        own = change.index_select(1, _list_seen(self.seen, change.device))
        if self._is_scalar():
            return self.matrix[..., 0] * own
        return _add_up(self.matrix * own.view(*self.matrix.shape[:2], 1, -1), 3).view(len(change), -1, 1)

    def add_transposed(self, gradient: Tensor, vectors: Tensor) -> Tensor:
        """A gradient in θ, plus the one that gradients in the vectors give."""
        if not self.seen:
            return gradient.baddbmm(self.matrix.flatten(1, 2).mT, vectors.reshape(len(gradient), -1, 1))
        if self._is_scalar():
            own = self.matrix[..., 0] * vectors
        else:
            own = _add_up(self.matrix * vectors.reshape(*self.matrix.shape[:3], 1), 2).view(len(gradient), -1, 1)
        return gradient.index_add(1, _list_seen(self.seen, own.device), own)

    def transpose_each(self, vectors: Tensor) -> Tensor:
        """From gradients in the vectors, (B, T, own, any), to as many in θ."""
        if not self.seen:
            return self.matrix.flatten(1, 2).mT.bmm(vectors.flatten(1, 2))
        own = _add_up(self.matrix[..., None] * vectors[:, :, :, None], 2).flatten(1, 2)
        return own.new_zeros(len(own), self.size, own.shape[2]).index_add(1, _list_seen(self.seen, own.device), own)

    def add_curvature(self, matrix: Tensor, weighted: Tensor) -> None:
        """`weighted` is this map's matrix, with each vector's part multiplied by its curvature."""
        if not self.seen:
            matrix.baddbmm_(self.matrix.flatten(1, 2).mT, weighted.flatten(1, 2))
        else:
            own = _add_up(self.matrix[..., None] * weighted[:, :, :, None], 2).flatten(1)
            matrix.view(len(matrix), -1).index_add_(1, _list_meetings(self.seen, matrix.shape[2], own.device), own)
