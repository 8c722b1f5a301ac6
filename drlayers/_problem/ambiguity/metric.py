"""What a move δ costs: ‖Lᵀδ‖, or infinity if it shifts a certain coordinate.

The program is built in the coordinates Lᵀξ, where the cost is the plain norm.
"""

from typing import ClassVar

import torch
from torch import Tensor

from ..._errors import InputError
from ..._spectra import eigenvalues
from ..checks import require
from ..columns import Columns
from ..component import Trait, Values
from ..domains import Domain, Positive
from ..units import apply_metric, compute_mean, compute_spread, replace_zero
from .base import Axes, Context, Reach, TransportSet

FULL_METRIC = Domain("KK")


class MetricSet(TransportSet):
    certain: Columns | None = None
    _column_arguments = ("certain",)
    _diagonals: ClassVar = {"metric": Positive("K", fill=True)}

    def _keeps_to_boxes(self, values: Values) -> bool:
        return not values.keys().isdisjoint(("support_lower", "support_upper", "certain"))

    def _separates(self, values: Values) -> bool:
        """The cost of a move, raised to the order, must be a sum over the coordinates."""
        diagonal = "metric" not in values or values["metric"].ndim == 2 or self._keeps_to_boxes(values)
        return super()._separates(values) and self.order == self.norm and diagonal

    def _choose_axes(self, values: Values, samples: Tensor, weights: Tensor, deviations: Tensor) -> Axes:
        metric = self._metric(values)
        if "certain" not in values:
            ease = 1.0 if metric is None else 1 / (metric if metric.ndim == 2 else metric.norm(dim=2))
            spread = compute_spread(apply_metric(samples, metric), weights)
            return Axes(metric, spread, self._widen(deviations, values, spread, ease), ease)
        moving = 1 - values["certain"]
        metric = torch.ones_like(moving) if metric is None else metric
        spread = compute_spread(apply_metric(samples, metric * moving), weights) / replace_zero(moving.mean(1)).sqrt()
        own, ease = _equalise(samples, weights, deviations, spread), moving / metric
        return Axes(metric.where(moving > 0, own), spread, self._widen(deviations, values, spread, ease), ease)

    def _find_stretch(self, context: Context) -> Tensor:
        """The matrix, or its diagonal, that takes a vector of length one to a move of the whole radius."""
        self.require(values := context.values, "radius")
        radius, metric = values["radius"] * self._scale_radius(context) * context.units.spread, self._metric(values)
        if metric is not None and metric.ndim == 3:
            return radius[:, None, None] * metric.inverse().mT
        moving = 1 - values.get("certain", torch.zeros_like(context.samples[:, 0]))
        return radius[:, None] * (moving if metric is None else moving / metric)

    def _hold_still(self, reach: Reach, context: Context) -> Reach:
        """With the samples' own entries in the certain coordinates, and wherever the radius is zero."""
        self.require(context.values, "radius")
        still = (context.values["radius"] == 0)[:, None, None]
        directions = None if reach.directions is None else reach.directions * ~still
        if "certain" in context.values:
            still = still | (context.values["certain"][:, None] > 0)
        if not still.any():
            return reach
        return Reach(context.samples.where(still, reach.lower), context.samples.where(still, reach.upper), directions)

    def _metric(self, values: Values) -> Tensor | None:
        """L, or its diagonal."""
        if "metric" not in values:
            return None
        metric = values["metric"]
        if metric.ndim == 2:
            return metric
        if self._keeps_to_boxes(values):
            diagonal = metric.diagonal(dim1=1, dim2=2)
            if (metric != diagonal.diag_embed()).any() or (diagonal <= 0).any():
                raise InputError("With ranks, a support or certain, metric must be diagonal and positive.")
            return diagonal
        rows = metric.detach() / replace_zero(metric.detach().norm(dim=2, keepdim=True))
        require(eigenvalues(rows @ rows.mT)[:, 0] > 1e-13, "metric must be invertible, but is singular")
        return metric


def choose_own_axes(samples: Tensor, weights: Tensor, scales: Tensor, traits: frozenset[Trait]) -> Axes:
    """A unit for each coordinate, if the set measures no distances."""
    spread = compute_spread(samples, weights)
    return Axes(_equalise(samples, weights, scales, spread) if Trait.NO_DISTANCES in traits else None, spread, scales)


def _equalise(samples: Tensor, weights: Tensor, scales: Tensor, spread: Tensor) -> Tensor:
    """The diagonal metric that gives each coordinate this spread, for coordinates whose moves have no cost."""
    sizes = scales.where(scales > 0, compute_mean(samples, weights).abs())
    return spread[:, None] / sizes.where(sizes > 0, spread[:, None])


def pin_certain(edges: tuple[Tensor, ...], context: Context) -> tuple[Tensor, ...]:
    """Edges (B, 1 or N, boxes, K) in natural units, with each certain coordinate's on the sample itself."""
    if "certain" not in context.values:
        return edges
    certain = context.values["certain"][:, None, None] > 0
    return tuple(context.samples[:, :, None].where(certain, edge) for edge in edges)
