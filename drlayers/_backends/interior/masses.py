"""How each sample's mass is shared between the pieces."""

import torch
from torch import Tensor

from .algebra import dot


class MassBalance:
    """Solves softness·dπ = pressure − dy in each block, with the dπ of a sample summing to its deficit."""

    def __init__(self, softness: Tensor, pieces: int) -> None:
        self.ease = softness.reciprocal().view(len(softness), pieces, -1)
        self.whole = self.ease.sum(1, keepdim=True)
        self.share = self.ease / self.whole

    def masses(self, pressure: Tensor, deficit: Tensor) -> Tensor:
        """dπ, (B, 1, M)."""
        by_piece = pressure.view_as(self.ease)
        mass = (by_piece - dot(by_piece, self.share)) * self.ease
        # The sum is zero but for rounding, which a large ease magnifies. Measuring it cancels that too.
        return mass.addcmul(self.share, deficit - mass.sum(1, keepdim=True)).view_as(pressure)

    def level(self, pressure: Tensor, deficit: Tensor) -> Tensor:
        """dy, (B, 1, N)."""
        return dot(pressure.view_as(self.ease), self.share).addcdiv_(deficit, self.whole, value=-1)

    def add_curvature(self, matrix: Tensor, rows: Tensor, weights: Tensor) -> None:
        """Add Σ weight·ease·(row − mean row)², in place.

        Taking one piece at a time against the mean of those before it needs only J − 1 terms a sample, and never
        multiplies a rounding error by the largest ease.
        """
        pieces = self.ease.shape[1]
        (mean, *others), (ease, *eases) = rows.chunk(pieces, 2), self.ease.chunk(pieces, 1)
        for index, (row, next_ease) in enumerate(zip(others, eases, strict=True), 2):
            together = ease + next_ease
            share, difference = next_ease / together, row - mean
            matrix.baddbmm_(difference * (weights * ease * share), difference.mT)
            if index < pieces:
                mean, ease = torch.addcmul(mean, difference, share), together


def deficit(mass: Tensor, supply: Tensor) -> Tensor:
    return supply - mass.view(len(mass), -1, supply.shape[2]).sum(1, keepdim=True)
