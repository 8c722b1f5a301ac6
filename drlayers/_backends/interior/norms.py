"""The transport norm of each block, as a cone.

The primal side holds a price ρ and a slope ζ with ‖ζ‖_* ≤ ρ. The dual side holds a length t and a move e with
‖e‖ ≤ t. Linearised, all three norms take one form, which is all that the elimination needs to know:

    dζ = stiffness∘de + heading·(dρ − relief·heading·de) + slope offset
    dt = heading·de − give·dρ + length offset
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from .algebra import dot
from .cones import Lorentz, Orthant, Pair, inverse


class Spring(NamedTuple):
    stiffness: Tensor  # (B, 1 or K, M)
    heading: Tensor  # (B, K, M)
    relief: Tensor
    give: Tensor
    margin: Tensor  # 1 − relief·Σ heading²/stiffness, which is tiny, so each norm finds it without subtracting


class Motion(NamedTuple):
    """The steps of ρ, ζ, t and e."""

    price: Tensor
    slope: Tensor
    length: Tensor
    move: Tensor


class Norm(ABC):
    cone: Orthant | Lorentz
    slope: Tensor
    length: Tensor
    move: Tensor
    degree: int

    @abstractmethod
    def __init__(self, pair: Pair) -> None: ...

    @staticmethod
    @abstractmethod
    def start(price: Tensor, slope: Tensor, barrier: Tensor) -> Pair:
        """The central pair with this price and slope."""

    @abstractmethod
    def spring(self) -> Spring: ...

    @abstractmethod
    def offsets(self, spring: Spring, aim: Tensor) -> tuple[Tensor, Tensor]:
        """The slope offset and the length offset."""

    @abstractmethod
    def step(self, aim: Tensor, motion: Motion) -> Pair: ...


def _head_and_tail(vector: Tensor) -> tuple[Tensor, Tensor]:
    head, tail = vector.split_with_sizes([1, vector.shape[1] - 1], 1)
    return head, tail


class EuclideanNorm(Norm):
    """Primal (ρ, ζ) and dual (t, −e)."""

    cone: Lorentz
    degree = 1

    def __init__(self, pair: Pair) -> None:
        self.cone = Lorentz(pair)
        self.slope = pair.primal[:, 1:]
        self.length, against = _head_and_tail(pair.dual)
        self.move = -against

    @staticmethod
    def start(price: Tensor, slope: Tensor, barrier: Tensor) -> Pair:
        primal = torch.cat([price, slope], 1)
        return Pair(primal, barrier * inverse(primal))

    def spring(self) -> Spring:
        head, tail = _head_and_tail(self.cone.axis)
        scale, doubled = self.cone.scale, head + head
        square = doubled * head
        margin = (square - 1).reciprocal()
        return Spring(scale, tail * (doubled * margin), scale / (square * margin), margin / scale, margin)

    def offsets(self, spring: Spring, aim: Tensor) -> tuple[Tensor, Tensor]:
        head, tail = _head_and_tail(aim)
        return tail.addcmul(spring.heading, head, value=-1), head * spring.give

    def step(self, aim: Tensor, motion: Motion) -> Pair:
        return Pair(torch.cat([motion.price, motion.slope], 1), torch.cat([motion.length, -motion.move], 1))


class TaxicabNorm(Norm):
    """ℓ1 transport. Primal (ρ − ζ, ρ + ζ), and dual the move's positive and negative parts."""

    cone: Orthant

    def __init__(self, pair: Pair) -> None:
        self.cone, self.degree = Orthant(pair, find_dual=True), pair.primal.shape[1]
        self.slope = -0.5 * torch.sub(*pair.primal.chunk(2, 1))
        self.length = pair.dual.sum(1, keepdim=True)
        self.move = torch.sub(*pair.dual.chunk(2, 1))

    @staticmethod
    def start(price: Tensor, slope: Tensor, barrier: Tensor) -> Pair:
        primal = torch.cat([price - slope, price + slope], 1)
        return Pair(primal, barrier / primal)

    def spring(self) -> Spring:
        up, down = self.cone.stiffness.chunk(2, 1)
        stiffness = (up + down).reciprocal()
        give = 4 * dot(up * stiffness, down)
        return Spring(stiffness, (up - down) * stiffness, torch.zeros_like(give), give, torch.ones_like(give))

    def offsets(self, spring: Spring, aim: Tensor) -> tuple[Tensor, Tensor]:
        up, down = aim.chunk(2, 1)
        net = down - up
        return spring.stiffness * net, aim.sum(1, keepdim=True) + dot(spring.heading, net)

    def step(self, aim: Tensor, motion: Motion) -> Pair:
        primal = torch.cat([motion.price - motion.slope, motion.price + motion.slope], 1)
        dual = self.cone.respond(aim, primal)
        # The stiff side magnifies rounding. It is also the large one, so it takes up the error in the move.
        up, down = self.cone.stiffness.chunk(2, 1)
        missing = (motion.move - torch.sub(*dual.chunk(2, 1))) / (up + down)
        return Pair(primal, dual.addcmul(self.cone.stiffness, torch.cat([missing, -missing], 1)))


class MaximumNorm(Norm):
    """Max-norm transport. Primal the unused price and the slope's two parts, and dual (t, t − e, t + e)."""

    cone: Orthant

    def __init__(self, pair: Pair) -> None:
        self.cone, self.degree = Orthant(pair), pair.primal.shape[1]
        self.slope = torch.sub(*pair.primal[:, 1:].chunk(2, 1))
        self.length, sides = _head_and_tail(pair.dual)
        self.move = -0.5 * torch.sub(*sides.chunk(2, 1))

    @staticmethod
    def start(price: Tensor, slope: Tensor, barrier: Tensor) -> Pair:
        spare = (price - slope.abs().sum(1, keepdim=True)) / (2 * slope.shape[1] + 1)
        primal = torch.cat([spare, spare + slope.relu(), spare + (-slope).relu()], 1)
        return Pair(primal, (barrier / spare).expand_as(primal))

    def spring(self) -> Spring:
        unused, sides = _head_and_tail(self.cone.stiffness)
        up, down = sides.chunk(2, 1)
        stiffness, relief = up + down, self.cone.stiffness.sum(1, keepdim=True)
        margin = (unused + 4 * dot(up / stiffness, down)) / relief
        return Spring(stiffness, (up - down) / relief, relief, relief.reciprocal(), margin)

    def offsets(self, spring: Spring, aim: Tensor) -> tuple[Tensor, Tensor]:
        whole = aim.sum(1, keepdim=True)
        return torch.sub(*aim[:, 1:].chunk(2, 1)) - spring.heading * whole, whole * spring.give

    def step(self, aim: Tensor, motion: Motion) -> Pair:
        dual = torch.cat([motion.length, motion.length - motion.move, motion.length + motion.move], 1)
        primal = self.cone.respond(aim, dual)
        # The stiff entries magnify rounding. They are also the large ones, so they take up the error in the sum.
        missing = (motion.price - primal.sum(1, keepdim=True)) / self.cone.stiffness.sum(1, keepdim=True)
        return Pair(primal.addcmul(self.cone.stiffness, missing), dual)


NORMS: dict[float, type[Norm]] = {1: TaxicabNorm, 2: EuclideanNorm, math.inf: MaximumNorm}
