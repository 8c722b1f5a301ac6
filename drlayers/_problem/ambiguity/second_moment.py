"""The bound E(ξ − m0)(ξ − m0)ᵀ ⪯ Σ0, which Linear-CRSO and the moment set share."""

import torch
from torch import Tensor

from ..._errors import InputError, warn
from ..._safeguards.problem import DEGENERACY
from ..._spectra import eigenpairs, eigenvalues
from ..domains import AtLeast, Covariance, Domain
from ..program import Answer, MomentBound, Program, identity
from ..units import compute_mean
from .base import Context, Reach

MOMENT_DOMAINS = {"gamma": AtLeast(low=1.0), "center": Domain("K", fill=True), "sigma0": Covariance()}


def find_gamma_range(count: int, size: int) -> tuple[float, float]:
    """Around the factor (1 + √(K/N))² by which a sample covariance errs in its worst direction."""
    excess = (1 + (size / count) ** 0.5) ** 2 - 1
    return 1 + excess / 10, 1 + 10 * excess


def refuse_idle_gamma(learn: tuple[str, ...], sigma0: object) -> None:
    if "gamma" in learn and sigma0 is not None:
        raise InputError("gamma cannot be learned beside a sigma0, because then it is not applied.")


def build_moment_bound(program: Program, context: Context) -> MomentBound:
    """Whiten Σ0, so that the bound is the identity and a singular Σ0 needs no case of its own."""
    values = context.values
    if "sigma0" in values:
        if "gamma" in values:
            warn("gamma has no effect beside sigma0, which is the bound itself. Scale sigma0, or pass gamma=None.")
        sigma = context.units.moves(context.units.moves((values["sigma0"] + values["sigma0"].mT) / 2).mT)
    elif "gamma" in values:
        sigma = (program.samples.mT * (values["gamma"][:, None] * program.weights)[:, None]) @ program.samples
    else:
        raise InputError("The set needs gamma or sigma0.")
    fixed = sigma.detach()
    variances = fixed.diagonal(dim1=1, dim2=2)
    varies = variances > DEGENERACY.least_variance * variances.amax(1, keepdim=True).clamp_min(1)
    deviations, inverse_deviations = _take_roots(variances, varies)
    spectrum, vectors = eigenpairs(fixed * inverse_deviations[:, None] * inverse_deviations[..., None])
    roots, inverse_roots = _take_roots(
        spectrum, spectrum > DEGENERACY.least_eigenvalue * (spectrum[:, -1:] / 10).clamp_min(1)
    )
    factor = deviations[..., None] * vectors * roots[:, None]
    whitener = (inverse_deviations[..., None] * vectors * inverse_roots[:, None]).mT
    bound = identity(sigma.shape[1], sigma).expand_as(sigma)
    if sigma.requires_grad:
        # Eigenvectors have no derivative where eigenvalues repeat. To first order, a change within Σ0's range moves
        # the bound, and a change across it tilts the factor.
        change = (sigma - fixed) @ whitener.mT
        within = whitener @ change
        factor, bound = factor + change - factor @ within, bound + within
    return MomentBound(factor, bound, whitener)


def find_moment_reach(context: Context) -> Reach:
    """A little mass may go arbitrarily far, in any direction within Σ0's range that leaves the certain coordinates."""
    values, samples, weights = context.values, context.samples, context.weights
    assert weights is not None
    center = (values["center"] if "center" in values else compute_mean(samples, weights))[:, None]
    sigma = values["sigma0"] if "sigma0" in values else ((samples - center).mT * weights[:, None]) @ (samples - center)
    variances = sigma.detach().diagonal(dim1=1, dim2=2)
    deviations, inverses = _take_roots(
        variances, variances > DEGENERACY.least_variance * center[:, 0].detach().square()
    )
    correlations = sigma * inverses[:, None] * inverses[..., None]
    if (eigenvalues(correlations.detach())[:, 0] > DEGENERACY.least_eigenvalue * samples.shape[2]).all():
        return Reach(torch.full_like(center, -torch.inf), torch.full_like(center, torch.inf))
    if "certain" in values:  # what is left once those are known
        across = correlations * (certain := values["certain"])[:, None]
        inverse = torch.linalg.pinv(across * certain[..., None], DEGENERACY.least_eigenvalue, hermitian=True)
        correlations, center = correlations - across @ inverse @ across.mT, samples
    free = correlations.detach().diagonal(dim1=1, dim2=2) > DEGENERACY.least_eigenvalue**0.5
    return Reach(center, center, correlations * (deviations * free)[..., None] * free[:, None])


def linearise_root(bound: MomentBound) -> Tensor:
    """The square root of the whitened bound, which is the identity but for its derivative."""
    return (bound.bound + identity(bound.bound.shape[1], bound.bound)) / 2


def collapse_samples(program: Program) -> Program:
    """With one sample at m0, for a set that knows the samples only by their moments."""
    return program._replace(
        samples=torch.zeros_like(program.samples[:, :1]), weights=torch.ones_like(program.weights[:, :1])
    )


def _take_roots(squares: Tensor, kept: Tensor) -> tuple[Tensor, Tensor]:
    """The roots and their inverses, both zero where not kept."""
    roots = torch.where(kept, squares, 1.0).sqrt()
    return roots * kept, kept / roots


def find_slack_radius(program: Program, bound: MomentBound) -> Tensor:
    """A radius that no distribution within the bound reaches, in any norm and order."""
    variances = (bound.factor @ bound.bound * bound.factor).sum(2)
    lengths = (program.samples.abs().sum(2).square() * program.weights).sum(1, keepdim=True)
    squares = torch.cat([variances, lengths], 1)
    radius = 1 + 2 * _take_roots(squares, squares > 0)[0].sum(1)
    return radius.detach() if program.smoothing is None else radius  # a barrier feels even a slack limit


def recover_moment_dual(program: Program, answer: Answer, context: Context) -> Tensor:
    """Λ, in natural units."""
    bound = program.transport and program.transport.region
    assert isinstance(bound, MomentBound)
    assert answer.region_price is not None
    whitener = context.units.natural_slopes(bound.whitener)
    return whitener.mT @ answer.region_price @ whitener * context.units.loss[:, None, None]
