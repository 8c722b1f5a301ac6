"""What a finite rank order offers each sample: boxes, (B, N, L, K), and their distances in rank."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._errors import TooLargeError
from ..._safeguards.problem import DEGENERACY
from .ranks import Marginals, build_boxes, measure_rank_gap

# The most (sample, box, coordinate) entries of one problem.
MOST_ENTRIES = 15_000_000
# A hull's length depends on the data. It is padded to a multiple of this, so that like data share a recording.
HULL_STEP = 4


class Offers(NamedTuple):
    lower: Tensor
    upper: Tensor
    distances: Tensor  # (B, N, L, 1) if a box is picked whole


def _refuse_if_large(samples: Tensor, boxes: int) -> None:
    _, count, size = samples.shape
    if (entries := count * boxes * size) > MOST_ENTRIES:
        raise TooLargeError(
            f"This finite rank_order with N={count} and K={size} takes {entries:,} entries, and the limit is "
            f"{MOST_ENTRIES:,}. About {int(count * (MOST_ENTRIES / entries) ** 0.5) - 1} samples would fit. "
            "Spearman's footrule and rank_order=inf have no such limit."
        )


def offer_boxes(samples: Tensor, weights: Tensor, support: tuple[Tensor, Tensor]) -> Offers:
    """Under the max norm, a whole box for each distance at which any coordinate's edge moves."""
    _refuse_if_large(samples, count := samples.shape[1])
    marginals = Marginals.of(samples, weights)
    below, through = marginals.interval(samples)
    start, stop = marginals.interval(torch.cat([support[0], samples, support[1]], 1))
    gaps = measure_rank_gap((below[:, :, None], through[:, :, None]), (start[:, None], stop[:, None]))
    ordered = gaps.flatten(2).sort(2).values
    repeated = pad(ordered.diff(dim=2) <= DEGENERACY.rank_tolerance / 2, (1, 0))
    _refuse_if_large(samples, count := max([count, *(~repeated).sum(2).amax(1).tolist()]))
    radii = _keep(~repeated, count, ordered)[0]
    return Offers(*build_boxes(samples, weights, support, radii), radii[..., None])


def offer_intervals(samples: Tensor, weights: Tensor, support: tuple[Tensor, Tensor], hull: int | None) -> Offers:
    """Where the costs separate, each coordinate's intervals from the sample to a stop, the nearest first.

    Where the gain is linear in the move, `hull` is the rank order. Then only the sample itself, and the stops on the
    concave hull of (fee, distance moved), can be best.
    """
    _refuse_if_large(samples, 1 if hull == 1 else samples.shape[1])
    down, up = _walk(-samples, weights, -support[0], hull), _walk(samples, weights, support[1], hull)
    own = samples[:, :, None]
    staying = [(own, torch.zeros_like(own), torch.ones_like(own, dtype=torch.bool))] * bool(hull)
    points, distances, new = (torch.cat(each, 2) for each in zip(*staying, (-down[0], *down[1:]), up, strict=True))
    steps = torch.cat([torch.arange(each[0].shape[2], device=new.device) for each in (*staying, down, up)])
    points, distances, new = (each.index_select(2, steps.argsort(stable=True)) for each in (points, distances, new))
    most = max([1, *new.sum(2).amax((1, 2)).tolist()])
    count = most + -most % HULL_STEP if hull else samples.shape[1] + 1
    points, distances = _keep(new, count, points, distances)
    return Offers(points.where(points < own, own), own.where(points < own, points), distances)


def _keep(kept: Tensor, count: int, *parts: Tensor) -> list[Tensor]:
    """The parts' kept entries, and then the last of those again, up to `count`."""
    order = (~kept).argsort(dim=2, stable=True)
    places = torch.arange(count, device=order.device).view(-1, *[1] * (order.ndim - 3))
    order = order.gather(2, places.minimum(kept.sum(2, keepdim=True) - 1))
    return [part.gather(2, order) for part in parts]


def _walk(samples: Tensor, weights: Tensor, end: Tensor, hull: int | None) -> tuple[Tensor, Tensor, Tensor]:
    """Each sample's stops upwards, their distances in rank, and which are new. Its last stop is the support's end."""
    marginals, count = Marginals.of(samples, weights), samples.shape[1]
    stops, levels = torch.cat([marginals.ordered, end.mT], 2), pad(marginals.cumulative, (1, 0))

    def pass_over(points: Tensor) -> tuple[Tensor, Tensor]:
        """The points' F, and the first stop that then has weight."""
        through = marginals.interval(points)[1].mT.contiguous()
        return through, torch.searchsorted(marginals.cumulative, through, right=True)

    (own, first), following = pass_over(samples), pass_over(stops.mT)[1]
    first = first.masked_fill(end.mT.isinf(), count) if hull else first
    # Under a linear fee a stop's successor on the hull is the same for all samples, so none lists every stop.
    places = _follow(first, _skip_to_hull(following, levels, stops) if hull == 1 else following)
    points, reached = (each.gather(2, places.flatten(2)).view_as(places) for each in (stops, levels))
    distances = (gaps := reached - own[..., None]).where(gaps > DEGENERACY.rank_tolerance, 0.0)
    if hull == 2:
        following = (torch.arange(places.shape[3], device=places.device) + (places < count)).flatten(1, 2)
        following = _skip_to_hull(following, distances.square().flatten(1, 2), points.flatten(1, 2))
        kept = _follow(torch.zeros_like(following[..., :1]), following).view(*first.shape, -1)
        places, points, distances = (each.gather(3, kept) for each in (places, points, distances))
    new = pad(places.diff(dim=3) > 0, (1, 0), value=True)
    return points.movedim(1, 3), distances.movedim(1, 3), new.movedim(1, 3)


def _follow(first: Tensor, following: Tensor) -> Tensor:
    """The paths from these places, along a new last dimension. Each ends at a place that follows itself."""
    path = [first]
    while not torch.equal(step := following.gather(2, path[-1]), path[-1]):
        path.append(step)
    return torch.stack(path, 3)


@torch.no_grad()
def _skip_to_hull(following: Tensor, levels: Tensor, stops: Tensor) -> Tensor:
    """Each stop's successor on the hull of those from it on. One is skipped if it is not above the chord over it."""
    while True:
        beyond = following.gather(2, following)
        (near, far), (low, high) = ([each.gather(2, at) for at in (following, beyond)] for each in (levels, stops))
        skipped = ((low - stops) * (far - near) <= (high - low) * (near - levels)) & (beyond > following)
        if not skipped.any():
            return following
        following = beyond.where(skipped, following)
