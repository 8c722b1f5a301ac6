"""The transport norm of each block, as a cone.

The primal side holds a bound ρ and a slope ζ with ‖ζ‖_* ≤ ρ. The dual side holds a length t and a move e with
‖e‖ ≤ t. Linearised, all three norms take one form, which is all that the elimination needs to know:

    dζ = d∘de + f·(dρ − r·f·de) + b_ζ          dt = f·de − s·dρ + b_t                          (4)
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from ..algebra import dot
from ..cones import Lorentz, Orthant, Pair, inverse


class NormScaling(NamedTuple):
    diagonal: Tensor  # d, (B, 1 or K, M)
    direction: Tensor  # f, (B, K, M)
    rank_one: Tensor  # r
    length_by_bound: Tensor  # s
    margin: Tensor  # 1 − r·Σ f²/d, which is tiny, so each norm finds it without subtracting


class NormStep(NamedTuple):
    """The steps of ρ, ζ, t and e."""

    norm_bound: Tensor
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
    def start(norm_bound: Tensor, slope: Tensor, barrier: Tensor) -> Pair:
        """The central pair with this bound and slope."""

    @abstractmethod
    def scaling(self) -> NormScaling: ...

    @abstractmethod
    def offsets(self, scaling: NormScaling, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """b_ζ and b_t."""

    @abstractmethod
    def step(self, rhs: Tensor, step: NormStep) -> Pair: ...

    def cancel_drift(self, primal_step: Tensor, norm_bound: Tensor) -> Tensor:
        """Lead the entries that imply ρ back to it. No residual sees the rounding that a huge start leaves in them."""
        return primal_step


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
    def start(norm_bound: Tensor, slope: Tensor, barrier: Tensor) -> Pair:
        primal = torch.cat([norm_bound, slope], 1)
        return Pair(primal, barrier * inverse(primal))

    def scaling(self) -> NormScaling:
        head, tail = _head_and_tail(self.cone.axis)
        scale, doubled = self.cone.scale, head + head
        square = doubled * head
        margin = (square - 1).reciprocal()
        return NormScaling(scale, tail * (doubled * margin), scale / (square * margin), margin / scale, margin)

    def offsets(self, scaling: NormScaling, rhs: Tensor) -> tuple[Tensor, Tensor]:
        head, tail = _head_and_tail(rhs)
        return tail.addcmul(scaling.direction, head, value=-1), head * scaling.length_by_bound

    def step(self, rhs: Tensor, step: NormStep) -> Pair:
        return Pair(torch.cat([step.norm_bound, step.slope], 1), torch.cat([step.length, -step.move], 1))


class TaxicabNorm(Norm):
    """ℓ1 transport. Primal (ρ − ζ, ρ + ζ), and dual the move's positive and negative parts."""

    cone: Orthant

    def __init__(self, pair: Pair) -> None:
        self.cone, self.degree = Orthant(pair, find_dual=True), pair.primal.shape[1]
        self.slope = -0.5 * torch.sub(*pair.primal.chunk(2, 1))
        self.length = pair.dual.sum(1, keepdim=True)
        self.move = torch.sub(*pair.dual.chunk(2, 1))

    @staticmethod
    def start(norm_bound: Tensor, slope: Tensor, barrier: Tensor) -> Pair:
        primal = torch.cat([norm_bound - slope, norm_bound + slope], 1)
        return Pair(primal, barrier / primal)

    def scaling(self) -> NormScaling:
        up, down = self.cone.scaling.chunk(2, 1)
        diagonal = (up + down).reciprocal()
        length_by_bound = 4 * dot(up * diagonal, down)
        return NormScaling(
            diagonal,
            (up - down) * diagonal,
            torch.zeros_like(length_by_bound),
            length_by_bound,
            torch.ones_like(length_by_bound),
        )

    def offsets(self, scaling: NormScaling, rhs: Tensor) -> tuple[Tensor, Tensor]:
        up, down = rhs.chunk(2, 1)
        net = down - up
        return scaling.diagonal * net, rhs.sum(1, keepdim=True) + dot(scaling.direction, net)

    def step(self, rhs: Tensor, step: NormStep) -> Pair:
        primal = torch.cat([step.norm_bound - step.slope, step.norm_bound + step.slope], 1)
        dual = self.cone.respond(rhs, primal)
        # The heavily scaled side magnifies rounding. It is also the large one, so it takes up the error in the move.
        up, down = self.cone.scaling.chunk(2, 1)
        missing = (step.move - torch.sub(*dual.chunk(2, 1))) / (up + down)
        return Pair(primal, dual.addcmul(self.cone.scaling, torch.cat([missing, -missing], 1)))

    def cancel_drift(self, primal_step: Tensor, norm_bound: Tensor) -> Tensor:
        drift = norm_bound - torch.add(*self.cone.pair.primal.chunk(2, 1)) / 2
        return primal_step.addcmul(self.cone.pair.primal, (drift / norm_bound).repeat(1, 2, 1))


class MaximumNorm(Norm):
    """Max-norm transport. Primal the unused bound and the slope's two parts, and dual (t, t − e, t + e)."""

    cone: Orthant

    def __init__(self, pair: Pair) -> None:
        self.cone, self.degree = Orthant(pair), pair.primal.shape[1]
        self.slope = torch.sub(*pair.primal[:, 1:].chunk(2, 1))
        self.length, sides = _head_and_tail(pair.dual)
        self.move = -0.5 * torch.sub(*sides.chunk(2, 1))

    @staticmethod
    def start(norm_bound: Tensor, slope: Tensor, barrier: Tensor) -> Pair:
        unused = (norm_bound - slope.abs().sum(1, keepdim=True)) / (2 * slope.shape[1] + 1)
        primal = torch.cat([unused, unused + slope.relu(), unused + (-slope).relu()], 1)
        return Pair(primal, (barrier / unused).expand_as(primal))

    def scaling(self) -> NormScaling:
        unused, sides = _head_and_tail(self.cone.scaling)
        up, down = sides.chunk(2, 1)
        diagonal, rank_one = up + down, self.cone.scaling.sum(1, keepdim=True)
        margin = (unused + 4 * dot(up / diagonal, down)) / rank_one
        return NormScaling(diagonal, (up - down) / rank_one, rank_one, rank_one.reciprocal(), margin)

    def offsets(self, scaling: NormScaling, rhs: Tensor) -> tuple[Tensor, Tensor]:
        whole = rhs.sum(1, keepdim=True)
        return torch.sub(*rhs[:, 1:].chunk(2, 1)) - scaling.direction * whole, whole * scaling.length_by_bound

    def step(self, rhs: Tensor, step: NormStep) -> Pair:
        dual = torch.cat([step.length, step.length - step.move, step.length + step.move], 1)
        primal = self.cone.respond(rhs, dual)
        # Entries of a large scaling magnify rounding. They are large too, so they take up the error in the sum.
        missing = (step.norm_bound - primal.sum(1, keepdim=True)) / self.cone.scaling.sum(1, keepdim=True)
        return Pair(primal.addcmul(self.cone.scaling, missing), dual)

    def cancel_drift(self, primal_step: Tensor, norm_bound: Tensor) -> Tensor:
        primal = self.cone.pair.primal
        return primal_step.addcmul(primal, (norm_bound - primal.sum(1, keepdim=True)) / norm_bound)


NORMS: dict[float, type[Norm]] = {1: TaxicabNorm, 2: EuclideanNorm, math.inf: MaximumNorm}
