"""The change of units that makes the data, the loss and every variable about one in size."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._records import map_tensors
from .program import Program


def or_one(size: Tensor) -> Tensor:
    return torch.where(size > 0, size, 1.0)


def mean_of(samples: Tensor, weights: Tensor) -> Tensor:
    return (weights[..., None, :] @ samples)[..., 0, :]


def spread_of(samples: Tensor, weights: Tensor) -> Tensor:
    """The root mean square deviation, or the size of the mean where the samples do not vary."""
    mean = mean_of(samples, weights)
    variance = mean_of((samples - mean[..., None, :]).square(), weights).mean(-1)
    size = mean.square().mean(-1)
    return torch.where(variance > 1e-18 * size, variance, or_one(size)).sqrt()


class Units(NamedTuple):
    origin: Tensor  # (B, K)
    spread: Tensor  # (B,)
    loss: Tensor  # (B,)
    variables: Tensor  # (B, n)

    @staticmethod
    def of(
        pieces: Tensor, origin: Tensor, spread: Tensor, decision_size: Tensor, steepness: Tensor | None, smooth: bool
    ) -> "Units":
        slopes = pieces[:, :, 1:].abs().amax(2)
        if steepness is None:
            slope = torch.maximum(slopes[..., 0], slopes[..., 1:].amax(2) * decision_size[:, None]).mean(1)
        else:
            slope = steepness * decision_size
        loss = or_one(slope * spread)
        # A variable that no slope depends on gets the unit that moves the loss by one.
        intercepts = pieces[:, :, 0, 1:].abs().amax(1)
        shifts_only = (slopes[..., 1:].amax(1) == 0) & (intercepts > 0)
        variables = torch.where(shifts_only, loss[:, None] / or_one(intercepts), decision_size[:, None])
        units = Units(origin, spread, loss, variables)
        # The exact answer does not depend on the scales. A smoothed one does, as smoothing is relative to them.
        return units if smooth else map_tensors(Tensor.detach, units)._replace(origin=origin)

    def points(self, natural: Tensor) -> Tensor:
        """(B, any, K) in the program's units. Infinite entries stay infinite, and take no gradient."""
        distant = natural.isinf()
        inside = (natural.masked_fill(distant, 0.0) - self.origin[:, None]) / self.spread[:, None, None]
        return torch.where(distant, natural.detach(), inside)

    def program(self, pieces: Tensor, samples: Tensor, weights: Tensor) -> Program:
        """The sample average, with no constraints yet."""
        slopes = pieces[:, :, 1:]
        intercepts = pieces[:, :, :1] + self.origin[:, None, None] @ slopes
        columns = pad(self.variables, (1, 0), value=1.0) / self.loss[:, None]
        pieces = torch.cat([intercepts, slopes * self.spread[:, None, None, None]], 2) * columns[:, None, None]
        cost = torch.zeros_like(columns)
        no_rows = cost[:, None][:, :0]
        samples = (samples - self.origin[:, None]) / self.spread[:, None, None]
        return Program(cost, pieces, no_rows, no_rows, samples, weights)
