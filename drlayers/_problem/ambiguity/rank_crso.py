"""Rank-CRSO: a Wasserstein ball with a bound on the distance in ranks."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import ClassVar

from torch import Tensor

from ..._errors import InputError, warn
from ..._types import Numeric, Support
from ..checks import check_flag, choice, number
from ..columns import Columns
from ..component import Trait, Values
from ..domains import AtLeast
from ..program import Answer, Box, BoxMenu, HullMenu, Program, Transport
from . import menus, ranks
from .base import SUPPORT_DOMAINS, Context, Reach, enclose_samples, read_support, split_support
from .metric import FULL_METRIC, MetricSet, pin_certain

# The allowance is at most one. So at this fee, a box can take too little mass to matter.
MOST_FEE = 1e12
_LOWER, _UPPER = "_lower_edges", "_upper_edges"


class RankCRSO(MetricSet):
    """Distributions close to the samples in which each sample also keeps nearly the same rank in every coordinate.

    Ranks describe how the coordinates move together, whatever their own distributions are. One transport plan must stay
    within `radius` in the data and within `rank_radius` in the ranks.

    Args:
        radius: R0, how far the samples may move on average, as a Wasserstein distance in the data's units. Zero gives
            the sample average. A number, or one for each problem, shape (...).
        rank_radius: r0, how far a sample may move in rank, as a share of the samples. With the default `rank_order`,
            s/N lets a sample pass s others. A number, or shape (...).
        order: p. 1 limits the mean distance moved, and 2 (default) its root mean square.
        norm: how the length of a move is measured: 1, 2 (default) or `math.inf`.
        rank_order: q, at least 1. The default, `math.inf`, limits every sample's move in rank. A finite q limits the
            mean q-th power of those moves.
        rank_norm: how a move in rank is measured across the coordinates. The default is `math.inf`. 1 or 2 need
            `rank_order == rank_norm` and `order == norm`.
        support: `(lower, upper)`, the range of each coordinate in the data's units. Each end is a number or has shape
            (..., K), and may be infinite. By default there is no limit.
        metric: L, so that a move δ has the length ‖Lᵀδ‖. It must be diagonal, and may be given as a vector (K,). By
            default it is the identity.
        relative: whether `radius` is a multiple of the samples' distance from their mean. The default is False.
        certain: the coordinates that never move, such as cash or a regression's labels, by position, label or boolean
            mask. By default all may move.
        learn: the names of the numeric arguments to make parameters of. By default all are fixed.

    Raises:
        InputError: if an argument has a wrong shape or value, or no exact method is known for these orders and norms.

    References:
        Rui Gao and Anton J. Kleywegt, Distributionally Robust Stochastic Optimization with Dependence Structure,
            arXiv:1701.04200, 2017.

    Examples:
        >>> RankCRSO(radius=0.01, rank_radius=0.1)
        RankCRSO(radius=0.01, rank_radius=0.1, order=2, norm=2, rank_order=inf, rank_norm=inf)
    """

    domains: ClassVar = {"radius": AtLeast(), "rank_radius": AtLeast(), **SUPPORT_DOMAINS, "metric": FULL_METRIC}
    options = ("order", "norm", "rank_order", "rank_norm")
    _traits = frozenset({Trait.TERMS, Trait.REACH})

    def __init__(
        self,
        radius: Numeric,
        rank_radius: Numeric,
        order: int = 2,
        norm: float = 2,
        rank_order: float = math.inf,
        rank_norm: float = math.inf,
        support: Support | None = None,
        *,
        metric: Numeric | None = None,
        relative: bool = False,
        certain: Columns | None = None,
        learn: Iterable[str] = (),
    ) -> None:
        super().__init__(learn, metric=metric, radius=radius, rank_radius=rank_radius, **split_support(support))
        self.set_cost(order, norm)
        self.relative, self.certain = check_flag("relative", relative), certain
        self.rank_order = math.inf if rank_order in (math.inf, "inf") else number("rank_order", rank_order, 1)
        self.rank_norm: float = choice("rank_norm", rank_norm, (1, 2, math.inf))
        if self.rank_norm != math.inf and (self.rank_norm != self.rank_order or self.norm != self.order):
            raise InputError(
                f"No exact method is known for order={order}, norm={norm}, rank_order={rank_order}, "
                f"rank_norm={rank_norm}. Supported: rank_norm=inf with any order, norm and rank_order; or costs that "
                "separate by coordinate, with order == norm and rank_order == rank_norm, each 1 or 2."
            )
        if self.order == self.norm == 1 and (self.support_lower is None or self.support_lower.isinf().all()):
            warn(
                "With order=1, norm=1 and no lower support bound, each asset's lowest sample can fall without limit, "
                "so rank_radius has no effect on a portfolio and the set acts as the Wasserstein ball. "
                "Use order=2, or give a support."
            )

    def _keeps_to_boxes(self, values: Values) -> bool:
        return True

    def _separates(self, values: Values) -> bool:
        return self.rank_order == math.inf and super()._separates(values)

    def _count_boxes(self, count: int) -> int:
        if self.rank_order == math.inf:
            return 1
        return 4 * count.bit_length() if self.rank_norm == self.order == 1 else 1 + count

    def _precompute(self, values: Values, samples: Tensor, weights: Tensor, smoothed: bool) -> Values:
        self.require(values, "rank_radius")
        slide, radius = ranks.Slide.ALWAYS if smoothed else ranks.Slide.BRIEFLY, values["rank_radius"][:, None, None]
        edges = ranks.build_boxes(samples, weights, enclose_samples(values, samples), radius, slide)
        return dict(zip((_LOWER, _UPPER), edges, strict=True))

    def attach(self, program: Program, context: Context) -> Program:
        self.require(context.values, "rank_radius")
        # Ranks come from the data as given, since rescaling could make or break a tie.
        region: Box | BoxMenu
        if self.rank_order == math.inf:
            given = context.values, context.samples, program.weights, program.smoothing is not None
            known = context.values if _LOWER in context.values else self._precompute(*given)
            edges = pin_certain((known[_LOWER], known[_UPPER]), context)
            region = Box(*(context.units.points(edge[:, :, 0]) for edge in edges))
        else:
            region = self._build_menu(program, context)
        return program._replace(transport=Transport(self.scaled_radius(context), self.order, self.norm, region))

    def _find_reach(self, context: Context) -> Reach:
        self.require(context.values, "rank_radius")
        radius, weights = context.values["rank_radius"][:, None, None], context.weights
        assert weights is not None
        if self.rank_order != math.inf:  # a little mass may go to any rank
            radius = (radius > 0).to(radius)
        slide = ranks.Slide.ALWAYS if context.smoothing else ranks.Slide.BRIEFLY
        lower, upper = ranks.build_boxes(context.samples, weights, read_support(context), radius, slide)
        return self._hold_still(Reach(lower[:, :, 0], upper[:, :, 0]), context)

    def _choose_rank_unit(self, program: Program, rank_radius: Tensor) -> Tensor:
        return rank_radius.detach().clamp(1 / program.samples.shape[1], 1.0)

    def _build_menu(self, program: Program, context: Context) -> BoxMenu:
        given, rank_radius = (context.samples, program.weights, read_support(context)), context.values["rank_radius"]
        linear = self.rank_norm != math.inf and self.order == 1
        if self.rank_norm == math.inf:
            *ends, distances = menus.offer_boxes(*given)
            # No fee stops a vanishing mass that goes without end, but a radius of zero must.
            ends = [edge.where(edge.isfinite() | (rank_radius > 0).view(-1, 1, 1, 1), edge[:, :, :1]) for edge in ends]
        else:
            *ends, distances = menus.offer_intervals(*given, int(self.rank_order) if linear else None)
        pinned = pin_certain(tuple(ends), context)
        lower, upper = (context.units.points(edge.flatten(1, 2)).view_as(edge) for edge in pinned)
        # Fees are relative to the allowance, or to one step in rank, so that a high order stays well scaled.
        unit = self._choose_rank_unit(program, rank_radius)
        fees = (distances / unit[:, None, None, None]).clamp_max(MOST_FEE ** (1 / self.rank_order)) ** self.rank_order
        kind = HullMenu if linear else BoxMenu
        return kind(lower, upper, fees, (rank_radius / unit) ** self.rank_order)

    def prices(self, program: Program, answer: Answer, context: Context) -> dict[str, Tensor]:
        multipliers = super().prices(program, answer, context)
        if answer.region_price is not None:
            radius, order = context.values["rank_radius"], self.rank_order
            unit = self._choose_rank_unit(program, radius)
            multipliers["rank_radius"] = (
                answer.region_price * context.units.loss * order * (radius / unit) ** (order - 1) / unit
            )
        return multipliers

    def ranges(self, spread: float, count: int, size: int) -> dict[str, tuple[float, float]]:
        return super().ranges(spread, count, size) | {"rank_radius": (min(0.5 / count, 0.1), 0.9)}
