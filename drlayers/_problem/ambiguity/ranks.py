"""How far each sample can move at a given cost in rank.

In each coordinate a value occupies the interval [F⁻, F] of the samples' marginal, and the rank distance between two
values is the gap between their intervals. Samples are (B, N, K) and weights (B, N).
"""

from enum import Enum, auto
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._safeguards.problem import DEGENERACY


class Slide(Enum):
    """How a box's edge passes to its next stop as the rank radius grows. With equal weights the last two agree."""

    NEVER = auto()  # it jumps, as in the definition
    BRIEFLY = auto()  # over the least weight's worth of radius, so that a weight of two acts as a repeated sample
    ALWAYS = auto()  # over the weight of the sample that it passes, so that the radius always has a gradient


class Marginals(NamedTuple):
    """Each coordinate's samples in rising order, (B, K, N), with the weight up to and including each."""

    ordered: Tensor
    cumulative: Tensor

    @staticmethod
    def of(samples: Tensor, weights: Tensor) -> "Marginals":
        ordered, order = samples.mT.sort(dim=2, stable=True)
        return Marginals(
            ordered.contiguous(), weights[:, None].expand_as(order).gather(2, order).cumsum(2).contiguous()
        )

    def interval(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """F⁻ and F of points (B, any, K), in that shape."""
        levels, points = pad(self.cumulative, (1, 0)), points.mT.contiguous()
        below, through = (torch.searchsorted(self.ordered, points, right=side) for side in (False, True))
        return levels.gather(2, below).mT, levels.gather(2, through).mT


def measure_rank_gap(first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor]) -> Tensor:
    return torch.maximum(first[0] - second[1], second[0] - first[1]).clamp_min(0)


def _find_upper_edges(samples: Tensor, weights: Tensor, end: Tensor, radii: Tensor, slide: Slide) -> Tensor:
    marginals = Marginals.of(samples, weights)
    cumulative, count = marginals.cumulative, samples.shape[1]
    levels = (marginals.interval(samples)[1][:, :, None] + radii[..., None]).flatten(1, 2).mT.contiguous()
    stops = torch.cat([marginals.ordered, end.mT], 2)
    reached = torch.searchsorted(cumulative, levels + DEGENERACY.rank_tolerance, right=True)
    edges = stops.gather(2, reached)
    if slide != Slide.NEVER:
        # At `jump` the edge would jump to the next sample, and on past those that weigh next to nothing.
        jump = cumulative.gather(2, reached.clamp_max(count - 1))
        following = stops.gather(2, torch.searchsorted(cumulative, jump + DEGENERACY.rank_tolerance, right=True))
        if slide == Slide.BRIEFLY:
            width = weights.masked_fill(weights == 0, 1.0).amin(1)[:, None, None]
        else:
            width = jump - pad(cumulative, (1, 0)).gather(2, reached.clamp_max(count - 1))
        width = width.clamp_min(DEGENERACY.rank_tolerance)
        early = width - (jump - levels)
        early = torch.where(early.abs() <= DEGENERACY.rank_tolerance, early - early.detach(), early).clamp_min(0)
        sliding = following.isfinite() & (reached < count)
        edges = edges + (early / width).clamp_max(1) * (following.where(sliding, 0.0) - edges.where(sliding, 0.0))
    return edges.mT.unflatten(1, (count, -1))


def build_boxes(
    samples: Tensor, weights: Tensor, support: tuple[Tensor, Tensor], radii: Tensor, slide: Slide = Slide.NEVER
) -> tuple[Tensor, Tensor]:
    """The lower and upper edges, (B, N, L, K), of the boxes within each of the rank radii (B, 1 or N, L)."""
    lower = -_find_upper_edges(-samples, weights, -support[0], radii, slide)
    return lower, _find_upper_edges(samples, weights, support[1], radii, slide)
