"""Each block's K×K system under a moment bound with the ℓ1 or the max norm."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..algebra import orthonormalise


def _apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors.mT[:, :, None]).sum(3).mT.contiguous()


class DenseInverse(NamedTuple):
    """Δ⁻¹ = root·rootᵀ in each block, for the norms whose scaling no common basis makes diagonal."""

    root: Tensor  # (B, M, K, K)
    data_root: Tensor  # P·root, from the orthogonal factor, as the product would lose half its digits

    @staticmethod
    def of(scaling: Tensor, transport_diagonal: Tensor, basis: Tensor, identity: Tensor) -> "DenseInverse":
        # The scalings span more digits than float64 has, so orthogonalise the columns of their stacked square roots.
        scales, own_scales = transport_diagonal.sqrt().mT[..., None], scaling.sqrt().mT[..., None]
        stacked = orthonormalise(torch.cat([scales * basis[:, None], own_scales * identity], 2))
        upper, lower = stacked.split_with_sizes([basis.shape[1], len(identity)], 2)
        return DenseInverse(lower / own_scales, upper / scales)

    def __call__(self, vector: Tensor) -> Tensor:
        return _apply(self.root, _apply(self.root.mT, vector))

    def of_data(self, vector: Tensor) -> Tensor:
        return _apply(self.root, _apply(self.data_root.mT, vector))

    def both(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        half = _apply(self.data_root.mT, vector)
        return _apply(self.root, half), _apply(self.data_root, half)

    def whole(self) -> Tensor:
        return self.root @ self.root.mT

    def pooled(self, slopes: Tensor, pool: Tensor) -> Tensor:
        by_piece = torch.einsum("bmkl,bmj->bjkl", self.whole(), pool)
        return torch.einsum("bkju,bjkl,bljv->buv", slopes, by_piece, slopes)
