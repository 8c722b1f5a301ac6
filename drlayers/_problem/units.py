"""The change of units that makes the data, the loss and every variable about one in size."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._records import map_tensors
from .program import Program, for_each_piece

LEAST_SPREAD = 0.01


def or_one(size: Tensor) -> Tensor:
    return torch.where(size > 0, size, 1.0)


def mean_of(samples: Tensor, weights: Tensor) -> Tensor:
    return (weights[..., None, :] @ samples)[..., 0, :]


def spread_of(samples: Tensor, weights: Tensor) -> Tensor:
    """The root mean square deviation, or the size of the mean where the samples do not vary."""
    mean = mean_of(samples, weights)
    squares, size = (samples - mean[..., None, :]).square().mean(-1), mean.square().mean(-1)
    # Where one sample has nearly all the weight, the deviation would be lost beside that sample's own size.
    present = weights > 0
    least = LEAST_SPREAD**2 * size.minimum((squares * present).sum(-1) / present.sum(-1))
    variance = (squares * weights).sum(-1).maximum(least)
    return torch.where(variance > 1e-18 * size, variance, or_one(size)).sqrt()


def in_metric(rows: Tensor, metric: Tensor | None) -> Tensor:
    return rows if metric is None else rows * metric[:, None] if metric.ndim == 2 else rows @ metric


def centred(pieces: Tensor, origin: Tensor) -> Tensor:
    """The same pieces as functions of ξ − origin."""
    slopes = pieces[:, :, 1:]
    return torch.cat([pieces[:, :, :1] + for_each_piece(origin, pieces)[:, :, None] @ slopes, slopes], 2)


class Units(NamedTuple):
    """A program measures ξ from `origin` in units of `spread`, the loss in `loss`, and v in `variables`.

    With a transport set's `metric` L, its coordinates are Lᵀ(ξ − origin), and `spread` is theirs.
    """

    origin: Tensor  # (B, K)
    spread: Tensor  # (B,)
    loss: Tensor  # (B,)
    variables: Tensor  # (B, n)
    metric: Tensor | None = None  # (B, K, K), or its diagonal, (B, K)

    @staticmethod
    def of(pieces: Tensor, origin: Tensor, spread: Tensor, size: Tensor, steepness: Tensor | None) -> "Units":
        slopes = pieces[:, :, 1:].abs().amax(2)
        if steepness is None:
            slope = torch.maximum(slopes[..., 0], slopes[..., 1:].amax(2) * size[:, None]).mean(1)
        else:
            slope = steepness * size
        intercepts = pieces[:, :, 0, 1:].abs().amax(1)
        loss = or_one(torch.where(slope > 0, slope * spread, intercepts.amax(1) * size))  # the second is a plain cost
        # A variable that no slope depends on gets the unit that moves the loss by one.
        shifts_only = (slopes[..., 1:].amax(1) == 0) & (intercepts > 0)
        variables = torch.where(shifts_only, loss[:, None] / or_one(intercepts), size[:, None])
        return Units(origin, spread, loss, variables)

    def detached(self) -> "Units":
        """For an exact answer, which does not depend on the scales. A smoothed one does."""
        return map_tensors(Tensor.detach, self)._replace(origin=self.origin, metric=self.metric)

    def moves(self, natural: Tensor) -> Tensor:
        """Differences of points, (B, any, K), in the program's units."""
        return in_metric(natural, self.metric) / self.spread[:, None, None]

    def natural_moves(self, moves: Tensor) -> Tensor:
        """The inverse of `moves`."""
        return in_metric(moves, self._inverse_metric()) * self.spread[:, None, None]

    def _inverse_metric(self) -> Tensor | None:
        return None if self.metric is None else 1 / self.metric if self.metric.ndim == 2 else self.metric.inverse()

    def natural_slopes(self, slopes: Tensor) -> Tensor:
        """Slopes (B, any, K) in the program's coordinates, as slopes in ξ."""
        metric = self.metric if self.metric is None or self.metric.ndim == 2 else self.metric.mT
        return in_metric(slopes, metric) / self.spread[:, None, None]

    def points(self, natural: Tensor) -> Tensor:
        """(B, any, K) in the program's units. Infinite entries stay infinite, and take no gradient."""
        distant = natural.isinf()
        inside = self.moves(natural.masked_fill(distant, 0.0) - self.origin[:, None])
        return torch.where(distant, natural.detach(), inside)

    def program(self, pieces: Tensor, samples: Tensor, weights: Tensor) -> Program:
        """The sample average, with no constraints yet."""
        intercepts, slopes = centred(pieces, self.origin).split([1, pieces.shape[2] - 1], 2)
        if (inverse := self._inverse_metric()) is not None:
            slopes = (
                slopes * for_each_piece(inverse, pieces)[..., None] if inverse.ndim == 2 else inverse[:, None] @ slopes
            )
        columns = pad(self.variables, (1, 0), value=1.0) / self.loss[:, None]
        pieces = torch.cat([intercepts, slopes * self.spread[:, None, None, None]], 2) * columns[:, None, None]
        cost = torch.zeros_like(columns)
        no_rows = cost[:, None][:, :0]
        samples = self.moves(samples - self.origin[:, None])
        return Program(cost, pieces, no_rows, no_rows, samples, weights)
