"""The node of the best move inside each box: the moving adversary with one piece, whose samples are the options.

Its variables are the slopes, β and λ. Its masses are conditional on an option's share of the barrier.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._problem.program import Expectation, Transport, identity
from ..adversary.elimination import Reduced, Residuals, State
from ..adversary.moving import Moving, MovingSystem


class Moves(NamedTuple):
    moving: Moving
    shares: Tensor

    @staticmethod
    def of(samples: Tensor, transport: Transport, weights: Tensor, shares: Tensor) -> "Moves":
        batch, _, size = samples.shape
        pieces = pad(identity(size, samples), (1, 1, 1, 0)).expand(batch, 1, -1, -1)
        moving = Moving.of(Expectation(pieces[:, 0, :1], pieces, samples, weights[:, 0], transport), False, False)
        own = weights * shares
        blocks = moving.blocks._replace(sample_weights=own, weights=own, pool=own.mT)
        return Moves(moving._replace(blocks=blocks, supply=shares), shares)

    def start(self, variables: Tensor, barrier: Tensor, supply: Tensor) -> tuple[State, Tensor]:
        moving = self.moving._replace(supply=supply / self.shares)
        intercept, slope = moving.intercepts_and_slopes(variables[:, :-1])
        state = moving.centre(intercept, slope, variables[:, -1:].clone(), barrier, None)
        return state, state.level

    def at(self, state: State, supply: Tensor) -> "MovesSystem":
        return MovesSystem(self.moving._replace(supply=supply / self.shares), state, self.shares)


class MovesSystem(MovingSystem):
    def __init__(self, data: Moving, state: State, shares: Tensor) -> None:
        super().__init__(data, state, None)
        self.shares, self.budget = shares, torch.zeros_like(self.budget)

    def levels(self) -> Tensor:
        return self.state.level

    def residuals(self, variables: Tensor) -> tuple[Residuals, Tensor]:
        """The groups share the radius, so what this one spends is a part of the gradient."""
        residuals, gradient = super().residuals(variables[:, :-1])
        return residuals._replace(budget=self.budget), torch.cat([gradient, residuals.budget], 1)

    def level_rows(self) -> tuple[Tensor, Tensor]:
        return self.elimination.mass_rows, (self.elimination.balance.whole * self.shares).reciprocal()

    def level_offsets(self, reduced: Reduced) -> Tensor:
        return self.elimination.balance.level(reduced.mass_rhs, reduced.residuals.mass)

    def load(self, reduced: Reduced, multiplier_step: Tensor) -> Reduced:
        mass = reduced.residuals.mass.addcdiv(multiplier_step, self.shares)
        return reduced._replace(residuals=reduced.residuals._replace(mass=mass))

    def atoms(self) -> Tensor:
        return self.region.atoms()
