"""Delage and Ye's moment set."""

from collections.abc import Iterable
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._types import Numeric
from ..domains import AtLeast
from ..program import Answer, Program, Transport
from .base import AmbiguitySet, Context, least_radius
from .one_slope import along_slope, price_along_slope
from .second_moment import (
    MOMENT_DOMAINS,
    at_the_centre,
    first_order_root,
    gamma_range,
    moment_bound,
    moment_price,
    refuse_idle_gamma,
    slack_radius,
)


class Moment(AmbiguitySet):
    """{μ : (Eξ − m0)ᵀΣ0⁻¹(Eξ − m0) ≤ mean_radius, E(ξ − m0)(ξ − m0)ᵀ ⪯ Σ0}.

    Args:
        gamma: γ ≥ 1. Σ0 is γ times the samples' second moment about m0, unless `sigma0` is given.
        mean_radius: γ0. At zero the mean is fixed.
        center: m0, (..., K). The samples' weighted mean by default.
        sigma0: Σ0 itself, (..., K, K). It may be singular.
        learn: the arguments to make parameters of.

    Example:
        >>> Moment(gamma=1.2, mean_radius=0.05)
        Moment(mean_radius=0.05, gamma=1.2)
    """

    domains: ClassVar = {"mean_radius": AtLeast(), **MOMENT_DOMAINS}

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

    def attach(self, program: Program, context: Context) -> Program:
        self.require(context.values, "mean_radius")
        # The second moment already keeps the whitened mean within one, so a larger γ0 changes nothing.
        reach = context.values["mean_radius"].clamp_min(least_radius(context) ** 2).clamp_max(4.0).sqrt()
        bound = moment_bound(program, context)
        if context.multiples is not None and not context.wants_atoms:
            return along_slope(program, bound, context.multiples, reach)
        # The mean's constraint has a whitened multiplier, which lowers every slope and costs √γ0 times its length.
        program, added = at_the_centre(program).with_variables(1 + program.samples.shape[2])
        length, multiplier = added[:, :1], added[:, 1:]
        program = program._replace(
            cost=program.cost + reach[:, None] * length[:, 0],
            pieces=program.pieces - pad(bound.whitener.mT @ multiplier, (0, 0, 1, 0))[:, None],
            cones=torch.cat([length, first_order_root(bound) @ multiplier], 1)[:, None],
        )
        # What is left is Linear-CRSO around one sample at m0, with a radius too large to bind.
        return program._replace(transport=Transport(slack_radius(program, bound), 1, 2, bound))

    def prices(self, program: Program, answer: Answer, context: Context) -> dict[str, Tensor]:
        if program.transport:
            return {"sigma0": moment_price(program, answer, context)}
        return {"sigma0": price_along_slope(program, answer, context)}

    def ranges(self, spread: float, count: int, size: int) -> dict[str, tuple[float, float]]:
        return {"gamma": gamma_range(count, size), "mean_radius": (0.1 / count, 1.0)}
