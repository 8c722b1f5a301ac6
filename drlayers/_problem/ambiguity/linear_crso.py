"""Linear-CRSO: a Wasserstein ball with a bound on the second moment."""

from collections.abc import Iterable
from typing import ClassVar

from torch import Tensor

from ..._assumptions import usually
from ..._types import Numeric
from ..absence import without_absent_samples
from ..checks import flag
from ..columns import Columns
from ..domains import AtLeast
from ..program import Answer, MomentBound, Program, Transport
from .base import LEAST_RADIUS, Context
from .metric import FULL_METRIC, MetricSet
from .second_moment import MOMENT_DOMAINS, gamma_range, moment_bound, moment_price, refuse_idle_gamma, slack_radius

# A lighter sample adds only rounding to the covariance, and so may lie farther outside the bound than float64 can hold.
LEAST_WEIGHT = 1e-13
LEAST_PINNED_GAMMA = 1.00001


class LinearCRSO(MetricSet):
    """{μ : W_p(μ, samples) ≤ radius, E_μ(ξ − m0)(ξ − m0)ᵀ ⪯ Σ0}.

    Args:
        radius: R0, in the data's units.
        gamma: γ ≥ 1. Σ0 is γ times the samples' second moment about m0, unless `sigma0` is given.
        order: p, 1 or 2.
        norm: the cost of a move: 1, 2 or `math.inf`.
        center: m0, (..., K). The samples' weighted mean by default.
        sigma0: Σ0 itself, (..., K, K). It may be singular.
        metric: L, so that a move δ costs ‖Lᵀδ‖. An invertible matrix (..., K, K), or its diagonal (K,).
        relative: take the radius as a multiple of the samples' distance from their mean.
        certain: the coordinates that never move, such as cash or a regression's labels, by position or label.
        learn: the arguments to make parameters of.

    Example:
        >>> LinearCRSO(radius=0.01, gamma=1.2, learn=("radius", "gamma"))
        LinearCRSO(radius=0.01, gamma=1.2, order=1, norm=2, learn=('radius', 'gamma'))
    """

    domains: ClassVar = {"radius": AtLeast(), **MOMENT_DOMAINS, "metric": FULL_METRIC}

    def __init__(
        self,
        radius: Numeric,
        gamma: Numeric | None = None,
        order: int = 1,
        norm: float = 2,
        center: Numeric | None = None,
        sigma0: Numeric | None = None,
        *,
        metric: Numeric | None = None,
        relative: bool = False,
        certain: Columns | None = None,
        learn: Iterable[str] = (),
    ) -> None:
        super().__init__(learn, metric=metric, radius=radius, gamma=gamma, center=center, sigma0=sigma0)
        self.set_cost(order, norm)
        self.relative, self.certain = flag("relative", relative), certain
        refuse_idle_gamma(self.learn, sigma0)

    def attach(self, program: Program, context: Context) -> Program:
        weights = program.weights * (program.weights > LEAST_WEIGHT)
        if not usually(weights == program.weights):
            program = program._replace(samples=without_absent_samples(program.samples, weights))
        program = program._replace(weights=weights)
        bound = moment_bound(program, context)
        if "sigma0" not in context.values:
            # The samples lie in their own covariance's range. What rounding left outside would empty a tiny ball.
            outside = program.samples - program.samples @ (bound.factor @ bound.whitener).mT
            program = program._replace(samples=program.samples - outside.detach())
        radius = self.scaled_radius(context).minimum(slack_radius(program, bound))
        transport = Transport(radius, self.order, self.norm, bound)
        certain = _find_pinned(bound, program, context)
        return program._replace(transport=transport, multiples=context.multiples, certain=certain)

    def prices(self, program: Program, answer: Answer, context: Context) -> dict[str, Tensor]:
        return super().prices(program, answer, context) | {"sigma0": moment_price(program, answer, context)}

    def ranges(self, spread: float, count: int, size: int) -> dict[str, tuple[float, float]]:
        return super().ranges(spread, count, size) | {"gamma": gamma_range(count, size)}


def _find_pinned(bound: MomentBound, program: Program, context: Context) -> Tensor | None:
    """The certain coordinates, unless a singular bound holds them all still by itself, as it does cash."""
    if (certain := context.values.get("certain")) is None:
        return None
    free = (bound.factor.ne(0).any(2) | (program.samples.abs() > LEAST_RADIUS).any(1)) & (certain > 0)
    if "sigma0" not in context.values:  # at γ = 1 they use up their own bound, and the dual has no solution
        room = ~free.any(1) | (context.values["gamma"] >= LEAST_PINNED_GAMMA)
        context.require(
            room, f"With certain coordinates that vary, gamma must be at least {LEAST_PINNED_GAMMA}, but is not"
        )
    return certain.detach() if usually(free.any(1)) or free.any() else None
