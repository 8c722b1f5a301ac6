"""The Wasserstein ball."""

import math
from collections.abc import Iterable
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._types import Numeric, Support
from ..checks import flag
from ..columns import Columns
from ..component import Values
from ..domains import AtLeast
from ..program import Box, Program, Transport, for_each_piece
from .base import SUPPORT_DOMAINS, Context, support_arguments, support_of
from .metric import FULL_METRIC, MetricSet, pin_certain


class Wasserstein(MetricSet):
    """{μ : W_p(μ, samples) ≤ radius}, on a box or on the whole space.

    Args:
        radius: R0, in the data's units.
        order: p, 1 or 2.
        norm: the cost of a move: 1, 2 or `math.inf`.
        support: `(lower, upper)`, each a number, a vector or infinite.
        metric: L, so that a move δ costs ‖Lᵀδ‖. An invertible matrix (..., K, K), or its diagonal (K,). With a
            support it must be diagonal.
        relative: take the radius as a multiple of the samples' distance from their mean.
        certain: the coordinates that never move, such as cash or a regression's labels, by position or label.
        learn: the arguments to make parameters of.

    Example:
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
        super().__init__(learn, metric=metric, radius=radius, **support_arguments(support))
        self.set_cost(order, norm)
        self.relative, self.certain = flag("relative", relative), certain

    def attach(self, program: Program, context: Context) -> Program:
        radius = self.scaled_radius(context)
        many_fees = self.order == 2 and program.terms > 1  # as variables, their time would grow with the terms' cube
        if not (context.wants_atoms or many_fees or any(name in context.values for name in SUPPORT_DOMAINS)):
            return penalised(program, radius, self.order, self.norm, context.values.get("certain"))
        edges = pin_certain(tuple(end[:, :, None] for end in support_of(context)), context)
        box = Box(*(context.units.points(edge[:, :, 0]).expand_as(program.samples) for edge in edges))
        return program._replace(transport=Transport(radius, self.order, self.norm, box))

    def _separates(self, values: Values) -> bool:
        return type(self).attach is Wasserstein.attach and self._has_separable_cost(values)


def penalised(program: Program, radius: Tensor, order: int, norm: float, certain: Tensor | None = None) -> Program:
    """With no support, the worst case is the sample average plus a penalty on the slopes' dual norms.

    The radius's price λ is the last variable.
    """
    _, count, rows, _ = program.pieces.shape
    squared, polyhedral = order == 2, norm != 2
    counts = [count * (rows - 1) * (norm == math.inf), count * (squared and polyhedral), count * squared, 1]
    program, added = program.with_variables(sum(counts))
    absolutes, lengths, fees, price = (part[:, :, None] for part in added.split(counts, 1))
    slopes = program.pieces[:, :, 1:]
    if certain is not None:
        slopes = slopes * for_each_piece(1 - certain, program.pieces)[..., None]
    program = program._replace(cost=program.cost + price[:, 0, 0] * (radius / order)[:, None])
    price = price.expand(-1, count, -1, -1)

    limits = lengths if squared else price
    if norm == math.inf:
        absolutes = absolutes.reshape(slopes.shape)
        program = program.with_inequalities(limits[:, :, 0] - absolutes.sum(2))
        limits = absolutes
    if polyhedral:
        program = program.with_inequalities((limits - slopes).flatten(1, 2), (limits + slopes).flatten(1, 2))
    if not squared:
        return program if polyhedral else program._replace(cones=torch.cat([price, slopes], 2))
    # Each piece pays the fee R0·κ, with 2λκ at least its slope's squared norm.
    depths = program.depths()[..., None]
    cones = torch.cat([price + fees, price - fees, (2 / depths).sqrt() * (lengths if polyhedral else slopes)], 2)
    pieces = program.pieces + pad(fees * depths * radius[:, None, None, None], (0, 0, 0, rows - 1))
    return program._replace(cones=cones, pieces=pieces)
