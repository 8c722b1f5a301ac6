"""The Wasserstein ball."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._types import Numeric, Support
from ..checks import check_flag
from ..columns import Columns
from ..component import Values
from ..domains import AtLeast
from ..program import Box, Program, Transport, spread_over_pieces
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

    def _separates(self, values: Values) -> bool:
        return type(self).attach is Wasserstein.attach and self._has_separable_cost(values)


def add_slope_penalty(
    program: Program, radius: Tensor, order: int, norm: float, certain: Tensor | None = None
) -> Program:
    """With no support, the worst case is the sample average plus a penalty on the slopes' dual norms.

    The radius's dual variable λ is the last variable.
    """
    _, count, rows, _ = program.pieces.shape
    squared, polyhedral = order == 2, norm != 2
    counts = [count * (rows - 1) * (norm == math.inf), count * (squared and polyhedral), count * squared, 1]
    program, added = program.with_variables(sum(counts))
    absolutes, lengths, fees, radius_dual = (part[:, :, None] for part in added.split(counts, 1))
    slopes = program.pieces[:, :, 1:]
    if certain is not None:
        slopes = slopes * spread_over_pieces(1 - certain, program.pieces)[..., None]
    program = program._replace(cost=program.cost + radius_dual[:, 0, 0] * (radius / order)[:, None])
    radius_dual = radius_dual.expand(-1, count, -1, -1)

    limits = lengths if squared else radius_dual
    if norm == math.inf:
        absolutes = absolutes.reshape(slopes.shape)
        program = program.with_inequalities(limits[:, :, 0] - absolutes.sum(2))
        limits = absolutes
    if polyhedral:
        program = program.with_inequalities((limits - slopes).flatten(1, 2), (limits + slopes).flatten(1, 2))
    if not squared:
        return program if polyhedral else program._replace(cones=torch.cat([radius_dual, slopes], 2))
    # Each piece pays the fee R0·κ, with 2λκ at least its slope's squared norm.
    depths = program.depths()[..., None]
    cones = torch.cat(
        [radius_dual + fees, radius_dual - fees, (2 / depths).sqrt() * (lengths if polyhedral else slopes)], 2
    )
    pieces = program.pieces + pad(fees * depths * radius[:, None, None, None], (0, 0, 0, rows - 1))
    return program._replace(cones=cones, pieces=pieces)
