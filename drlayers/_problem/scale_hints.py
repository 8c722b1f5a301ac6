"""How large the decision is. That sets the units of a solve, and with them what its tolerance and smoothing mean.

A limit says little about the size until it binds. So the first guess is from below, and the solve runs inside a
bounding box around it. Limits outside the box cannot bind, and are left out. `_layers/rescaling.py` corrects the guess.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class ScaleHints(NamedTuple):
    """Sizes that the problem suggests. Each is in the decision's units, and zero where there is none."""

    budget: Tensor  # (B,)
    forced: Tensor  # what the other constraints need at least, (B,)
    breakpoints: Tensor  # where a limit or a kink of the loss might stop a growing decision, (B, any)
    loss: Tensor  # see `estimate_loss_size`, (B,)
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


def estimate_limit_sizes(pieces: Tensor, bound: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """About the size that a limit on a loss forces, and the size at which it stops a growing decision."""
    intercepts, slopes = pieces[:, :, 0], pieces[:, :, 1:].abs().amax(2) * spread[:, None, None]
    rate = (intercepts[..., 1:].abs() + slopes[..., 1:]).amax((1, 2))
    excess = (intercepts[..., 0] + slopes[..., 0]).amax(1) - bound
    sizes = excess.nan_to_num(0.0, 0.0, 0.0) / rate.where(rate > 0, torch.inf)
    return sizes.relu(), (-sizes).relu()


def estimate_quadratic_size(pieces: Tensor, quadratic: Tensor, spread: Tensor) -> Tensor:
    """About where the quadratic cost outgrows what the loss can gain."""
    rate = (pieces[:, :, 0, 1:].abs() + pieces[:, :, 1:, 1:].abs().amax(2) * spread[:, None, None]).mean((1, 2))
    curvature = quadratic.diagonal(dim1=1, dim2=2).mean(1)
    return rate / curvature.where(curvature > 0, torch.inf)


def estimate_loss_size(pieces: Tensor, spread: Tensor) -> Tensor:
    """The size at which the decision's part of the loss matches the rest, for pieces centred on the samples."""
    intercepts, slopes = pieces[:, :, 0], pieces[:, :, 1:].abs().amax(2) * spread[:, None, None]
    rest = (intercepts[..., 0] - intercepts[..., :1].mean(1)).abs().amax(1) + slopes[..., 0].amax(1)
    rate = (intercepts[..., 1:].abs() + slopes[..., 1:]).amax((1, 2))
    return rest / rate.where(rate > 0, torch.inf)
