"""Order-2 transport, as one more small cone on top of the norm's.

With λ the price of R0²/(2·R0), a block whose norm has the price ρ pays the fee R0·κ, where 2λκ ≥ ρ². Dividing by R0
keeps λ, κ and ρ of one size at any radius. The dual point is (spending, R0·π, −t).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .cones import Lorentz, Pair, inverse, reflect_rotated


class Tariff(NamedTuple):
    """How a block's price, fee and spending follow dλ, its mass dπ and its advance ψ = heading·de.

    dρ        = follow·dλ + rise·ψ − cross·dπ
    fee       = toll·dλ + cross·ψ − softness·dπ
    spending  = −give·dλ + follow·ψ − toll·dπ
    """

    follow: Tensor
    rise: Tensor
    cross: Tensor
    toll: Tensor
    softness: Tensor
    give: Tensor


class TariffOffsets(NamedTuple):
    price: Tensor
    fee: Tensor
    spending: Tensor


class SquaredCost:
    def __init__(self, pair: Pair, radius: Tensor) -> None:
        self.pair, self.radius = pair, radius
        self.cone = Lorentz(pair, mirror=reflect_rotated)
        self.fee, self.spending = radius * pair.primal[:, 1:2], pair.dual[:, :1]

    @staticmethod
    def start(price: Tensor, barrier: Tensor, supply: Tensor) -> Pair:
        primal = torch.cat([price, price / supply, price], 1)
        return Pair(primal, barrier * inverse(primal, reflect_rotated))

    def residual(self, mass: Tensor, length: Tensor) -> Tensor:
        return torch.cat([self.radius * mass, -length], 1) - self.pair.dual[:, 1:]

    def tariff(self, norm_give: Tensor) -> Tariff:
        first, _, third = self.cone.axis.chunk(3, 1)
        scale, square = self.cone.scale, 2 * first.square()
        self.ratio, self.softness, self.give = third / first, scale / square, (scale * square).reciprocal()
        self.norm_give, self.damping = norm_give, (1 + scale * norm_give).reciprocal()
        follow, rise, reach = self.ratio * self.damping, scale * self.damping, self.ratio * self.radius
        return Tariff(
            follow,
            rise,
            cross=rise * reach,
            toll=reach * (follow - self.ratio / 2),
            softness=rise * reach.square() + self.softness * self.radius.square(),
            give=self.give + self.ratio * norm_give * follow,
        )

    def offsets(self, aim: Tensor, residual: Tensor, length_offset: Tensor) -> TariffOffsets:
        mass_error, length_error = residual.chunk(2, 1)
        first, _, third = aim.chunk(3, 1)
        against = length_error - length_offset
        price = self.damping * (third - self.ratio * first - self.cone.scale * (against + self.ratio * mass_error))
        fee, spending = self._follow(aim, 0.0, price, mass_error, against + self.norm_give * price)
        return TariffOffsets(price, self.radius * fee, spending)

    def step(
        self, aim: Tensor, residual: Tensor, budget_price: Tensor, price: Tensor, mass: Tensor, length: Tensor
    ) -> Pair:
        share, against = (torch.cat([self.radius * mass, -length], 1) + residual).chunk(2, 1)
        fee, spending = self._follow(aim, budget_price, price, share, against)
        return Pair(torch.cat([budget_price.expand_as(fee), fee, price], 1), torch.cat([spending, share, against], 1))

    def _follow(
        self, aim: Tensor, budget_price: Tensor | float, price: Tensor, share: Tensor, against: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The steps of κ and of the spending, given those of λ, ρ and the other two dual entries."""
        first, second, third = aim.chunk(3, 1)
        unmet, half = first - budget_price, self.ratio / 2
        fee = second + self.ratio * (half * unmet + price - third) - self.softness * share
        return fee, self.give * unmet - self.ratio * (half * share + against)
