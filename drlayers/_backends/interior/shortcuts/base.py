"""What the two relaxations share."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ...._problem.program import Answer, MomentBound, Program
from ..method.newton import Iterate

# A constraint counts as slack only with this share of it to spare, which is far more than the duals' error.
SPARE = 1e-4
# Of a search for a worst case. It gives up sooner if, at its present pace, it would not get there.
MOST_ROUNDS = 30


class Whole(NamedTuple):
    """A program with both constraints."""

    program: Program  # without its transport
    radius: Tensor
    order: int
    region: MomentBound
    in_range: Tensor  # where the samples lie in Σ0's range, as both proofs assume

    @staticmethod
    def of(program: Program, tolerance: float) -> "Whole":
        assert program.transport
        radius, order, _, region = program.transport
        assert isinstance(region, MomentBound)
        with torch.no_grad():
            outside = program.samples - program.samples @ region.whitener.mT @ region.factor.mT
            distance = (outside.square().sum(2) * program.weights).sum(1).sqrt()
        in_range = distance <= (10 * SPARE * radius).clamp_max(tolerance)
        return Whole(program._replace(transport=None), radius, order, region, in_range)

    def white_samples(self) -> Tensor:
        """(B, R, N)."""
        return self.region.whitener @ self.program.samples.mT


class Relaxation(Protocol):
    """A record of a batch of problems, each without one of its constraints."""

    @staticmethod
    def of(whole: Whole) -> "Relaxation | None":
        """None if no problem of the batch could be settled this way."""

    @staticmethod
    def title() -> str: ...

    @property
    def program(self) -> Program:
        """With the samples at rest, and any further variables last."""

    def is_tight(self, solution: Iterate) -> Tensor:
        """Where a worst case is found that meets the other constraint too, (B,)."""

    def priced(self, answer: Answer) -> Answer:
        """With the prices of the radius and the bound."""
