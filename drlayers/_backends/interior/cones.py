"""The two symmetric cones, each linearised at a pair of interior points that should be complementary.

Both offer the same few operations. Linearised complementarity ties the step of one point to the other's:

    step of `found` = rhs − scaling · step of `given`                                         (3)

A *rate* is the fastest relative change along a step. At a rate of −r, the boundary is a step of length 1/r away.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .algebra import dot, smallest
from .streams import cached_on_device


class Lengths(NamedTuple):
    """One number for the primal side (decision and dual variables) and one for the dual side (the adversary)."""

    primal: Tensor
    dual: Tensor


class Pair(NamedTuple):
    primal: Tensor
    dual: Tensor

    def add_step(self, step: "Pair", lengths: Lengths) -> "Pair":
        return Pair(self.primal.addcmul(step.primal, lengths.primal), self.dual.addcmul(step.dual, lengths.dual))


class Target(NamedTuple):
    """The point of the central path to aim for. The predictor has none: it aims at the optimum itself."""

    barrier: Tensor  # μ, (B, 1, 1)
    correction: Tensor  # the share of the predictor's second-order term to correct for


class Orthant:
    """Nonnegative entries. The primal point is the found one unless `find_dual` is set."""

    def __init__(self, pair: Pair, find_dual: bool = False) -> None:
        self.pair = pair
        self.given, self.found = pair if find_dual else (pair.dual, pair.primal)
        self.scaling = self.found / self.given

    def gap(self) -> Tensor:
        return dot(*self.pair)

    def off_centre(self, barrier: Tensor) -> Tensor:
        """Each block's squared relative distance from the central path."""
        error = self.given * self.found / barrier - 1
        return dot(error, error)

    def rhs(self, target: Target | None, affine: Pair | None) -> Tensor:
        if target is None:
            return -self.found
        product = target.barrier
        if affine is not None:
            product = product.addcmul(affine.primal * affine.dual, target.correction, value=-1)
        return (product / self.given).sub_(self.found)

    def respond(self, rhs: Tensor, given_step: Tensor) -> Tensor:
        return rhs.addcmul(self.scaling, given_step, value=-1)

    def rates(self, step: Pair) -> Lengths:
        return Lengths(smallest(step.primal / self.pair.primal), smallest(step.dual / self.pair.dual))


@cached_on_device
def _signs(size: int, device: torch.device) -> Tensor:
    return 1.0 - 2.0 * (torch.arange(size, device=device) > 0).double()[:, None]


def reflect(vector: Tensor) -> Tensor:
    """J of the cone x₀ ≥ ‖x₁, x₂, …‖."""
    return vector * _signs(vector.shape[1], vector.device)


def reflect_rotated(vector: Tensor) -> Tensor:
    """J of the cone 2·x₀·x₁ ≥ x₂²."""
    first, second, third = vector.chunk(3, 1)
    return torch.cat([second, first, -third], 1)


def inverse(vector: Tensor, mirror: Callable[[Tensor], Tensor] = reflect) -> Tensor:
    mirrored = mirror(vector)
    return mirrored / dot(vector, mirrored)


class Lorentz:
    """Second-order cones with Nesterov-Todd scaling: scaling = scale·(2·axis·axisᵀ − J)."""

    def __init__(self, pair: Pair, find_dual: bool = False, mirror: Callable[[Tensor], Tensor] = reflect) -> None:
        self.mirror, self.find_dual = mirror, find_dual
        self.given, self.found = self._by_role(pair)
        given_mirrored, found_mirrored = mirror(self.given), mirror(self.found)
        self.given_determinant = dot(self.given, given_mirrored)
        self.found_determinant = dot(self.found, found_mirrored)
        self.given_inverse = given_mirrored.div_(self.given_determinant)
        self.found_inverse = found_mirrored.div_(self.found_determinant)
        self.product = dot(*pair)
        mean = (self.given_determinant * self.found_determinant).sqrt()
        self.scale = mean / self.given_determinant
        self.axis = self.found.addcmul(self.given_inverse, mean) * (2 * self.scale * (mean + self.product)).rsqrt()

    def _by_role(self, pair: Pair) -> tuple[Tensor, Tensor]:
        return pair if self.find_dual else (pair.dual, pair.primal)

    def gap(self) -> Tensor:
        return self.product

    def off_centre(self, barrier: Tensor) -> Tensor:
        error = self.found / barrier - self.given_inverse
        return 2 * dot(self.given, error).square() - self.given_determinant * dot(error, self.mirror(error))

    def rhs(self, target: Target | None, affine: Pair | None) -> Tensor:
        if target is None:
            return -self.found
        rhs = (self.given_inverse * target.barrier).sub_(self.found)
        if affine is None:
            return rhs
        # Mehrotra's term, as the Jordan triple product of the two steps and the given point's inverse.
        given, found = self._by_role(affine)
        found = found * target.correction
        rhs.addcmul_(self.given_inverse, dot(given, found), value=-1)
        rhs.addcmul_(found, dot(given, self.given_inverse), value=-1)
        return rhs.addcmul_(self.mirror(given), dot(found, self.given) / self.given_determinant)

    def respond(self, rhs: Tensor, given_step: Tensor) -> Tensor:
        stretched = self.mirror(given_step).addcmul_(self.axis, dot(self.axis, given_step), value=-2)
        return rhs.addcmul(stretched, self.scale)

    def rates(self, step: Pair) -> Lengths:
        given_step, found_step = self._by_role(step)
        given = self._rate(given_step, self.given_inverse, self.given_determinant)
        found = self._rate(found_step, self.found_inverse, self.found_determinant)
        return Lengths(given, found) if self.find_dual else Lengths(found, given)

    def _rate(self, step: Tensor, point_inverse: Tensor, determinant: Tensor) -> Tensor:
        mean = dot(step, point_inverse)
        spread = mean.square().addcdiv_(self.mirror(step).mul_(step).sum(1, keepdim=True), determinant, value=-1)
        return smallest(mean - spread.relu().sqrt())
