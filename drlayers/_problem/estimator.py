"""From a window to the samples, weights and moments that a layer sees."""

from collections.abc import Iterable
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from .._spectra import eigenpairs
from .._types import Numeric
from .component import Component, Values
from .domains import AtLeast, Fraction
from .program import identity
from .units import mean_of, or_one

# Added to the eigenvalues of correlations. A direction in which the samples vary less than this is not stretched.
RIDGE = 1e-7


class Estimate(NamedTuple):
    """What an estimator returns. A field that is None stays as the call has it.

    Attributes:
        samples: (B, N, K).
        sample_weights: (B, N).
        center: m0, (B, K), for a set that has one.
        covariance: (B, K, K). For a set with a moment bound, Σ0 is γ times this.
    """

    samples: Tensor
    sample_weights: Tensor | None = None
    center: Tensor | None = None
    covariance: Tensor | None = None


class Estimator(Component):
    """Shrinks a window's means, volatilities and correlations, and maps its samples to have those moments.

    The samples keep their shape, and their covariance never exceeds the estimate, so no set is empty. Rows run from
    the oldest to the newest. A decay of d gives the oldest row exp(−d) times the weight of the newest. A column that
    does not vary, such as cash, is left as it is.

    Args:
        mean_shrinkage: of each mean towards their average, from 0 to 1.
        volatility_decay: for the recent volatilities.
        volatility_reversion: of each recent variance towards the whole window's, from 0 to 1.
        volatility_shrinkage: of the volatilities' logarithms towards their average, from 0 to 1.
        correlation_decay: for the correlations.
        correlation_shrinkage: of the correlations towards their average, from 0 to 1.
        independence: and then towards zero, from 0 to 1.
        sample_decay: for the samples' own weights, and the means.
        learn: the arguments to make parameters of. `Estimator.domains` names them all.

    Example:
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
        """The estimate for samples (..., N, K) with weights (..., N), in float64."""
        weights = torch.ones_like(samples[..., 0]) if sample_weights is None else sample_weights
        values = {name: value.to(samples.device).double() for name, value in self.arguments().items()}
        return self.estimate(values, samples.double(), weights.double())

    def estimate(self, values: Values, samples: Tensor, weights: Tensor) -> Estimate:
        """The same with these values of the arguments."""
        self.require(values, *self.domains)
        given = {name: values[name][..., None] for name in self.domains}
        present = (weights > 0).to(weights.dtype)
        ages = 1 - present.cumsum(-1) / present.sum(-1, keepdim=True)

        def decayed(rate: Tensor | float) -> Tensor:
            raised = weights * torch.exp(-rate * ages)
            return raised / raised.sum(-1, keepdim=True)

        deviations = samples - mean_of(samples, decayed(0.0))[..., None, :]
        whole, recent = (mean_of(deviations.square(), decayed(rate)) for rate in (0.0, given["volatility_decay"]))
        varies = whole.detach() > 1e-24 * mean_of(samples.detach().square(), decayed(0.0).detach())
        deviations = deviations * varies[..., None, :]
        logs = or_one(torch.lerp(recent, whole, given["volatility_reversion"]) * varies).log() / 2
        volatilities = _shrunk(logs, varies, given["volatility_shrinkage"]).exp() * varies

        unit, pairs = identity(samples.shape[-1], samples), varies[..., None] & varies[..., None, :]
        correlations, _ = _correlations(deviations, decayed(given["correlation_decay"]))
        among = (pairs & (unit == 0)).flatten(-2)
        across = _shrunk(correlations.flatten(-2), among, given["correlation_shrinkage"]) * among
        target = unit + (across * (1 - given["independence"])).unflatten(-1, unit.shape)

        weights = decayed(given["sample_decay"])
        means = mean_of(samples, weights)
        centred = (samples - means[..., None, :]) * varies[..., None, :]
        own, scales = _correlations(centred, weights)
        mapping = _root(own, inverse=True) @ _root(target) * volatilities[..., None, :]
        center = _shrunk(means, varies, given["mean_shrinkage"])
        covariance = (target + RIDGE * unit) * volatilities[..., None] * volatilities[..., None, :]
        return Estimate(center[..., None, :] + centred / scales[..., None, :] @ mapping, weights, center, covariance)


def is_built_in(estimator: object) -> bool:
    """Whether it takes its arguments with a layer's call. Any other module holds its own."""
    return isinstance(estimator, Estimator) and type(estimator).forward is Estimator.forward


def _shrunk(values: Tensor, among: Tensor, share: Tensor) -> Tensor:
    """Some entries, moved towards their own average."""
    average = (values * among).sum(-1, keepdim=True) / among.sum(-1, keepdim=True).clamp_min(1)
    return values + share * among * (average - values)


def _correlations(deviations: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Also the columns' scales. A column of zeros has a scale of one, and no correlation with itself."""
    scales = or_one(mean_of(deviations.square(), weights)).sqrt()
    standard = deviations / scales[..., None, :]
    return (standard.mT * weights[..., None, :]) @ standard, scales


def _root(matrix: Tensor, inverse: bool = False) -> Tensor:
    """The symmetric root of matrix + RIDGE·I. Its derivative is written out, as eigenvectors have none at ties."""
    values, axes = eigenpairs(matrix.detach())
    roots = (values.relu() + RIDGE).sqrt()[..., None]
    slopes = 1 / (roots + roots.mT)
    inner = axes.mT @ (matrix - matrix.detach()) @ axes * (-slopes / (roots * roots.mT) if inverse else slopes)
    return axes @ (inner + (1 / roots if inverse else roots)[..., 0].diag_embed()) @ axes.mT
