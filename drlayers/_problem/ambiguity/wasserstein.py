"""The Wasserstein ball."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import ClassVar

from torch import Tensor

from ..._types import Numeric, Support
from ..checks import check_flag
from ..columns import Columns
from ..component import Trait
from ..domains import AtLeast
from ..program import Box, Program, Transport, spread_over_pieces
from ..program.maps import add, after, join, pad_along
from .base import SUPPORT_DOMAINS, Context, read_support, split_support
from .metric import FULL_METRIC, MetricSet, pin_certain


class Wasserstein(MetricSet):
    """Distributions that can be reached by moving the samples a limited distance.

        {μ : W_p(μ, samples) ≤ R0}

    Args:
        radius: R0, how far the samples may move on average, as a Wasserstein distance in the data's units. Zero gives
            the sample average. A number, or one for each problem, shape (...).
        order: p. 1 (default) limits the mean distance moved, and 2 its root mean square.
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
    _traits = frozenset({Trait.TERMS})

    def __init__(
        self,
        radius: Numeric,
        order: int = 1,
        norm: float = 2,
        support: Support | None = None,
        *,
        metric: Numeric | None = None,
        relative: bool = False,
        certain: Columns | None = None,
        learn: Iterable[str] = (),
    ) -> None:
        super().__init__(learn, metric=metric, radius=radius, **split_support(support))
        self.set_cost(order, norm)
        self.relative, self.certain = check_flag("relative", relative), certain

    def attach(self, program: Program, context: Context) -> Program:
        radius = self.scaled_radius(context)
        many_fees = self.order == 2 and program.terms > 1  # as variables, their time would grow with the terms' cube
        if not (context.wants_atoms or many_fees or any(name in context.values for name in SUPPORT_DOMAINS)):
            return add_slope_penalty(program, radius, self.order, self.norm, context.values.get("certain"))
        edges = pin_certain(tuple(end[:, :, None] for end in read_support(context)), context)
        box = Box(*(context.units.points(edge[:, :, 0]).expand_as(program.samples) for edge in edges))
        return program._replace(transport=Transport(radius, self.order, self.norm, box))


def add_slope_penalty(
    program: Program, radius: Tensor, order: int, norm: float, certain: Tensor | None = None
) -> Program:
    """With no support, the worst case is the sample average plus a penalty on the slopes' dual norms."""
    pieces, squared, polyhedral = program.objective.pieces, order == 2, norm != 2
    slopes, (batch, count, rows, _) = after(pieces, 2), pieces.shape
    if certain is not None:
        slopes = slopes * spread_over_pieces(1 - certain, pieces)[..., None]
    program, absolutes = program._with_block("absolute_slopes", count * (rows - 1) * (norm == math.inf))
    program, lengths = program._with_block("slope_lengths", count * (squared and polyhedral))
    program, fees = program._with_block("fees", count * squared)
    program, radius_dual = program._with_block("radius_dual", 1)
    program = program._with_cost(radius_dual * (radius / order)[:, None, None])
    lengths, fees, radius_dual = (
        each.unsqueeze(2) for each in (lengths, fees, radius_dual.repeat_interleave(count, 1))
    )

    limits = lengths if squared else radius_dual
    if norm == math.inf:
        absolutes = absolutes.reshape((batch, count, rows - 1, absolutes.shape[-1]))
        program, limits = program._with_rows("slope_lengths", add(limits.squeeze(2), -absolutes.sum(2))), absolutes
    elif polyhedral:
        limits = limits.repeat_interleave(rows - 1, 2)
    if polyhedral:
        program = program._with_rows("slopes", *(add(limits, side).flatten(1, 2) for side in (-slopes, slopes)))
    if not squared:
        return program if polyhedral else program._with_cones("slopes", join([radius_dual, slopes], 2))
    # Each piece pays the fee R0·κ, with 2λκ at least its slope's squared norm.
    depths = program.depths()[..., None]
    tails = (lengths if polyhedral else slopes) * (2 / depths).sqrt()
    program = program._with_cones("fees", join([add(radius_dual, fees), add(radius_dual, -fees), tails], 2))
    return program._replace(
        pieces=add(pieces, pad_along(fees * (depths * radius[:, None, None, None]), 2, 0, rows - 1))
    )
