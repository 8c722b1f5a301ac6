"""Delage and Ye's moment set."""

from __future__ import annotations

from collections.abc import Iterable
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._types import Numeric
from ..component import Trait, Values
from ..domains import AtLeast
from ..program import Answer, Program, Transport
from ..units import take_root
from .base import AmbiguitySet, Axes, Context, Reach, find_least_radius
from .metric import choose_own_axes
from .one_slope import recover_slope_dual, reduce_to_slope
from .second_moment import (
    MOMENT_DOMAINS,
    build_moment_bound,
    collapse_samples,
    find_gamma_range,
    find_moment_reach,
    find_slack_radius,
    linearise_root,
    recover_moment_dual,
    refuse_idle_gamma,
)


class Moment(AmbiguitySet):
    """Distributions with about the samples' mean and a bounded covariance, whatever their shape (Delage and Ye's set).

        {μ : (Eξ − m0)ᵀ Σ0⁻¹ (Eξ − m0) ≤ γ0, E (ξ − m0)(ξ − m0)ᵀ ⪯ Σ0}

    Args:
        gamma: γ, at least 1. The covariance may grow to γ times the samples' own. A number, or shape (...). Give either
            this or `sigma0`.
        mean_radius: γ0, how far the mean may move, in squared standard deviations. The default of 0 fixes the mean. A
            number, or shape (...).
        center: m0, the point that the second moment is taken about, shape (..., K). By default it is the samples'
            weighted mean.
        sigma0: Σ0, the bound itself, in the data's units squared. A positive semidefinite matrix (..., K, K). By
            default `gamma` sets it.
        learn: the names of the numeric arguments to make parameters of. By default all are fixed.

    Raises:
        InputError: if an argument has a wrong shape or value.

    Examples:
        >>> Moment(gamma=1.2, mean_radius=0.05)
        Moment(mean_radius=0.05, gamma=1.2)
    """

    domains: ClassVar = {"mean_radius": AtLeast(), **MOMENT_DOMAINS}
    _traits = frozenset({Trait.NO_DISTANCES, Trait.REACH})

    def __init__(
        self,
        gamma: Numeric | None = None,
        mean_radius: Numeric = 0.0,
        center: Numeric | None = None,
        sigma0: Numeric | None = None,
        *,
        learn: Iterable[str] = (),
    ) -> None:
        super().__init__(learn, gamma=gamma, mean_radius=mean_radius, center=center, sigma0=sigma0)
        refuse_idle_gamma(self.learn, sigma0)

    def _choose_axes(self, values: Values, samples: Tensor, weights: Tensor, deviations: Tensor) -> Axes:
        if "sigma0" in values:  # it replaces the samples' own moments
            deviations = take_root(values["sigma0"].diagonal(dim1=1, dim2=2))
        return choose_own_axes(samples, weights, deviations, self._traits)

    def attach(self, program: Program, context: Context) -> Program:
        self.require(context.values, "mean_radius")
        # The second moment already keeps the whitened mean within one, so a larger γ0 changes nothing.
        reach = context.values["mean_radius"].clamp_min(find_least_radius(context) ** 2).clamp_max(4.0).sqrt()
        bound = build_moment_bound(program, context)
        if context.multiples is not None and not context.wants_atoms:
            return reduce_to_slope(program, bound, context.multiples, reach)
        # The mean's constraint has a whitened multiplier, which lowers every slope and costs √γ0 times its length.
        program, added = collapse_samples(program).with_variables(1 + program.samples.shape[2], "mean_dual")
        length, multiplier = added[:, :1], added[:, 1:]
        program = program._replace(
            cost=program.cost + reach[:, None] * length[:, 0],
            pieces=program.pieces - pad(bound.whitener.mT @ multiplier, (0, 0, 1, 0))[:, None],
        )._with_cones("mean", torch.cat([length, linearise_root(bound) @ multiplier], 1)[:, None])
        # What is left is Linear-CRSO around one sample at m0, with a radius too large to bind.
        return program._replace(transport=Transport(find_slack_radius(program, bound), 1, 2, bound))

    def _find_reach(self, context: Context) -> Reach:
        return find_moment_reach(context)

    def prices(self, program: Program, answer: Answer, context: Context) -> dict[str, Tensor]:
        if program.transport:
            return {"sigma0": recover_moment_dual(program, answer, context)}
        return {"sigma0": recover_slope_dual(program, answer, context)}

    def ranges(self, spread: float, count: int, size: int) -> dict[str, tuple[float, float]]:
        return {"gamma": find_gamma_range(count, size), "mean_radius": (0.1 / count, 1.0)}
