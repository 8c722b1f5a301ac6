"""The symmetric matrix dΛ as K(K+1)/2 unknowns, and its curvature in the Newton matrix.

The unknown (k, l) multiplies E_kl + E_lk, so that it pairs with a·bᵀ as a_k·b_l + a_l·b_k, on the diagonal too.
They are listed by wrapped diagonals, (k, k + s mod K), so that a packed outer product is a product of strided views.
"""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from .base import DiagonalInverse


class Packing(NamedTuple):
    unknowns: int
    places: Tensor  # the unknown of each matrix entry, (K·K,)
    doubling: Tensor  # two on the diagonal and one off it, (K·K, 1)
    identity: Tensor

    def pack(self, matrices: Tensor) -> Tensor:
        """(B, K·K, any) to (B, unknowns, any): the transpose of `unpack`."""
        packed = matrices.new_zeros(len(matrices), self.unknowns, matrices.shape[2])
        return packed.index_add_(1, self.places, matrices * self.doubling)

    def unpack(self, unknowns: Tensor) -> Tensor:
        return (unknowns.index_select(1, self.places) * self.doubling).view(-1, *self.identity.shape)

    def outer(self, left: Tensor, right: Tensor, first: int) -> Tensor:
        """Each block's packed left·rightᵀ, from `shifted` vectors, after `first` rows that are left to the caller."""
        batch, diagonals, size, blocks = left.shape
        rows = left.new_empty(batch, first + diagonals * size, blocks)
        torch.mul(left[:, :1], right, out=rows[:, first:].view_as(left)).addcmul_(left, right[:, :1])
        return rows[:, : first + self.unknowns]

    def squares(self, vector: Tensor) -> Tensor:
        """Each block's products a_k·a_l, from a `shifted` vector."""
        return torch.mul(vector, vector[:, :1], out=vector.new_empty(vector.shape)).flatten(1, 2)


def shifted(vector: Tensor) -> Tensor:
    """The entries k + s mod K, indexed by (batch, s, k, block)."""
    size = vector.shape[1]
    return torch.cat([vector, vector[:, : size // 2]], 1).unfold(1, size, 1).mT


@lru_cache(maxsize=8)
def packing(size: int, device: torch.device) -> Packing:
    with torch.inference_mode(False):
        unknowns = torch.arange(size * (size + 1) // 2, device=device)
        rows, columns = unknowns % size, (unknowns + unknowns // size) % size
        places = rows.new_zeros(size, size)
        places[rows, columns] = places[columns, rows] = unknowns
        identity = torch.eye(size, dtype=torch.float64, device=device)
        return Packing(len(unknowns), places.flatten(), (1 + identity).view(-1, 1), identity)


@lru_cache(maxsize=8)
def _row_pairs(size: int, first: int, order: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Where in the flat Newton matrix, and how often, dΛ_kl meets dΛ_km. Indexed by (k, l, m)."""
    layout = packing(size, device)
    places, doubling = first + layout.places.view(size, size), layout.doubling.view(size, size)
    return (places[:, :, None] * order + places[:, None]).flatten(), (
        doubling[:, :, None] * doubling[:, None]
    ).flatten()


def add_row_curvature(matrix: Tensor, first: int, by_row: Tensor) -> None:
    """Add Σ_k dΛ_k·ᵀ by_row[k] dΛ_k· in place, for unknowns that start at index `first`. `by_row` is (B, K, K·K)."""
    places, counts = _row_pairs(by_row.shape[1], first, matrix.shape[1], matrix.device)
    matrix.view(len(matrix), -1).scatter_add_(1, places.expand(len(matrix), -1), by_row.flatten(1) * counts)


def _apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors.mT[:, :, None]).sum(3).mT.contiguous()


class DenseInverse(NamedTuple):
    """Δ⁻¹ = root·rootᵀ in each block, for the norms whose scaling no common basis makes diagonal."""

    root: Tensor  # (B, M, K, K)
    data_root: Tensor  # P·root, from the orthogonal factor, as the product would lose half its digits

    @staticmethod
    def of(scaling: Tensor, transport_diagonal: Tensor, basis: Tensor, identity: Tensor) -> "DenseInverse":
        # The scalings span more digits than float64 has, so factor their square roots.
        scales = transport_diagonal.sqrt().mT[..., None]
        stacked = torch.cat([scales * basis[:, None], scaling.sqrt().mT[..., None] * identity], 2)
        orthogonal, triangle = torch.linalg.qr(stacked)
        root = torch.linalg.solve_triangular(triangle, identity, upper=True)
        return DenseInverse(root, orthogonal[:, :, : len(identity)] / scales)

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


AnyInverse = DiagonalInverse | DenseInverse
