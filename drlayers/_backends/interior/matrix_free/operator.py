"""The Schur complement (11) as an operator.

Here θ holds dΛ as a whole symmetric matrix. A block's two rows are each a *head* in (v, λ) and a product
partnerᵀ·dΛ·anchor, so a product with the Schur complement is three matrix products: equation (14).
"""

import torch
from torch import Tensor

from ...._safeguards.interior import MATRIX_FREE
from ..adversary.elimination import Blocks, Elimination
from ..algebra import dot, symmetrise, total
from ..cones import Lengths
from ..regions.base import DiagonalInverse
from ..regions.moment import MomentSystem, Step
from ..transport.norms import Norm
from ..transport.squared import SquaredCost


class WholeSystem(MomentSystem):
    def unpack(self, unknowns: Tensor) -> Tensor:
        return unknowns.view_as(self.curvature)

    def pack(self, matrix: Tensor) -> Tensor:
        return symmetrise(matrix).reshape(len(matrix), -1, 1)

    def shorten(self, step: Step, lengths: Lengths, fraction: Tensor) -> Lengths:
        """Where a mass nearly runs out, D plunges only at the end, and a shorter chord allows far more.

        Among many coordinates that happens often enough to be worth a second eigenvalue.
        """
        safe = super().shorten(step, lengths, fraction)
        if not (cut := safe.dual < lengths.dual / 2).any():
            return safe
        nearer = super().shorten(step, lengths._replace(dual=MATRIX_FREE.shorter_chord * lengths.dual), fraction)
        return safe._replace(dual=safe.dual.maximum(nearer.dual * cut))


class Operator(Elimination):
    region: WholeSystem

    def __init__(self, blocks: Blocks, region: WholeSystem, norm: Norm, squared: SquaredCost | None) -> None:
        super().__init__(blocks, region, norm, squared)
        assert isinstance(self.block_inverse, DiagonalInverse)
        self.weighted_inverse = self.block_inverse.diagonal * blocks.weights
        self.mass_partner, self.projection_partner = region.partners(self.net_shift_by_mass, self.shift_by_multiplier)
        self.projection_weights = self.multiplier_by_projection * blocks.weights
        self.radius_dual_weights = self.multiplier_by_radius_dual * blocks.weights
        self.total_radius_dual_curvature = total(self.radius_dual_curvature * blocks.weights)
        batch, _, count = blocks.samples.shape
        self.heads = blocks.samples.new_empty(batch, blocks.pieces.shape[2] + 1, 2 * count)
        self.mass_head, self.projection_head = self.heads.chunk(2, 2)
        self.fill_heads(self.mass_head, self.projection_head)

    def parts(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The head, and the matrix."""
        first = self.heads.shape[1]
        return theta[:, :first], self.region.unpack(theta[:, first:])

    def whole(self, head: Tensor, matrix: Tensor) -> Tensor:
        return torch.cat([head, self.region.pack(matrix)], 1)

    def sum_of_mass_rows(self, weights: Tensor) -> Tensor:
        return self.whole(self.mass_head.bmm(weights.mT), (self.mass_partner * weights).bmm(self.region.anchor.mT))

    def _along_rows(self, change: Tensor) -> tuple[Tensor, Tensor]:
        head, matrix = self.parts(change)
        return self._along(head, matrix.bmm(self.region.anchor))

    def _along(self, head: Tensor, turned: Tensor) -> tuple[Tensor, Tensor]:
        mass, projection = head.mT.bmm(self.heads).chunk(2, 2)
        return mass + dot(self.mass_partner, turned), projection + dot(self.projection_partner, turned)

    def multiply(self, change: Tensor) -> Tensor:
        region, blocks, (head, matrix) = self.region, self.blocks, self.parts(change)
        variables, radius_dual, turned = head[:, :-1], head[:, -1:], matrix.bmm(region.anchor)
        along_mass, along_projection = self._along(head, turned)
        mass = self.balance.masses(along_mass, 0.0) * blocks.weights
        projection = (self.projection_weights * along_projection).addcmul_(
            self.radius_dual_weights, radius_dual, value=-1
        )
        slopes = self.slopes.bmm(variables).view(*turned.shape[:2], -1)
        shift = turned.baddbmm_(slopes, blocks.members, beta=-2).mul_(self.weighted_inverse)

        in_head = torch.cat([mass, projection], 2).bmm(self.heads.mT).mT
        in_head[:, :-1].add_(shift.bmm(blocks.members.mT).view(len(head), 1, -1).bmm(self.slopes).mT)
        in_head[:, -1:].add_(
            self.total_radius_dual_curvature * radius_dual - total(self.radius_dual_weights * along_projection)
        )
        partners = shift.mul_(-2).addcmul_(self.mass_partner, mass).addcmul_(self.projection_partner, projection)
        return self.whole(in_head, partners.bmm(region.anchor.mT).baddbmm_(matrix, region.curvature))
