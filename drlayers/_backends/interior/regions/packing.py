"""The symmetric matrix dΛ as K(K+1)/2 unknowns, and its curvature in the Newton matrix.

The unknown (k, l) multiplies E_kl + E_lk, so that it pairs with a·bᵀ as a_k·b_l + a_l·b_k, on the diagonal too.
They are listed by wrapped diagonals, (k, k + s mod K), so that a packed outer product is a product of strided views.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..algebra import unit_matrix
from ..streams import cached_on_device
from .base import DiagonalInverse
from .moment import MomentSystem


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
        """Each block's packed left·rightᵀ, for vectors from `shift_entries`, after `first` rows left unset."""
        batch, diagonals, size, blocks = left.shape
        rows = left.new_empty(batch, first + diagonals * size, blocks)
        torch.mul(left[:, :1], right, out=rows[:, first:].view_as(left)).addcmul_(left, right[:, :1])
        return rows[:, : first + self.unknowns]

    def squares(self, vector: Tensor) -> Tensor:
        """Each block's products a_k·a_l, from a `shift_entries` vector."""
        return torch.mul(vector, vector[:, :1], out=vector.new_empty(vector.shape)).flatten(1, 2)


def shift_entries(vector: Tensor) -> Tensor:
    """The entries k + s mod K, indexed by (batch, s, k, block)."""
    size = vector.shape[1]
    return torch.cat([vector, vector[:, : size // 2]], 1).unfold(1, size, 1).mT


@cached_on_device
def build_packing(size: int, device: torch.device) -> Packing:
    unknowns = torch.arange(size * (size + 1) // 2, device=device)
    rows, columns = unknowns % size, (unknowns + unknowns // size) % size
    places = rows.new_zeros(size, size)
    places[rows, columns] = places[columns, rows] = unknowns
    identity = unit_matrix(size, device)
    return Packing(len(unknowns), places.flatten(), (1 + identity).view(-1, 1), identity)


@cached_on_device
def _list_row_pairs(size: int, first: int, order: int, device: torch.device) -> list[tuple[Tensor, Tensor]]:
    """Where in the flat Newton matrix, and how often, dΛ_kl meets dΛ_km: by (k, l, m), and then by (k, l) for m = l.

    (k, l, l) and (l, k, k) share a place. They are added in turn, since a GPU would add them in any order.
    """
    layout = build_packing(size, device)
    places, doubling = first + layout.places.view(size, size), layout.doubling.view(size, size)
    later = torch.ones_like(doubling).tril(-1)
    counts = doubling[:, :, None] * doubling[:, None] - later.diag_embed()
    return [
        ((places[:, :, None] * order + places[:, None]).flatten(), counts),
        ((places * (order + 1)).flatten(), later),
    ]


def add_row_curvature(matrix: Tensor, first: int, by_row: Tensor) -> None:
    """Add Σ_k dΛ_k·ᵀ by_row[k] dΛ_k· in place, for unknowns that start at index `first`. `by_row` is (B, K, K·K)."""
    batch, size, _ = by_row.shape
    parts = by_row.unflatten(2, (size, size)), by_row[..., :: size + 1]
    for part, (places, counts) in zip(parts, _list_row_pairs(size, first, matrix.shape[1], matrix.device), strict=True):
        matrix.view(batch, -1).scatter_add_(1, places.expand(batch, -1), (part * counts).flatten(1))


class PackedSystem(MomentSystem):
    @property
    def packing(self) -> Packing:
        return build_packing(len(self.identity), self.identity.device)

    def unpack(self, unknowns: Tensor) -> Tensor:
        return self.packing.unpack(unknowns)

    def pack(self, matrix: Tensor) -> Tensor:
        return self.packing.pack(matrix.view(len(matrix), -1, 1))

    def rows(self, first: int, shift_by_mass: Tensor, shift_by_multiplier: Tensor) -> tuple[Tensor, Tensor]:
        self.shifted_anchor, partners = shift_entries(self.anchor), self.partners(shift_by_mass, shift_by_multiplier)
        mass, projection = (
            self.packing.outer(self.shifted_anchor, shift_entries(partner), first) for partner in partners
        )
        return mass, projection

    def add_dual_curvature(self, matrix: Tensor, slopes: Tensor, pool: Tensor) -> None:
        layout = self.packing
        batch, size, pieces, variables = slopes.shape
        first, squares = variables + 1, layout.squares(self.shifted_anchor)
        by_row = self.curvature.view(batch, 1, -1)
        weighted = self.weighted_anchor.view(batch, size, pieces, -1)
        if isinstance(self.block_inverse, DiagonalInverse):
            diagonal = self.block_inverse.diagonal
            packed = (diagonal * self.weights).bmm(squares.mT)
            by_row = by_row.add(packed.index_select(2, layout.places), alpha=4)
            by_piece = diagonal.view_as(weighted).transpose(1, 2) @ weighted.permute(0, 2, 3, 1)
            mixed = by_piece.permute(0, 2, 3, 1) @ slopes
        else:
            whole = self.block_inverse.whole()
            quartic = (whole.flatten(2).mT * self.weights).bmm(squares.mT).index_select(2, layout.places)
            quartic = quartic.view(batch, *[size] * 4).transpose(2, 3).reshape(batch, size**2, -1)
            matrix[:, first:, first:] += 4 * layout.pack(layout.pack(quartic).mT)
            by_row = by_row.expand(-1, size, -1)
            by_piece = torch.einsum("bjikl,bmji->bjklm", whole.unflatten(1, (pieces, -1)), weighted)
            mixed = torch.einsum("bjklm,bljv->bkmv", by_piece, slopes)
        add_row_curvature(matrix, first, by_row)
        matrix[:, first:, :variables].sub_(layout.pack(mixed.flatten(1, 2)), alpha=2)
