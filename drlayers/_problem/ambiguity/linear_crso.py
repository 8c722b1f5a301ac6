"""Linear-CRSO: a Wasserstein ball with a bound on the second moment."""

from __future__ import annotations

from collections.abc import Iterable
from typing import ClassVar

from torch import Tensor

from ..._assumptions import usually
from ..._safeguards.problem import DEGENERACY
from ..._types import Numeric
from ..checks import check_flag
from ..columns import Columns
from ..component import Trait, Values
from ..domains import AtLeast
from ..padding import blank_absent_samples
from ..program import Answer, MomentBound, Program, Transport
from ..units import take_root
from .base import Context, Reach
from .metric import FULL_METRIC, MetricSet
from .second_moment import (
    MOMENT_DOMAINS,
    build_moment_bound,
    find_gamma_range,
    find_moment_reach,
    find_slack_radius,
    recover_moment_dual,
    refuse_idle_gamma,
)


class LinearCRSO(MetricSet):
    """Distributions close to the samples whose covariance is also bounded.

    It is a Wasserstein ball with an upper bound on the second moment. The bound is one-sided: variances and
    correlations may change, as long as no combination of the coordinates varies more than the bound allows.

        {μ : W_p(μ, samples) ≤ R0, E_μ (ξ − m0)(ξ − m0)ᵀ ⪯ Σ0}

    Args:
        radius: R0, how far the samples may move on average, as a Wasserstein distance in the data's units. Zero gives
            the sample average. A number, or one for each problem, shape (...).
        gamma: γ, at least 1. The covariance may grow to γ times the samples' own. A number, or shape (...). Give either
            this or `sigma0`.
        order: p. 1 (default) limits the mean distance moved, and 2 its root mean square.
        norm: how the length of a move is measured: 1, 2 (default) or `math.inf`.
        center: m0, the point that the second moment is taken about, shape (..., K). By default it is the samples'
            weighted mean.
        sigma0: Σ0, the bound itself, in the data's units squared. A positive semidefinite matrix (..., K, K). By
            default `gamma` sets it.
        metric: L, so that a move δ has the length ‖Lᵀδ‖. An invertible matrix (..., K, K), or its diagonal (K,). By
            default it is the identity.
        relative: whether `radius` is a multiple of the samples' distance from their mean. The default is False.
        certain: the coordinates that never move, such as cash or a regression's labels, by position, label or boolean
            mask. By default all may move.
        learn: the names of the numeric arguments to make parameters of. By default all are fixed.

    Raises:
        InputError: if an argument has a wrong shape or value.

    References:
        Rui Gao and Anton J. Kleywegt, Distributionally Robust Stochastic Optimization with Dependence Structure,
            arXiv:1701.04200, 2017.

    Examples:
        >>> LinearCRSO(radius=0.01, gamma=1.2, learn=("radius", "gamma"))
        LinearCRSO(radius=0.01, gamma=1.2, order=1, norm=2, learn=('radius', 'gamma'))
    """

    domains: ClassVar = {"radius": AtLeast(), **MOMENT_DOMAINS, "metric": FULL_METRIC}
    _traits = frozenset({Trait.REACH})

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
        self.relative, self.certain = check_flag("relative", relative), certain
        refuse_idle_gamma(self.learn, sigma0)

    def _widen(self, deviations: Tensor, values: Values, spread: Tensor, ease: Tensor | float) -> Tensor:
        if "sigma0" not in values:
            return deviations  # the bound keeps each coordinate near its own
        widest = take_root(values["sigma0"].diagonal(dim1=1, dim2=2))
        return super()._widen(deviations, values, spread, ease).minimum(widest)

    def attach(self, program: Program, context: Context) -> Program:
        weights = program.weights * (program.weights > DEGENERACY.least_weight)
        if not usually(weights == program.weights):
            program = program._replace(samples=blank_absent_samples(program.samples, weights))
        program = program._replace(weights=weights)
        bound = build_moment_bound(program, context)
        if "sigma0" not in context.values:
            # The samples lie in their own covariance's range. What rounding left outside would empty a tiny ball.
            outside = program.samples - program.samples @ (bound.factor @ bound.whitener).mT
            program = program._replace(samples=program.samples - outside.detach())
        radius = self.scaled_radius(context).minimum(find_slack_radius(program, bound))
        transport = Transport(radius, self.order, self.norm, bound)
        certain = _find_pinned(bound, program, context)
        return program._replace(transport=transport, multiples=context.multiples, certain=certain)

    def _find_reach(self, context: Context) -> Reach:
        return self._hold_still(find_moment_reach(context), context)

    def prices(self, program: Program, answer: Answer, context: Context) -> dict[str, Tensor]:
        return super().prices(program, answer, context) | {"sigma0": recover_moment_dual(program, answer, context)}

    def ranges(self, spread: float, count: int, size: int) -> dict[str, tuple[float, float]]:
        return super().ranges(spread, count, size) | {"gamma": find_gamma_range(count, size)}


def _find_pinned(bound: MomentBound, program: Program, context: Context) -> Tensor | None:
    """The certain coordinates, unless a singular bound holds them all still by itself, as it does cash."""
    if (certain := context.values.get("certain")) is None:
        return None
    free = (bound.factor.ne(0).any(2) | (program.samples.abs() > DEGENERACY.least_radius).any(1)) & (certain > 0)
    if "sigma0" not in context.values:
        least = DEGENERACY.least_gamma_with_certain
        allowed = ~free.any(1) | (context.values["gamma"] >= least)
        context.require(allowed, f"With certain coordinates that vary, gamma must be at least {least}, but is not")
    return certain.detach() if usually(free.any(1)) or free.any() else None
