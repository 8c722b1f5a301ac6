"""How each sample's mass is shared between the pieces."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ...._safeguards.interior import STEPPING
from ..algebra import add_lower, dot, weighted_sum


class MassBalance:
    """Solves (9) and (10): σ̃·dπ = mass_rhs − dy in each block, with the dπ of a sample summing to its deficit."""

    def __init__(self, pivot: Tensor, pieces: int) -> None:
        self.inverse_pivot = pivot.reciprocal().view(len(pivot), pieces, -1)
        self.whole = self.inverse_pivot.sum(1, keepdim=True)
        self.share = self.inverse_pivot / self.whole

    def masses(self, mass_rhs: Tensor, deficit: Tensor | float) -> Tensor:
        """dπ, (B, 1, M)."""
        by_piece = mass_rhs.view_as(self.inverse_pivot)
        mass = (by_piece - dot(by_piece, self.share)) * self.inverse_pivot
        # The sum is zero but for rounding, which a small pivot magnifies. Measuring it cancels that too.
        return mass.addcmul(self.share, deficit - mass.sum(1, keepdim=True)).view_as(mass_rhs)

    def level(self, mass_rhs: Tensor, deficit: Tensor) -> Tensor:
        """dy, (B, 1, N)."""
        return dot(mass_rhs.view_as(self.inverse_pivot), self.share).addcdiv_(deficit, self.whole, value=-1)

    def give(self, supply: Tensor, weights: Tensor) -> Tensor:
        """How far the weighted levels fall when every sample's mass must grow by its supply."""
        return weighted_sum(supply.square() / self.whole, weights)

    def contrasts(self, rows: Tensor, weights: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Differences of rows, with weights under which their squares sum to Σ weight·(row − mean row)²/σ̃.

        Taking one piece at a time against the mean of those before it needs only J − 1 terms a sample, and never
        divides a rounding error by the least pivot.
        """
        pieces = self.inverse_pivot.shape[1]
        (mean, *others), (inverse_pivot, *later) = rows.chunk(pieces, 2), self.inverse_pivot.chunk(pieces, 1)
        for index, (row, next_inverse) in enumerate(zip(others, later, strict=True), 2):
            together = inverse_pivot + next_inverse
            share, difference = next_inverse / together, row - mean
            yield difference, weights * inverse_pivot * share
            if index < pieces:
                mean, inverse_pivot = torch.addcmul(mean, difference, share), together

    def add_curvature(self, matrix: Tensor, rows: Tensor, weights: Tensor) -> None:
        for difference, share in self.contrasts(rows, weights):
            add_lower(matrix, difference * share, difference)


def share_barrier(weights: Tensor) -> tuple[Tensor, Tensor]:
    """Each sample's weight in the barrier, which is never tiny, and its own weight over that. All are (B, 1, N)."""
    present = weights > 0
    raised = weights.clamp_min(STEPPING.least_barrier_weight / present.to(weights).sum(2, keepdim=True))
    raised = raised / (raised * present).sum(2, keepdim=True)  # the degree counts the samples as one
    return raised * present, torch.where(present, weights / raised, 1.0)


def scale_by_multiplier(demand: Tensor, multiplier: Tensor | None) -> Tensor:
    """What an adversary's dual variables must add up to. A limit's are in proportion to its multiplier."""
    return demand if multiplier is None else demand * multiplier


def measure_deficit(mass: Tensor, supply: Tensor) -> Tensor:
    return supply - mass.view(len(mass), -1, supply.shape[2]).sum(1, keepdim=True)
