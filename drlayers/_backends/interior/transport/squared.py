"""Order-2 transport, as one more small cone on top of the norm's.

With λ the dual variable of R0²/(2·R0), a block with the norm bound ρ pays the fee R0·κ, where 2λκ ≥ ρ². Dividing by R0
keeps λ, κ and ρ of one size at any radius. The dual point is (spending, R0·π, −t).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..cones import Lorentz, Pair, inverse, reflect_rotated


class Response(NamedTuple):
    """How a block's norm bound, fee and spending follow dλ, its mass dπ and its projection ψ = f·de: equations (5).

    dρ        = F·dλ + H·ψ − X·dπ + b_ρ
    d fee     = T·dλ + X·ψ − S·dπ + b_fee
    d spending = −G·dλ + F·ψ − T·dπ + b_u
    """

    bound_by_radius_dual: Tensor  # F
    bound_by_projection: Tensor  # H
    bound_by_mass: Tensor  # X
    fee_by_radius_dual: Tensor  # T
    least_fee_by_mass: Tensor  # S − X²/H
    spending_by_radius_dual: Tensor  # G


class Offsets(NamedTuple):
    norm_bound: Tensor  # b_ρ
    fee: Tensor  # b_fee
    spending: Tensor  # b_u


class SquaredCost:
    def __init__(self, pair: Pair, radius: Tensor) -> None:
        self.pair, self.radius = pair, radius
        self.cone = Lorentz(pair, mirror=reflect_rotated)
        self.fee, self.spending = radius * pair.primal[:, 1:2], pair.dual[:, :1]

    @staticmethod
    def start(radius_dual: Tensor, barrier: Tensor, supply: Tensor) -> Pair:
        primal = torch.cat([radius_dual, radius_dual / supply, radius_dual], 1)
        return Pair(primal, barrier * inverse(primal, reflect_rotated))

    def residual(self, mass: Tensor, length: Tensor) -> Tensor:
        return torch.cat([self.radius * mass, -length], 1) - self.pair.dual[:, 1:]

    def response(self, length_by_bound: Tensor) -> Response:
        first, _, third = self.cone.axis.chunk(3, 1)
        scale, square = self.cone.scale, 2 * first.square()
        self.ratio = third / first
        self.fee_scaling = scale / square
        self.spending_scaling = (scale * square).reciprocal()
        self.length_by_bound, self.damping = length_by_bound, (1 + scale * length_by_bound).reciprocal()
        by_radius_dual = self.ratio * self.damping
        by_projection = scale * self.damping
        scaled_radius = self.ratio * self.radius
        return Response(
            by_radius_dual,
            by_projection,
            bound_by_mass=by_projection * scaled_radius,
            fee_by_radius_dual=scaled_radius * (by_radius_dual - self.ratio / 2),
            least_fee_by_mass=self.fee_scaling * self.radius.square(),
            spending_by_radius_dual=self.spending_scaling + self.ratio * length_by_bound * by_radius_dual,
        )

    def offsets(self, rhs: Tensor, residual: Tensor, length_offset: Tensor) -> Offsets:
        mass_error, length_error = residual.chunk(2, 1)
        first, _, third = rhs.chunk(3, 1)
        against = length_error - length_offset
        norm_bound = self.damping * (third - self.ratio * first - self.cone.scale * (against + self.ratio * mass_error))
        fee, spending = self._fee_and_spending(
            rhs, 0.0, norm_bound, mass_error, against + self.length_by_bound * norm_bound
        )
        return Offsets(norm_bound, self.radius * fee, spending)

    def step(
        self, rhs: Tensor, residual: Tensor, radius_dual: Tensor, norm_bound: Tensor, mass: Tensor, length: Tensor
    ) -> Pair:
        share, against = (torch.cat([self.radius * mass, -length], 1) + residual).chunk(2, 1)
        fee, spending = self._fee_and_spending(rhs, radius_dual, norm_bound, share, against)
        return Pair(
            torch.cat([radius_dual.expand_as(fee), fee, norm_bound], 1), torch.cat([spending, share, against], 1)
        )

    def _fee_and_spending(
        self, rhs: Tensor, radius_dual: Tensor | float, norm_bound: Tensor, share: Tensor, against: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The steps of κ and of the spending, given those of λ, ρ and the other two dual entries."""
        first, second, third = rhs.chunk(3, 1)
        unmet, half = first - radius_dual, self.ratio / 2
        fee = second + self.ratio * (half * unmet + norm_bound - third) - self.fee_scaling * share
        return fee, self.spending_scaling * unmet - self.ratio * (half * share + against)
