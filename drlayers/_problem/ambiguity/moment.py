"""Delage and Ye's moment set."""

from collections.abc import Iterable
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._types import Numeric
from ..domains import AtLeast
from ..program import Answer, MomentBound, Program, Transport, identity
from ..units import or_one
from .base import AmbiguitySet, Context, least_radius
from .second_moment import MOMENT_DOMAINS, gamma_range, moment_bound, moment_price, refuse_idle_gamma, slack_radius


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
        bound = moment_bound(program, context)
        # The second moment already keeps the whitened mean within one, so a larger γ0 changes nothing.
        reach = context.values["mean_radius"].clamp(least_radius(context) ** 2, 4.0).sqrt()
        # What is left of the samples is one at m0.
        program = program._replace(
            samples=torch.zeros_like(program.samples[:, :1]), weights=torch.ones_like(program.weights[:, :1])
        )
        if context.multiples is None or context.wants_atoms:
            return _with_matrix(program, bound, reach)
        return _along_one_slope(program, bound, reach, context.multiples)

    def prices(self, program: Program, answer: Answer, context: Context) -> dict[str, Tensor]:
        if program.transport:
            return {"sigma0": moment_price(program, answer, context)}
        # The last variable is the price of u's second moment, and Λ is that price along g/σ.
        assert program.cones is not None
        assert context.multiples is not None
        variables, units = pad(answer.variables, (1, 0), value=1.0)[..., None], context.units
        slope, whitened = _common_slope(program, context.multiples)[0] @ variables, program.cones[:, 0, 1:] @ variables
        variance = whitened.square().sum((1, 2)).maximum(answer.gap.square())
        scale = answer.variables[:, -1] / variance * units.loss / units.spread.square()
        return {"sigma0": slope @ slope.mT * scale[:, None, None]}

    def ranges(self, spread: float, count: int, size: int) -> dict[str, tuple[float, float]]:
        return {"gamma": gamma_range(count, size), "mean_radius": (0.1 / count, 1.0)}


def _root(bound: MomentBound) -> Tensor:
    """The bound's square root, to first order."""
    return (bound.bound + identity(bound.bound.shape[1], bound.bound)) / 2


def _with_matrix(program: Program, bound: MomentBound, reach: Tensor) -> Program:
    """For any loss: Linear-CRSO with a radius too large to bind."""
    # The mean's constraint has a whitened multiplier, which lowers every slope and costs √γ0 times its length.
    program, added = program.with_variables(1 + program.samples.shape[2])
    length, multiplier = added[:, :1], added[:, 1:]
    program = program._replace(
        cost=program.cost + reach[:, None] * length[:, 0],
        pieces=program.pieces - pad(bound.whitener.mT @ multiplier, (0, 0, 1, 0))[:, None],
        cones=torch.cat([length, _root(bound) @ multiplier], 1)[:, None],
    )
    return program._replace(transport=Transport(slack_radius(program, bound), 1, 2, bound))


def _common_slope(program: Program, multiples: Tensor) -> tuple[Tensor, Tensor]:
    """A slope g, (B, K, 1 + n), and the pieces' multiples of it, which have a mean square of one."""
    count = multiples.shape[1]
    multiples = multiples / or_one(multiples.square().mean(1, keepdim=True)).sqrt()
    return (program.pieces[:, :, 1:] * multiples[..., None, None]).sum(1) / count, multiples


def _along_one_slope(program: Program, bound: MomentBound, reach: Tensor, multiples: Tensor) -> Program:
    """Where the slopes are s_j·g, only u = gᵀ(ξ − m0)/σ matters, with σ² = gᵀΣ0·g. Its set is the same one on a line.

    With the prices m of its mean and Λ of its second moment, piece j pays the fee (s_j·σ − m)²/4Λ. That is a
    second-order cone program.
    """
    count = multiples.shape[1]
    program, added = program.with_variables(count + 4)
    fees, deviation, mean_price, length, price = added.split([count, 1, 1, 1, 1], 1)
    slope, multiples = _common_slope(program, multiples)
    whitened = torch.cat([deviation, _root(bound) @ bound.factor.mT @ slope], 1)
    # A piece far below the others may take a fee as large, so that is the unit of its fee.
    constants = program.pieces.detach()[:, :, 0, :1]
    depths = 1 + constants.amax(1, keepdim=True) - constants
    unpaid = (multiples[..., None] * deviation - mean_price) / depths.sqrt()
    cones = [
        whitened[:, None],
        torch.cat([length, mean_price], 1)[:, None],
        torch.stack([price + fees, price - fees, unpaid], 2),
    ]
    size = max(3, whitened.shape[1])
    return program._replace(
        cost=program.cost + price[:, 0] + reach[:, None] * length[:, 0],
        pieces=program.pieces + pad((fees * depths)[:, :, None], (0, 0, 0, slope.shape[1])),
        cones=torch.cat([pad(cone, (0, 0, 0, size - cone.shape[2])) for cone in cones], 1),
    )
