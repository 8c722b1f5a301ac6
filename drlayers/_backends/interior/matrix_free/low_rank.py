"""The preconditioner for a Λ of low rank, which is the usual case.

With r orthonormal rows E, the part of dΛ that touches them is YᵀE + EᵀY. The *core* is the exact Schur complement
on v, λ and the r·K entries of Y. On the rest of dΛ the barrier's own curvature dominates, and a diagonal will do.
"""

import torch
from torch import Tensor

from ...._safeguards.interior import MATRIX_FREE
from ...._spectra import eigenpairs
from ..algebra import symmetrise, zero_nonfinite
from .operator import Operator


def find_stiff_directions(operator: Operator) -> Tensor:
    """E, (B, r, K). The blocks' curvature lies along the anchors of those that are free to move."""
    region, size = operator.region, operator.region.anchor.shape[1]
    in_range = region.vectors.ne(0).any(1)[..., None]
    freedom = 4 * (operator.weighted_inverse * in_range).amax(1, keepdim=True)
    stiffness, axes = eigenpairs(zero_nonfinite((freedom * region.anchor).bmm(region.anchor.mT)))
    barrier = region.scatter_trace[:, 0] / size
    least = (MATRIX_FREE.stiff_over_median * (stiffness[:, size // 2, None] + barrier)).minimum(
        MATRIX_FREE.stiff_over_barrier * barrier
    )
    return axes.mT[:, -max(1, int((stiffness > least).sum(1).max())) :].contiguous()


class LowRank:
    def __init__(self, operator: Operator, stiff: Tensor, core_only: bool = False) -> None:
        self.operator, self.stiff, region = operator, stiff, operator.region
        self.stiff_anchor = stiff.bmm(region.anchor)
        rest = region.anchor.baddbmm(stiff.mT, self.stiff_anchor, alpha=-1)
        own = region.curvature.diagonal(dim1=1, dim2=2)[:, None]
        self.diagonal = symmetrise(own.baddbmm(operator.weighted_inverse, rest.square().mT, alpha=4))
        if core_only:
            self.diagonal.fill_(torch.inf)

    def core(self) -> Tensor:
        operator, first = self.operator, self.operator.heads.shape[1]
        matrix = operator.curvature_of_rows(
            self._rows(operator.mass_head, operator.mass_partner),
            self._rows(operator.projection_head, operator.projection_partner),
        )
        self._add_dual_curvature(matrix[:, first:, first:])
        self._add_gauge(matrix[:, first:, first:])
        matrix[:, first:, : first - 1].sub_(self._mixed_curvature(), alpha=2)
        return matrix

    def split(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        head, matrix = self.operator.parts(residual)
        inside = self.stiff.bmm(matrix)
        rest = self._less(matrix, self._touching(inside)).div_(self.diagonal)
        return torch.cat([head, 2 * inside.view(len(head), -1, 1)], 1), rest

    def join(self, solution: Tensor, rest: Tensor) -> Tensor:
        first = self.operator.heads.shape[1]
        surplus = self._touching(self.stiff.bmm(rest)) - solution[:, first:].view_as(self.stiff)
        return self.operator.whole(solution[:, :first], self._less(rest, surplus))

    def _touching(self, inside: Tensor) -> Tensor:
        """The Y of a symmetric matrix, from E times that matrix."""
        return inside.baddbmm(inside.bmm(self.stiff.mT), self.stiff, alpha=-0.5)

    def _less(self, matrix: Tensor, part: Tensor) -> Tensor:
        """The matrix less YᵀE + EᵀY."""
        return matrix.baddbmm(torch.cat([part, self.stiff], 1).mT, torch.cat([self.stiff, part], 1), alpha=-1)

    def _rows(self, head: Tensor, partner: Tensor) -> Tensor:
        (batch, first, blocks), (_, rank, size) = head.shape, self.stiff.shape
        rows = head.new_empty(batch, first + rank * size, blocks)
        rows[:, :first], tail = head, rows[:, first:].unflatten(1, (rank, size))
        torch.mul(self.stiff_anchor[:, :, None], partner[:, None], out=tail)
        tail.addcmul_(self.stiff.bmm(partner)[:, :, None], self.operator.region.anchor[:, None])
        return rows

    def _add_dual_curvature(self, matrix: Tensor) -> None:
        """Add tr(dΛ·curvature·dΛ) + 4·Σ ω·Δ⁻¹·(dΛ·anchor)², with dΛ·anchor = Yᵀ(E·anchor) + Eᵀ(Y·anchor)."""
        stiff, region, inverse = self.stiff, self.operator.region, 4 * self.operator.weighted_inverse
        anchor, stiff_curvature = region.anchor, stiff.bmm(region.curvature)
        entries = matrix.unflatten(2, stiff.shape[1:]).unflatten(1, stiff.shape[1:])  # (B, r, K, r, K)
        for row in range(stiff.shape[1]):
            weighted, own, earlier = inverse * self.stiff_anchor[:, row, None], stiff_curvature[:, row, None], row + 1
            first_squared = stiff.bmm(own.mT).baddbmm(self.stiff_anchor, weighted.mT)
            entries[:, row].diagonal(dim1=1, dim2=3).add_(first_squared)
            crossed = own.baddbmm(weighted, anchor.mT)
            entries[:, row, :, :earlier].addcmul_(stiff[:, :earlier].mT[..., None], crossed[:, :, None])
            entries[:, row:, :, row].addcmul_(stiff[:, row:, None], crossed.mT[:, None])
            entries[:, row, :, row].add_(region.curvature)
            for column, weights in enumerate((stiff[:, :earlier] * stiff[:, row, None]).bmm(inverse).split(1, 1)):
                entries[:, row, :, column].add_((anchor * weights).bmm(anchor.mT))

    def _mixed_curvature(self) -> Tensor:
        """Σ ω·(dΛ·anchor)ᵀΔ⁻¹(Pᵀdg), as a matrix from v to Y."""
        operator, pieces = self.operator, self.operator.blocks.members.shape[1]
        inverse = operator.weighted_inverse.unflatten(2, (pieces, -1)).transpose(1, 2)
        near, far = (
            inverse @ anchor.unflatten(2, (pieces, -1)).permute(0, 2, 3, 1)
            for anchor in (self.stiff_anchor, operator.region.anchor)
        )
        mixed = torch.einsum("bjlk,bil->biklj", far, self.stiff).flatten(3).flatten(1, 2).bmm(operator.slopes)
        for piece, slopes in enumerate(operator.slopes.unflatten(1, (-1, pieces)).unbind(2)):
            mixed.unflatten(1, self.stiff.shape[1:]).addcmul_(near[:, piece].mT[..., None], slopes[:, None])
        return mixed

    def _add_gauge(self, matrix: Tensor) -> None:
        """An antisymmetric Y·Eᵀ leaves dΛ as it is. Give it a curvature of its neighbours' size."""
        stiff, rank = self.stiff, self.stiff.shape[1]
        sizes = matrix.diagonal(dim1=1, dim2=2).view_as(stiff).abs().bmm(stiff.square().mT)
        rows, columns = torch.tril_indices(rank, rank, -1, device=matrix.device)
        picks = self.operator.region.identity[:rank, :rank, None]
        idle = (picks[rows] * stiff[:, columns, None] - picks[columns] * stiff[:, rows, None]).flatten(2)
        matrix.baddbmm_(idle.mT, idle * symmetrise(sizes)[:, rows, columns, None])
