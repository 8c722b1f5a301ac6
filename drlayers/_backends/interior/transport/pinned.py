"""A norm with some coordinates that may not move.

There the move is zero, and the slope ζ is free and lies in no cone. In (4) that is an infinite d. A large finite one
leaves a tiny share of the residual, which the next step sees, so the solution is still exact.
"""

from typing import NamedTuple

from torch import Tensor

from ...._safeguards.interior import REGULARISATION
from ..cones import Lengths, Pair
from .norms import Norm, NormScaling, NormStep


class PinnedPair(NamedTuple):
    """A norm's pair, whose pinned coordinates stay at zero, and their slopes beside it."""

    primal: Tensor
    dual: Tensor
    slope: Tensor

    def add_step(self, step: "PinnedPair", lengths: Lengths) -> "PinnedPair":
        pair = Pair(*self[:2]).add_step(Pair(*step[:2]), lengths)
        return PinnedPair(*pair, self.slope.addcmul(step.slope, lengths.primal))


class PinnedNorm:
    def __init__(self, kind: type[Norm], state: PinnedPair, pins: Tensor, mass: Tensor) -> None:
        self.inner, self.pins, self.pinned, self.mass = kind(Pair(*state[:2])), pins, pins.sgn(), mass
        self.cone, self.degree, self.length = self.inner.cone, self.inner.degree, self.inner.length
        self.cancel_drift = self.inner.cancel_drift
        self.slope, self.move = self.inner.slope + state.slope, self.inner.move

    @staticmethod
    def start(kind: type[Norm], norm_bound: Tensor, slope: Tensor, barrier: Tensor, pinned: Tensor) -> PinnedPair:
        return PinnedPair(*kind.start(norm_bound, slope * (1 - pinned), barrier), slope * pinned)

    def scaling(self) -> NormScaling:
        scaling = self.inner.scaling()
        # Every other stiffness grows with the barrier, which starts huge where a piece lies far below the rest.
        stiffness = REGULARISATION.pin_stiffness * self.cone.gap().clamp_min(1)
        return scaling._replace(diagonal=scaling.diagonal + self.pins.square() * stiffness / self.mass)

    def offsets(self, scaling: NormScaling, rhs: Tensor) -> tuple[Tensor, Tensor]:
        return self.inner.offsets(scaling._replace(diagonal=scaling.diagonal * (1 - self.pinned)), rhs)

    def step(self, rhs: Tensor, step: NormStep) -> PinnedPair:
        moving = 1 - self.pinned
        pair = self.inner.step(rhs, step._replace(slope=step.slope * moving, move=step.move * moving))
        return PinnedPair(*pair, step.slope * self.pinned)
