"""Sharing the barrier unequally between many samples.

A step ends at the first sample that it takes across a kink. Under equal shares, the many samples far from any kink
pull the central path across about as many kinks as there are samples, so the iterations grow with their number. An
exact solve may follow any path to the optimum. So it gives the barrier to the samples that are near a kink, and among
them to those that the predictor moves most. Their kinks are then wide, and the others pull little.
"""

from torch import Tensor

from ...._problem.program import Expectation
from ...._safeguards.interior import FOCUSING
from ..algebra import dot, weighted_sum
from ..cones import Target


def gains_from_focus(part: Expectation) -> bool:
    """A moment bound's step assumes equal shares."""
    separate = part.transport is None or part.transport.region.is_separable()
    return separate and part.weights.shape[1] > FOCUSING.most_equal_samples


class Focus:
    def __init__(self, gaps: Tensor, mass: Tensor, weights: Tensor) -> None:
        """`gaps` and `mass` are each block's, (B, 1, M), and `weights` each sample's in the barrier."""
        self.weights, self.mass = weights, mass.view(len(mass), -1, weights.shape[2])
        self.shares = self._normalised(gaps.view_as(self.mass).sum(1, keepdim=True))

    def _normalised(self, amounts: Tensor) -> Tensor:
        return amounts / weighted_sum(amounts, self.weights)

    def _for_blocks(self, barrier: Tensor) -> Tensor:
        return barrier.repeat(1, 1, self.mass.shape[1])

    def keep(self, barrier: Tensor) -> Tensor:
        """Each block's barrier parameter under the present shares."""
        return self._for_blocks(barrier * self.shares)

    def aim(self, target: Target, affine_mass: Tensor | None) -> Target:
        """With a barrier parameter for each block. A target that has one for each sample already gives half of it."""
        barrier, shares = target.barrier, self.share(target, affine_mass)
        if barrier.shape[2] > 1:
            barrier = weighted_sum(barrier, self.weights)
            shares = ((shares + target.barrier / barrier) / 2).where(target.correction > 0, shares)
        return target._replace(barrier=self._for_blocks(barrier * shares))

    def share(self, target: Target, affine_mass: Tensor | None) -> Tensor:
        """Each sample's share of the barrier. A step that only centres keeps the present ones."""
        if affine_mass is None:
            return self.shares
        chances = self.mass / self.mass.sum(1, keepdim=True)
        nearness = self._normalised(dot(chances, 1 - chances) + FOCUSING.least_nearness)
        # By (3), this is how far the predictor moves each block's slack.
        moves = self.shares * (self.mass + affine_mass.view_as(self.mass)) / self.mass.square()
        moves = moves - moves.mean(1, keepdim=True)
        squares = dot(moves, moves)
        typical = weighted_sum(squares * nearness, self.weights) + FOCUSING.least_nearness
        need = nearness * (squares / typical + FOCUSING.least_move).sqrt()
        # The power 3/4 damps the shares, as each feeds back into its own nearness.
        shares = self._normalised(self._normalised((need * need.sqrt()).sqrt()) + FOCUSING.least_share)
        return shares.where(target.correction > 0, self.shares)
