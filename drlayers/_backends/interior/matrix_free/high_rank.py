"""The preconditioner for a Λ of any rank.

The Schur complement is a base, BᵀΔ⁻¹B with the barrier's curvature, plus the squares of about (2J − 1)·N rows, which
are all that grows as 1/μ. Here the base in dΛ is a diagonal in a fitting basis, and the rows are exact, by
Woodbury's identity. Their Gram matrix costs (J·N·K)², so this is the second choice.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._safeguards.interior import MATRIX_FREE
from ...._spectra import eigenpairs
from ..algebra import add_lower, dot, factor_definite, symmetrise, total, zero_nonfinite
from .operator import Operator

# About how many entries of dΛ enter the Gram matrix at once.
ENTRIES_AT_ONCE = 1000


class HighRank:
    def __init__(self, operator: Operator) -> None:
        self.operator, region = operator, operator.region
        self.basis = self._basis()
        self.anchor, self.mass_partner, projection_partner = (
            self.basis.mT.bmm(vector) for vector in (region.anchor, operator.mass_partner, operator.projection_partner)
        )
        own = dot(self.basis, region.curvature.bmm(self.basis))
        by_row = own.baddbmm(operator.weighted_inverse, self.anchor.square().mT, alpha=4)
        self.diagonal = symmetrise(self.basis.square().mT.bmm(by_row))

        # A stiff projection row takes in its cross term with λ, by completing the square.
        stiff = operator.multiplier_by_projection * operator.self_projection > MATRIX_FREE.least_row_share
        scale = (operator.projection_weights * stiff).relu().sqrt()
        by_radius_dual = -(operator.radius_dual_weights / scale).where(scale > 0, 0.0)
        self.radius_dual_curvature = total(
            (operator.radius_dual_curvature * operator.blocks.weights - by_radius_dual.square()).abs()
        )
        self.projection_partner = projection_partner * scale
        projection_head = torch.cat([operator.projection_head[:, :-1] * scale, by_radius_dual], 1)
        self.shares = self._contrasts(operator.blocks.members)  # of each piece in each contrast, (B, J, (J − 1)·N)

        self.root = factor_definite(self._gram())
        heads = torch.cat([self._contrasts(operator.mass_head), projection_head], 2)
        self.border = torch.linalg.solve_triangular(self.root, heads.mT, upper=False)

    def _basis(self) -> Tensor:
        """Row k of dΛ has about the curvature sizes[k]·shape. In this basis both factors are diagonal."""
        region, inverse = self.operator.region, 4 * self.operator.weighted_inverse
        own = region.curvature.diagonal(dim1=1, dim2=2).sum(1)[:, None, None]
        sizes = own.baddbmm(inverse, dot(region.anchor, region.anchor).mT)
        shape = (region.anchor * dot(inverse, 1 / sizes)).bmm(region.anchor.mT) + region.curvature * total(1 / sizes)
        scales = sizes.rsqrt()
        return scales * eigenpairs(zero_nonfinite(scales * shape * scales.mT))[1]

    def _contrasts(self, mass_rows: Tensor) -> Tensor:
        operator = self.operator
        pairs = operator.balance.contrasts(mass_rows, operator.blocks.sample_weights)
        return torch.cat([mass_rows[..., :0], *(difference * weights.sqrt() for difference, weights in pairs)], 2)

    def _gram(self) -> Tensor:
        """The identity, plus the rows' products under the diagonal's inverse. Its lower triangle is what counts."""
        (batch, size, blocks), anchor = self.anchor.shape, self.anchor
        gram = anchor.new_ones(batch, self.shares.shape[2] + blocks).diag_embed()
        lower = torch.ones_like(self.diagonal).tril() - self.operator.region.identity / 2
        scales, count = (lower / (2 * self.diagonal)).sqrt()[..., None], max(1, ENTRIES_AT_ONCE // size)
        for start in range(0, size, count):
            some, before = slice(start, start + count), slice(start + count)
            mass, projection = (
                (anchor[:, some, None] * partner[:, None, before])
                .addcmul_(partner[:, some, None], anchor[:, None, before])
                .mul_(scales[:, some, before])
                .flatten(1, 2)
                for partner in (self.mass_partner, self.projection_partner)
            )
            rows = torch.cat([self._contrasts(mass), projection], 2).mT
            add_lower(gram, rows, rows)
        return gram

    def core(self) -> Tensor:
        operator = self.operator
        slopes = operator.slopes.unflatten(1, (self.anchor.shape[1], -1))
        base = pad(operator.block_inverse.pooled(slopes, operator.blocks.pool), (0, 1, 0, 1))
        base[:, -1:, -1:] = self.radius_dual_curvature
        return base.baddbmm_(self.border.mT, self.border)

    def split(self, residual: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        head, matrix = self.operator.parts(residual)
        free = self.basis.mT.bmm(matrix).bmm(self.basis) / self.diagonal
        turned = free.bmm(self.anchor)
        along = [self._contrasts(dot(self.mass_partner, turned)), dot(self.projection_partner, turned)]
        half = torch.linalg.solve_triangular(self.root, torch.cat(along, 2).mT, upper=False)
        return head.baddbmm(self.border.mT, half, alpha=-1), (free, half)

    def join(self, solution: Tensor, rest: tuple[Tensor, Tensor]) -> Tensor:
        free, half = rest
        forces = torch.linalg.solve_triangular(self.root.mT, half.baddbmm(self.border, solution), upper=True).mT
        by_contrast, projection = forces.split_with_sizes([self.shares.shape[2], self.anchor.shape[2]], 2)
        (batch, pieces, _), count = self.shares.shape, self.operator.blocks.sample_weights.shape[2]
        mass = (self.shares * by_contrast).view(batch, pieces, pieces - 1, count).sum(2).view_as(projection)
        partners = (self.mass_partner * mass).addcmul_(self.projection_partner, projection)
        matrix = free.addcdiv(symmetrise(partners.bmm(self.anchor.mT)), self.diagonal, value=-1)
        return self.operator.whole(solution, self.basis.bmm(matrix).bmm(self.basis.mT))
