"""Keeping an estimator off the columns that are no assets: benchmarks, and certain coordinates."""

from collections.abc import Callable

import torch
from torch import Tensor

from .columns import list_benchmarks
from .component import Values
from .estimator import Estimate
from .program import identity
from .units import compute_mean, replace_zero

RIDGE = 1e-10  # on the assets' correlations, so that the regression has one answer when assets outnumber samples


def estimate_around(
    estimate: Callable[[Tensor, Tensor], Estimate], samples: Tensor, weights: Tensor, values: Values
) -> Estimate:
    """The estimate of the assets alone, with the other columns put back.

    A certain column stays as it is. A benchmark is a mix of the assets plus a residual. The mix follows the assets and
    the residual stays, so a benchmark that a portfolio replicated exactly still is replicated.
    """
    benchmarks = list_benchmarks(values)
    if not (masks := [*benchmarks, *([values["certain"]] if "certain" in values else [])]):
        return estimate(samples, weights)
    aside = torch.stack(masks).amax(0)[:, None]
    found, weights, center, covariance = estimate(assets := samples * (1 - aside), weights)  # type: ignore[assignment]
    assert center is not None
    assert covariance is not None
    following = aside * (1 - values["certain"][:, None]) if "certain" in values else aside
    mix = _regress(assets, samples * following, weights) if benchmarks else torch.zeros_like(covariance)
    lift = mix + identity(samples.shape[2], samples)
    whole = found @ lift + samples * aside - assets @ mix
    # The estimate's covariance is the samples' own plus a margin. Only the margin is passed on through the mix.
    margin = covariance - _compute_covariance(found, found, weights)
    return Estimate(
        whole,
        weights,
        compute_mean(whole, weights),
        _compute_covariance(whole, whole, weights) + lift.mT @ margin @ lift,
    )


def _compute_covariance(first: Tensor, second: Tensor, weights: Tensor) -> Tensor:
    first, second = (each - compute_mean(each, weights)[:, None] for each in (first, second))
    return (first.mT * weights[:, None]) @ second


def _regress(assets: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
    """The coefficients (B, K, K) of each target column, by weighted least squares with an intercept."""
    gram, cross = _compute_covariance(assets, assets, weights), _compute_covariance(assets, targets, weights)
    variances = gram.detach().diagonal(dim1=1, dim2=2)
    varies = variances > 1e-24 * compute_mean(assets.detach().square(), weights.detach())
    root = torch.linalg.cholesky_ex(gram + (RIDGE * replace_zero(variances * varies) + ~varies).diag_embed()).L

    def solve(rhs: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(root, rhs, upper=False)
        return torch.linalg.solve_triangular(root.mT, half, upper=True)

    first = solve(cross)
    return first + solve(cross - gram @ first)  # which takes out the ridge's bias
