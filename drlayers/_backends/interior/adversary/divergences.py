"""What it costs to change a sample's probability: φ of the ratio r of the new one to the old.

Each sample's level y must be η + λ·φ′(r). With the limit's multiplier ν, or else one, the unknown is m = ν·r.
Linearised, every divergence takes one form, in which a sample's *spending* is ν·φ(r):

    dy = dη + f·dλ + h·(dm − ρ·dν) + b_y          d spending = f·(dm − ρ·dν) + φ·dν − k·dλ + b_u          (16)
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..cones import Orthant, Pair, Target


class Point(NamedTuple):
    """What a divergence reads of the adversary's state. The first three are (B, 1, N)."""

    ratio: Tensor  # r
    excess: Tensor  # r − 1, which has digits that r lacks
    supply: Tensor  # a sample's weight over its weight in the barrier
    price: Tensor  # λ
    multiplier: Tensor | float  # ν


class Move(NamedTuple):
    """Steps of the same."""

    mass: Tensor  # dm − ρ·dν
    price: Tensor


class Smooth:
    """A divergence with two derivatives. The masses' own barrier keeps r above zero, so it needs no cone."""

    degree = 0
    give: Tensor | float = 0.0  # k
    cone: Orthant | None = None

    def __init__(self, point: Point, walls: Pair | None) -> None:
        self.point, self.ratio, self.excess = point, point.ratio, point.excess
        self.value, self.slope, self.curvature, self.skew = self.differentiate(point.ratio, point.excess)
        self.level, self.spending = point.price * self.slope, point.multiplier * self.value
        self.stiffness = point.price * self.curvature / point.multiplier  # h

    @staticmethod
    def differentiate(ratio: Tensor, excess: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor | float]:
        """φ, φ′, φ″ and φ‴/φ″."""
        raise NotImplementedError

    @staticmethod
    def guess_excess(pull: Tensor) -> Tensor:
        """Roughly where r·φ′(r) is this."""
        raise NotImplementedError

    @staticmethod
    def start(point: Point, barrier: Tensor) -> Pair | None:
        return None

    def residual(self) -> Tensor | None:
        return None

    def offsets(
        self, residual: Tensor | None, target: Target | None, affine: Move | None, walls: Pair | None
    ) -> tuple[Tensor | float, Tensor | float, Tensor | None]:
        """b_y and b_u, and what `step` needs. They hold the predictor's terms of second order."""
        if not (target and affine):
            return 0.0, 0.0, None
        change = affine.mass / self.point.multiplier
        bend = target.correction * self.curvature * change
        level = bend * (affine.price + self.point.price * self.skew * change / 2)
        return level, bend * affine.mass / 2, None

    def step(self, own: Tensor | None, residual: Tensor | None, move: Move) -> Pair | None:
        return None


class KullbackLeibler(Smooth):
    """r·log r − r + 1"""

    @staticmethod
    def differentiate(ratio: Tensor, excess: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor | float]:
        # Near one, the series log r = 2·(z + z³/3 + …) keeps the digits that the logarithm would lose.
        z = excess / (1 + ratio)
        square, inverse = z.square(), ratio.reciprocal()
        near, rest = square < 1e-4, 2 * z * square * (1 / 3 + square * (1 / 5 + square / 7))
        slope = (2 * z + rest).where(near, ratio.log())
        return (excess * z + ratio * rest).where(near, ratio * slope - excess), slope, inverse, -inverse

    @staticmethod
    def guess_excess(pull: Tensor) -> Tensor:
        return pull / (1 + (1 + pull).log() / 2)


class ChiSquared(Smooth):
    """(r − 1)²"""

    @staticmethod
    def differentiate(ratio: Tensor, excess: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor | float]:
        return excess.square(), 2 * excess, torch.full_like(ratio, 2.0), 0.0

    @staticmethod
    def guess_excess(pull: Tensor) -> Tensor:
        return pull / (1 + (1 + 2 * pull).sqrt())


class Hellinger(Smooth):
    """(√r − 1)²"""

    @staticmethod
    def differentiate(ratio: Tensor, excess: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor | float]:
        root = ratio.sqrt()
        rise = excess / (1 + root)
        return rise.square(), rise / root, 0.5 / (ratio * root), -1.5 / ratio

    @staticmethod
    def guess_excess(pull: Tensor) -> Tensor:
        return 2 * pull


class TotalVariation:
    """(r − 1)₊, whose mean is that of ½·|r − 1|. It is linear in two cones, so in (16) ρ is one and φ zero.

    With u and d the rise and the fall of a sample's mass, the pairs are (y − η, d) and (λ − y + η, u).
    """

    degree = 2

    def __init__(self, point: Point, walls: Pair | None) -> None:
        assert walls
        self.point, self.walls, self.cone = point, walls, Orthant(walls, find_dual=True)
        self.ratio, self.excess = torch.ones_like(point.ratio), torch.zeros_like(point.ratio)
        self.value, self.level, self.spending = self.excess, walls.primal[:, :1], walls.dual[:, 1:] / point.supply
        down, up = self.cone.scaling.chunk(2, 1)
        self.whole = down + up
        self.slope, self.stiffness = up / self.whole, point.supply / self.whole
        self.give: Tensor | float = down * self.slope / point.supply

    @staticmethod
    def guess_excess(pull: Tensor) -> Tensor:
        return 2 * pull

    @staticmethod
    def start(point: Point, barrier: Tensor) -> Pair | None:
        down = (2 * barrier / point.price).expand_as(point.ratio)
        dual = torch.cat([down, down + point.multiplier * point.supply * point.excess], 1)
        return Pair((point.price / 2).expand_as(dual), dual)

    def residual(self) -> Tensor | None:
        point, (down, up) = self.point, self.walls.dual.chunk(2, 1)
        change = point.multiplier * point.supply * point.excess
        return torch.cat([point.price - self.walls.primal.sum(1, keepdim=True), change - up + down], 1)

    def offsets(
        self, residual: Tensor | None, target: Target | None, affine: Move | None, walls: Pair | None
    ) -> tuple[Tensor | float, Tensor | float, Tensor | None]:
        assert residual is not None
        (unpriced, unmoved), rhs = residual.chunk(2, 1), self.cone.rhs(target, walls)
        (down, up), scaling = rhs.chunk(2, 1), self.cone.scaling[:, 1:]
        level = (unmoved + down - up + scaling * unpriced) / self.whole
        # As a mean of the two sides' own values, since the difference would cancel.
        spending = self.slope * (down + unmoved) + (1 - self.slope) * up
        return level, spending / self.point.supply - self.give * unpriced, torch.cat([rhs, level], 1)

    def step(self, own: Tensor | None, residual: Tensor | None, move: Move) -> Pair | None:
        assert own is not None
        assert residual is not None
        level = own[:, 2:] + self.slope * move.price + self.stiffness * move.mass
        primal = torch.cat([level, move.price + residual[:, :1] - level], 1)
        dual = self.cone.respond(own[:, :2], primal)
        # The heavily scaled side magnifies rounding. It is also the large one, so it takes up the error in the change.
        missing = (residual[:, 1:] + self.point.supply * move.mass + torch.sub(*dual.chunk(2, 1))) / self.whole
        return Pair(primal, dual.addcmul(self.cone.scaling, torch.cat([-missing, missing], 1)))


DIVERGENCES: dict[str, type[Smooth] | type[TotalVariation]] = {
    "kl": KullbackLeibler,
    "chi2": ChiSquared,
    "hellinger": Hellinger,
    "tv": TotalVariation,
}
