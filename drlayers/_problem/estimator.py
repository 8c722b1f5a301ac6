"""From a window to the samples, weights and moments that a layer sees."""

from __future__ import annotations

from collections.abc import Iterable
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from .._spectra import eigenpairs
from .._types import Numeric
from .component import Component, Values
from .domains import AtLeast, Fraction
from .program import identity
from .units import compute_mean, replace_zero

# Added to the eigenvalues of correlations. A direction in which the samples vary less than this is not stretched.
RIDGE = 1e-7


class Estimate(NamedTuple):
    """What an estimator returns. A field that is None stays as the call has it.

    Attributes:
        samples: the samples that the set is built around, shape (B, N, K).
        sample_weights: their relative probabilities, shape (B, N).
        center: the mean m0, shape (B, K), for a set that has one.
        covariance: shape (B, K, K). For a set with a moment bound, Σ0 is γ times this matrix.
    """

    samples: Tensor
    sample_weights: Tensor | None = None
    center: Tensor | None = None
    covariance: Tensor | None = None


class Estimator(Component):
    """A module that takes noise out of a window's means, volatilities and correlations, before the set sees it.

    It shrinks those moments, and maps the samples to have them. The samples' covariance never exceeds the estimate, so
    no set is empty. Rows run from the oldest to the newest, and a decay of d gives the oldest row exp(−d) times the
    weight of the newest. A column that does not vary, such as cash, is left as it is.

    Args:
        mean_shrinkage: how far each mean moves towards the means' average, from 0 to 1. The default is 0.92.
        volatility_decay: how much more the recent rows count in the variances. The default is 6.
        volatility_reversion: how far each recent variance moves towards the whole window's, from 0 to 1. The default is
            0.3.
        volatility_shrinkage: how far the volatilities' logarithms move towards their average, from 0 to 1. The default
            is 0.05.
        correlation_decay: how much more the recent rows count in the correlations. The default is 0.4.
        correlation_shrinkage: how far the correlations move towards their average, from 0 to 1. The default is 0.5.
        independence: how far the correlations then move towards zero, from 0 to 1. The default is 0.1.
        sample_decay: how much more the recent rows count as samples, and in the means. The default is 0.1.
        learn: the names of the numeric arguments to make parameters of. By default all are fixed. `Estimator.domains`
            names them all.

    Raises:
        InputError: if an argument has a wrong shape or value.

    Examples:
        >>> import drlayers as dr
        >>> estimator = Estimator(mean_shrinkage=1.0, learn=("volatility_decay",))
        >>> layer = dr.RobustPortfolio(dr.LinearCRSO(0.01, 1.2), dr.MeanCVaR(), estimator=estimator)
        >>> layer(0.05 * torch.randn(8, 40, 5)).shape
        torch.Size([8, 5])
    """

    domains: ClassVar = {
        "mean_shrinkage": Fraction(),
        "volatility_decay": AtLeast(),
        "volatility_reversion": Fraction(),
        "volatility_shrinkage": Fraction(),
        "correlation_decay": AtLeast(),
        "correlation_shrinkage": Fraction(),
        "independence": Fraction(),
        "sample_decay": AtLeast(),
    }

    def __init__(
        self,
        mean_shrinkage: Numeric = 0.92,
        volatility_decay: Numeric = 6.0,
        volatility_reversion: Numeric = 0.3,
        volatility_shrinkage: Numeric = 0.05,
        correlation_decay: Numeric = 0.4,
        correlation_shrinkage: Numeric = 0.5,
        independence: Numeric = 0.1,
        sample_decay: Numeric = 0.1,
        *,
        learn: Iterable[str] = (),
    ) -> None:
        super().__init__(
            learn,
            mean_shrinkage=mean_shrinkage,
            volatility_decay=volatility_decay,
            volatility_reversion=volatility_reversion,
            volatility_shrinkage=volatility_shrinkage,
            correlation_decay=correlation_decay,
            correlation_shrinkage=correlation_shrinkage,
            independence=independence,
            sample_decay=sample_decay,
        )

    def forward(self, samples: Tensor, sample_weights: Tensor | None = None) -> Estimate:
        """Estimate the moments of a window, and map its samples to have them.

        Args:
            samples: shape (..., N, K), oldest first.
            sample_weights: the samples' relative probabilities, shape (..., N). By default they are equal.

        Returns:
            An `Estimate` with every field, in float64.
        """
        weights = torch.ones_like(samples[..., 0]) if sample_weights is None else sample_weights
        values = {name: value.to(samples.device).double() for name, value in self.arguments().items()}
        return self.estimate(values, samples.double(), weights.double())

    def estimate(self, values: Values, samples: Tensor, weights: Tensor) -> Estimate:
        """Estimate as `forward` does, but with given values of the arguments.

        Args:
            values: each of the eight arguments by name, shape (...).
            samples: shape (..., N, K), in float64.
            weights: the samples' relative probabilities, shape (..., N).

        Returns:
            An `Estimate` with every field.
        """
        self.require(values, *self.domains)
        given = {name: values[name][..., None] for name in self.domains}
        present = (weights > 0).to(weights.dtype)
        ages = 1 - present.cumsum(-1) / present.sum(-1, keepdim=True)

        def decayed(rate: Tensor | float) -> Tensor:
            raised = weights * torch.exp(-rate * ages)
            return raised / raised.sum(-1, keepdim=True)

        deviations = samples - compute_mean(samples, decayed(0.0))[..., None, :]
        whole, recent = (compute_mean(deviations.square(), decayed(rate)) for rate in (0.0, given["volatility_decay"]))
        varies = whole.detach() > 1e-24 * compute_mean(samples.detach().square(), decayed(0.0).detach())
        deviations = deviations * varies[..., None, :]
        logs = replace_zero(torch.lerp(recent, whole, given["volatility_reversion"]) * varies).log() / 2
        volatilities = _shrink(logs, varies, given["volatility_shrinkage"]).exp() * varies

        unit, pairs = identity(samples.shape[-1], samples), varies[..., None] & varies[..., None, :]
        correlations, _ = _correlate(deviations, decayed(given["correlation_decay"]))
        among = (pairs & (unit == 0)).flatten(-2)
        across = _shrink(correlations.flatten(-2), among, given["correlation_shrinkage"]) * among
        target = unit + (across * (1 - given["independence"])).unflatten(-1, unit.shape)

        weights = decayed(given["sample_decay"])
        means = compute_mean(samples, weights)
        centred = (samples - means[..., None, :]) * varies[..., None, :]
        own, scales = _correlate(centred, weights)
        mapping = _take_root(own, inverse=True) @ _take_root(target) * volatilities[..., None, :]
        center = _shrink(means, varies, given["mean_shrinkage"])
        covariance = (target + RIDGE * unit) * volatilities[..., None] * volatilities[..., None, :]
        return Estimate(center[..., None, :] + centred / scales[..., None, :] @ mapping, weights, center, covariance)


def is_built_in(estimator: object) -> bool:
    """Whether it takes its arguments with a layer's call. Any other module holds its own."""
    return isinstance(estimator, Estimator) and type(estimator).forward is Estimator.forward


def _shrink(values: Tensor, among: Tensor, share: Tensor) -> Tensor:
    """Some entries, moved towards their own average."""
    average = (values * among).sum(-1, keepdim=True) / among.sum(-1, keepdim=True).clamp_min(1)
    return values + share * among * (average - values)


def _correlate(deviations: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Also the columns' scales. A column of zeros has a scale of one, and no correlation with itself."""
    scales = replace_zero(compute_mean(deviations.square(), weights)).sqrt()
    standard = deviations / scales[..., None, :]
    return (standard.mT * weights[..., None, :]) @ standard, scales


def _take_root(matrix: Tensor, inverse: bool = False) -> Tensor:
    """The symmetric root of matrix + RIDGE·I. Eigenvectors have no derivative at ties, so two are written out."""
    values, axes = eigenpairs(matrix.detach())
    roots = (values.relu() + RIDGE).sqrt()[..., None]
    # In these axes the root is R + E, where R·E + E·R + E² is the matrix's change.
    first = axes.mT @ (matrix - matrix.detach()) @ axes / (roots + roots.mT)
    change = first - first @ first / (roots + roots.mT)
    if inverse:
        change, roots = (first / roots.mT @ first - change) / (roots * roots.mT), 1 / roots
    return axes @ (change + roots[..., 0].diag_embed()) @ axes.mT
