"""Divergence balls."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import ClassVar

from torch import Tensor

from ..._types import Numeric
from ..checks import choice
from ..component import Trait, Values
from ..domains import AtLeast
from ..program import Answer, Program, Reweighting
from .base import AmbiguitySet, Axes, Context, find_least_radius
from .metric import choose_own_axes

# For each kind, about the radius at which one of N equal samples can take all the mass.
_WHOLE_RADII: dict[str, Callable[[int], float]] = {
    "kl": math.log,
    "chi2": float,
    "hellinger": lambda _: 2.0,
    "tv": lambda _: 1.0,
}

# And one that cannot bind, however uneven the weights are. A larger one is solved as this.
_SLACK_RADII = {"kl": 1e3, "chi2": 1e30, "hellinger": 4.0, "tv": 2.0}


class Divergence(AmbiguitySet):
    """Distributions on the samples themselves, with probabilities p that are near the samples' own, w.

        "kl":         Σ p·log(p/w) ≤ R
        "chi2":       Σ (p − w)²/w ≤ R
        "hellinger":  Σ (√p − √w)² ≤ R
        "tv":         ½·Σ |p − w| ≤ R

    No sample moves, so the set holds no outcome that was not seen. A sample of weight zero gains no probability.

    Args:
        radius: R, which has no units. Zero gives the sample average, and a huge one the worst sample. A number, or one
            for each problem, shape (...).
        kind: `"kl"` (default), `"chi2"`, `"hellinger"` or `"tv"`.
        learn: the names of the numeric arguments to make parameters of. By default all are fixed.

    Raises:
        InputError: if an argument has a wrong shape or value.

    Examples:
        >>> Divergence(0.1, "hellinger")
        Divergence(radius=0.1, kind='hellinger')
    """

    domains: ClassVar = {"radius": AtLeast()}
    options = ("kind",)
    _traits = frozenset({Trait.NO_DISTANCES, Trait.TERMS, Trait.RESTS, Trait.REWEIGHTS})

    def __init__(self, radius: Numeric, kind: str = "kl", *, learn: Iterable[str] = ()) -> None:
        super().__init__(learn, radius=radius)
        self.kind: str = choice("kind", kind, tuple(_WHOLE_RADII))

    def _choose_axes(self, values: Values, samples: Tensor, weights: Tensor, deviations: Tensor) -> Axes:
        return choose_own_axes(samples, weights, deviations, self._traits)

    def attach(self, program: Program, context: Context) -> Program:
        self.require(context.values, "radius")
        # A small radius adds about its root to the value, or for total variation itself.
        least = find_least_radius(context) ** (1 if self.kind == "tv" else 2)
        radius = context.values["radius"].clamp_min(least).clamp_max(_SLACK_RADII[self.kind])
        return program._replace(reweighting=Reweighting(radius, choice("kind", self.kind, tuple(_WHOLE_RADII))))

    def prices(self, program: Program, answer: Answer, context: Context) -> dict[str, Tensor]:
        assert answer.transport_price is not None
        return {"radius": answer.transport_price * context.units.loss}

    def ranges(self, spread: float, count: int, size: int) -> dict[str, tuple[float, float]]:
        return {"radius": (0.1 / count, _WHOLE_RADII[self.kind](max(count, 2)) / 2)}
