"""What a lowered problem needs of the set in one call: the form that decides its layout, and tensors by name."""

from functools import cached_property

import torch
from torch import Tensor

from ..._modelling.scope import Ball, Extent, Setting
from ..._problem.ambiguity.base import AmbiguitySet, Context, Reach, has_support
from ..._problem.ambiguity.wasserstein import Wasserstein
from ..._problem.component import Trait, Values
from ..._problem.units import Units, compute_deviations
from ..arguments.call import Call


def describe_set(ambiguity: AmbiguitySet, values: Values, extent: Extent | None, count: int) -> Setting:
    ball = None
    if Trait.BALL in ambiguity._traits and isinstance(ambiguity, Wasserstein):
        full = "metric" in values and values["metric"].ndim == 3 and not ambiguity._keeps_to_boxes(values)
        ball = Ball(ambiguity.order, ambiguity.norm, full, has_support(values))
    rests = Trait.RESTS in ambiguity._traits
    setting = Setting(type(ambiguity).__name__, rests, ambiguity._separates(values), ball, extent, count)
    return setting._replace(reweighs=Trait.REWEIGHTS in ambiguity._traits)


class Inputs:
    """Each is computed when it is first read."""

    def __init__(self, ambiguity: AmbiguitySet, call: Call, smoothing: float) -> None:
        self.ambiguity, self.call, self.smoothing = ambiguity, call, smoothing
        self.samples, self.weights = call.samples, call.weights

    def read(self, name: str) -> Tensor:
        return self.call.values[name] if name in self.call.values else getattr(self, name)

    @cached_property
    def context(self) -> Context:
        values, samples, weights = self.call.values, self.samples, self.weights
        spread = torch.ones_like(weights[:, 0])
        if getattr(self.ambiguity, "relative", False):
            spread = self.ambiguity._choose_axes(values, samples, weights, compute_deviations(samples, weights)).spread
        units = Units(samples[:, 0], spread, spread, spread)
        return Context(
            values,
            samples,
            units,
            self.call.require,
            smoothing=self.smoothing,
            rounding=self.call.rounding,
            weights=weights,
        )

    @cached_property
    def stretch(self) -> Tensor:
        assert isinstance(self.ambiguity, Wasserstein)
        return self.ambiguity._find_stretch(self.context)

    @cached_property
    def reach(self) -> Reach:
        return self.ambiguity._find_reach(self.context)

    @cached_property
    def open_sides(self) -> tuple[Tensor, Tensor]:
        """Whether any box is open below, and above, (B, 1, K)."""
        return self.reach.lower.isinf().any(1, keepdim=True), self.reach.upper.isinf().any(1, keepdim=True)

    @cached_property
    def corners(self) -> Tensor:
        """The lower ones. Where a side is open, the slope must lead away from it, and so to the other side."""
        below, above = self.open_sides
        return self.reach.lower.where(~below, self.reach.upper.where(~above, 0.0))

    @cached_property
    def widths(self) -> Tensor:
        return self.reach.upper.where(~torch.logical_or(*self.open_sides), self.corners) - self.corners

    @property
    def corner(self) -> Tensor:
        return self.corners[:, 0]

    @property
    def directions(self) -> Tensor | None:
        return self.reach.directions

    @property
    def lines(self) -> Tensor:
        return torch.logical_and(*self.open_sides).to(self.samples)

    @property
    def signs(self) -> Tensor:
        below, above = self.open_sides
        return above.to(self.samples) - below.to(self.samples)

    @cached_property
    def moving(self) -> Tensor:
        return (self.reach.upper > self.reach.lower).any(1, keepdim=True).to(self.samples)

    def find_extent(self) -> Extent:
        masks = torch.cat([self.widths.detach().amax(1, keepdim=True), self.signs, self.lines, 1 - self.moving], 1)
        wide, signed, lines, still = map(tuple, masks.ne(0).any(0).tolist())
        return Extent(
            self.corners.shape[1] > 1, wide, signed, lines if self.directions is None else None, not any(still)
        )
