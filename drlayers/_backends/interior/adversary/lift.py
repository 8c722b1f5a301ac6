"""The linear map from θ to each term's own variables."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._problem.program.maps import Map, dense
from ...._problem.program.sparse import Pattern, Sparse
from ..streams import cached_on_device


@cached_on_device
def _list_places(seen: Pattern, device: torch.device) -> tuple[Tensor, Tensor]:
    """The variables that the terms see, and the places in θ's matrix at which those of a term meet."""
    columns = torch.as_tensor(seen.coordinates[2], device=device).view(seen.shape[:2])
    return columns.flatten(), (columns[:, :, None] * seen.shape[2] + columns[:, None]).flatten()


class Lift(NamedTuple):
    matrix: Tensor  # (B, T, own, W), on the W variables that a term sees
    seen: Pattern | None  # which those are, in (T, W, size of θ), or None if every term sees all

    @staticmethod
    def of(rows: Map, with_radius_dual: bool) -> "Lift":
        """From the coefficients (B, T, 2J, n). λ comes last on both sides."""
        (_, count, own, size), columns = rows.shape, None
        if isinstance(rows, Sparse):
            terms, places, variables = rows.pattern.coordinates
            pairs, slots = np.unique(terms * size + variables, return_inverse=True)
            ranks = np.arange(len(pairs)) - np.searchsorted(pairs, pairs // size * size)
            if (width := ranks.max(initial=0) + 1) ** 2 <= own * size:
                columns = np.full((count, width + with_radius_dual), size * with_radius_dual)
                columns[pairs // size, ranks] = pairs % size
                rows = Sparse(rows.values, Pattern.at((count, own, width), (terms, places, ranks[slots])))
        matrix = dense(rows)
        if with_radius_dual:
            matrix = pad(matrix, (0, 1, 0, 1)) + pad(matrix.new_ones(1, 1), (matrix.shape[3], 0, own, 0))
        if columns is None:
            return Lift(matrix.contiguous(), None)
        return Lift(
            matrix,
            Pattern.at(
                (*columns.shape, size + with_radius_dual), (*np.indices(columns.shape).reshape(2, -1), columns.ravel())
            ),
        )

    @property
    def size(self) -> int:
        """Of θ."""
        return self.seen.shape[2] if self.seen else self.matrix.shape[3]

    def apply(self, change: Tensor) -> Tensor:
        """From θ, (B, size, 1), to (B·T, own, 1)."""
        if not self.seen:
            return self.matrix.flatten(1, 2).bmm(change).view(-1, self.matrix.shape[2], 1)
        own = change.index_select(1, _list_places(self.seen, change.device)[0])
        return (self.matrix.flatten(0, 1) * own.view(-1, 1, self.matrix.shape[3])).sum(2, keepdim=True)

    def transposed(self, gradients: Tensor) -> Tensor:
        batch = len(self.matrix)
        if not self.seen:
            return self.matrix.flatten(1, 2).mT.bmm(gradients.reshape(batch, -1, 1))
        own = (self.matrix.flatten(0, 1) * gradients).sum(1).view(batch, -1, 1)
        return own.new_zeros(batch, self.size, 1).index_add(1, _list_places(self.seen, own.device)[0], own)

    def congruent(self, curvatures: Tensor) -> Tensor:
        """The sum of the terms' curvatures, (B·T, own, own), as a matrix in θ."""
        folded, batch = self.matrix.flatten(0, 1), len(self.matrix)
        if not self.seen:
            return self.matrix.flatten(1, 2).mT.bmm(curvatures.bmm(folded).view(batch, -1, self.size))
        own, places = folded.mT.bmm(curvatures).bmm(folded).view(batch, -1), _list_places(self.seen, folded.device)[1]
        return own.new_zeros(batch, self.size**2).index_add_(1, places, own).view(batch, self.size, -1)
