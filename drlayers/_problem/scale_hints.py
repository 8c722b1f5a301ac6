"""How large the decision is. That sets the units of a solve, and with them what its tolerance and smoothing mean.

A limit says little about the size until it binds. So the first guess is from below, and the solve runs inside a
bounding box around it. Limits outside the box cannot bind, and are left out. `_layers/rescaling.py` corrects the guess.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .program.maps import Map, add, after, dense, largest_coefficients, read_constants
from .units import measure_rates, soften_largest


class ScaleHints(NamedTuple):
    """Sizes that the problem suggests. Each is in the decision's units, and zero where there is none."""

    budget: Tensor  # (B,)
    forced: Tensor  # what the other constraints need at least, (B,)
    breakpoints: Tensor  # where a limit or a kink of the loss might stop a growing decision, (B, any)
    loss: Tensor  # where the decision's part of the loss matches the rest, (B,)
    shift: Tensor  # what a decision that only shifts the loss needs for each unit of a solve's value, (B,)

    def find_least(self) -> Tensor:
        """The budget, unless the other constraints force far more."""
        return self.budget.maximum(self.forced - 3 * self.budget)

    def guess(self) -> Tensor:
        """If nothing is forced, the nearest breakpoint."""
        least = self.find_least()
        return torch.where(least > 0, least, self.find_next(torch.zeros_like(least), torch.ones_like(least)))

    def find_next(self, beyond: Tensor, default: Tensor) -> Tensor:
        """About the least breakpoint above `beyond`. It is smooth at ties, and far ones do not count."""
        ahead = (self.breakpoints > beyond[:, None]) & self.breakpoints.isfinite()
        least = self.breakpoints.detach().masked_fill(~ahead, torch.inf).amin(1, keepdim=True)
        found = ahead.any(1, keepdim=True)
        closeness = torch.where(ahead, least.where(found, 1.0) / self.breakpoints.where(ahead, 1.0), (~found).double())
        mean = least.where(found, 1.0)[:, 0] * (closeness**3).sum(1) / (closeness**4).sum(1)
        return mean.where(found[:, 0], default)


class LossRates(NamedTuple):
    """How a loss depends on the outcome and on the decision, by and large."""

    entries: Tensor  # the loss from one unit of each entry, (B, D)
    swing: Tensor  # how far the part that no entry scales varies with the outcome, (B,)
    kinks: Tensor  # how far the pieces' constants lie apart, (B,)
    highest: Tensor  # about the largest loss of a decision of zero, (B,)
    shifts_only: Tensor  # whether no slope depends on the decision, (B,)

    @staticmethod
    def of(pieces: Map, scales: Tensor) -> "LossRates":
        """For pieces that are centred on the samples, whose coordinates vary by `scales` (B, K)."""
        constants, (intercepts, swings) = read_constants(pieces.narrow(2, 0, 1))[..., 0], measure_rates(pieces, scales)
        own_swings = read_constants(swings)
        return LossRates(
            dense(add(intercepts, swings).amax(1))[:, 1:],
            own_swings.amax(1),
            (constants - constants.mean(1, keepdim=True)).abs().amax(1),
            (constants + own_swings).amax(1),
            largest_coefficients(after(pieces, 2)).flatten(1).amax(1) == 0,
        )

    def find_size(self, loss: Tensor, proportions: Tensor | float) -> Tensor:
        """The size at which a decision changes the loss by this much, or zero if none does."""
        rate = soften_largest(self.entries * proportions, 1)
        return loss / rate.where(rate > 0, torch.inf)
