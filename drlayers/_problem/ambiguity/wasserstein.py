"""The Wasserstein ball."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import ClassVar

from torch import Tensor

from ..._types import Numeric, Support
from ..checks import check_flag, choice
from ..columns import Columns
from ..component import Trait, Values
from ..domains import AtLeast
from ..program import Answer, Box, Plan, Program, Transport
from ..program.maps import add, join, pad_along
from . import own_balls
from .base import SUPPORT_DOMAINS, Context, Reach, has_support, read_support, split_support
from .metric import FULL_METRIC, MetricSet, pin_certain
from .slopes import bound_lengths, read_moving_slopes, reserve_absolutes


class Wasserstein(MetricSet):
    """Distributions that can be reached by moving the samples a limited distance.

        {μ : W_p(μ, samples) ≤ R0}

    Args:
        radius: R0, how far the samples may move on average, as a Wasserstein distance in the data's units. Zero gives
            the sample average. A number, or one for each problem, shape (...).
        order: p. 1 (default) limits the mean distance moved, 2 its root mean square, and `math.inf` every sample's own.
        norm: how the length of a move is measured: 1, 2 (default) or `math.inf`.
        support: `(lower, upper)`, the range of each coordinate in the data's units. Each end is a number or has shape
            (..., K), and may be infinite. By default there is no limit.
        metric: L, so that a move δ has the length ‖Lᵀδ‖. An invertible matrix (..., K, K), or its diagonal (K,). By
            default it is the identity. With a support it must be diagonal.
        relative: whether `radius` is a multiple of the samples' distance from their mean. The default is False.
        certain: the coordinates that never move, such as cash or a regression's labels, by position, label or boolean
            mask. By default all may move.
        learn: the names of the numeric arguments to make parameters of. By default all are fixed.

    Raises:
        InputError: if an argument has a wrong shape or value.

    Examples:
        >>> Wasserstein(0.01, support=(-1, math.inf))
        Wasserstein(radius=0.01, support_lower=-1, support_upper=inf, order=1, norm=2)
    """

    domains: ClassVar = {"radius": AtLeast(), **SUPPORT_DOMAINS, "metric": FULL_METRIC}
    _traits = frozenset({Trait.TERMS, Trait.BALL, Trait.REACH})

    def __init__(
        self,
        radius: Numeric,
        order: float = 1,
        norm: float = 2,
        support: Support | None = None,
        *,
        metric: Numeric | None = None,
        relative: bool = False,
        certain: Columns | None = None,
        learn: Iterable[str] = (),
    ) -> None:
        super().__init__(learn, metric=metric, radius=radius, **split_support(support))
        self.set_cost(1, norm)
        self.order = choice("order", order, (1, 2, math.inf))
        self.relative, self.certain = check_flag("relative", relative), certain

    def attach(self, program: Program, context: Context) -> Program:
        radius, certain, walls = (
            self.scaled_radius(context),
            context.values.get("certain"),
            has_support(context.values),
        )
        if self.order == math.inf:
            if not (context.wants_atoms or walls):
                return own_balls.raise_pieces(program, radius, self.norm, certain)
            if self.norm == math.inf:
                return own_balls.confine_to_boxes(program, radius, _build_box(program, context))
            return own_balls.write_levels(
                program, radius, self.norm, certain, _build_box(program, context, False), walls
            )
        many_fees = self.order == 2 and program.terms > 1  # as variables, their time would grow with the terms' cube
        if not (context.wants_atoms or many_fees or walls):
            return add_slope_penalty(program, radius, self.order, self.norm, certain)
        return program._replace(transport=Transport(radius, self.order, self.norm, _build_box(program, context)))

    def prices(self, program: Program, answer: Answer, context: Context) -> dict[str, Tensor]:
        return {} if self.order == math.inf else super().prices(program, answer, context)

    def _find_reach(self, context: Context) -> Reach:
        lower, upper = read_support(context)
        if self.order != math.inf:
            return self._hold_still(Reach(lower, upper), context)
        stretch = self._find_stretch(context)
        exact = self.norm == math.inf and stretch.ndim == 2  # otherwise the box must keep clear of the ball
        room = (stretch if stretch.ndim == 2 else stretch.abs().sum(2))[:, None] * (1 if exact else 2)
        return Reach(lower.maximum(context.samples - room), upper.minimum(context.samples + room))

    def _writes_rows(self, values: Values, wants_atoms: bool) -> bool:
        return self.order == math.inf != self.norm and (wants_atoms or has_support(values))

    def _read_plan(self, given: Program, solved: Program, answer: Answer, context: Context) -> Plan:
        ball = self.scaled_radius(context), self.norm, context.values.get("certain")
        return own_balls.read_plan(given, solved, answer, *ball, _build_box(given, context, False))


def _build_box(program: Program, context: Context, pinned: bool = True) -> Box:
    """The support. If `pinned`, it also holds the certain coordinates still."""
    edges = tuple(end[:, :, None] for end in read_support(context))
    edges = pin_certain(edges, context) if pinned else edges
    return Box(*(context.units.points(edge[:, :, 0]).expand_as(program.samples) for edge in edges))


def add_slope_penalty(
    program: Program, radius: Tensor, order: int, norm: float, certain: Tensor | None = None
) -> Program:
    """With no support, the worst case is the sample average plus a penalty on the slopes' dual norms."""
    pieces, squared, polyhedral = program.objective.pieces, order == 2, norm != 2
    slopes, (_, count, rows, _) = read_moving_slopes(program, certain), pieces.shape
    program, absolutes = reserve_absolutes(program, slopes, norm)
    program, lengths = program._with_block("slope_lengths", count * (squared and polyhedral))
    program, fees = program._with_block("fees", count * squared)
    program, radius_dual = program._with_block("radius_dual", 1)
    program = program._with_cost(radius_dual * (radius / order)[:, None, None])
    lengths, fees, radius_dual = (
        each.unsqueeze(2) for each in (lengths, fees, radius_dual.repeat_interleave(count, 1))
    )

    if polyhedral or not squared:
        program = bound_lengths(program, slopes, lengths if squared else radius_dual, absolutes, norm)
    if not squared:
        return program
    # Each piece pays the fee R0·κ, with 2λκ at least its slope's squared norm.
    depths = program.depths()[..., None]
    tails = (lengths if polyhedral else slopes) * (2 / depths).sqrt()
    program = program._with_cones("fees", join([add(radius_dual, fees), add(radius_dual, -fees), tails], 2))
    return program._replace(
        pieces=add(pieces, pad_along(fees * (depths * radius[:, None, None, None]), 2, 0, rows - 1))
    )
