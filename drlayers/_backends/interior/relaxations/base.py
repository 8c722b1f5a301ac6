"""What the two relaxations share."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ...._problem.program import Answer, MomentBound, Program
from ...._safeguards.interior import RELAXING
from ..method.newton import Iterate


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
        in_range = distance <= (10 * RELAXING.spare * radius).clamp_max(tolerance)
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

    def add_duals(self, answer: Answer) -> Answer:
        """With the dual variables of the radius and the bound."""
