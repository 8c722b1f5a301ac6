"""The paper's measures of dependence. They return plain numbers, without gradients."""

from __future__ import annotations

import bisect
import math

import numpy as np
import torch
from torch import Tensor

from ._errors import InputError
from ._layers.arguments.call import Call
from ._problem.ambiguity.ranks import Marginals, measure_rank_gap
from ._problem.checks import as_tensor, choice, number, whole_number
from ._problem.domains import Covariance, Domain
from ._types import Numeric


def _read_distribution(name: str, points: Numeric, masses: Numeric | None) -> tuple[Tensor, Tensor]:
    call = Call.of(name, points, masses, {}, {})
    if call.shape:
        raise InputError(f"{name} must be one distribution, (N, K), but has the batch shape {call.shape}.")
    return call.samples.detach().cpu(), call.weights.detach().cpu()


def _solve_transport(first: np.ndarray, second: np.ndarray, costs: np.ndarray) -> float:
    import ot

    return float(ot.emd2(first, second, np.ascontiguousarray(costs), numItermax=100_000_000))


def rank_distance(
    atoms: Numeric,
    samples: Numeric,
    probabilities: Numeric | None = None,
    sample_weights: Numeric | None = None,
    *,
    order: float = 1,
    norm: float = 1,
) -> float:
    """Measure how far a distribution is from the samples in rank. This is the paper's transport distance (5).

    The defaults give Spearman's footrule between distributions, the paper's (8).

    Args:
        atoms: the distribution's points, shape (M, K).
        samples: shape (N, K). Their marginals define the ranks.
        probabilities: the points' relative probabilities, shape (M,). By default they are equal.
        sample_weights: the samples' relative probabilities, shape (N,). By default they are equal.
        order: q, at least 1 (default). It may be `math.inf`.
        norm: how a move in rank is measured across the coordinates: 1 (default), 2 or `math.inf`.

    Returns:
        The distance, where a rank is a share of the samples.

    Raises:
        InputError: if an argument has a wrong shape or value.

    Examples:
        >>> rank_distance([[1], [1], [1], [1]], [[1], [2], [3], [4]])  # gaps of 0, 0, 1/4 and 1/2
        0.1875
    """
    order = math.inf if order in (math.inf, "inf") else number("order", order, 1)
    norm = choice("norm", norm, (1, 2, math.inf))
    points, masses = _read_distribution("atoms", atoms, probabilities)
    data, weights = _read_distribution("samples", samples, sample_weights)
    if points.shape[2] != data.shape[2]:
        raise InputError(f"atoms have {points.shape[2]} coordinates, but samples have {data.shape[2]}.")
    marginals = Marginals.of(data, weights)
    (below, through), own = marginals.interval(points), marginals.interval(data)
    costs = torch.linalg.vector_norm(measure_rank_gap((below[0, :, None], through[0, :, None]), own), norm, 2).numpy()
    marginal_masses = masses[0].numpy(), weights[0].numpy()
    if order < math.inf:
        return _solve_transport(*marginal_masses, costs**order) ** (1 / order)
    # The least level that a plan needs to pass with no more than a rounding error of mass.
    levels = np.unique(costs)
    return float(
        levels[
            bisect.bisect(
                levels, False, key=lambda level: _solve_transport(*marginal_masses, 1.0 * (costs > level)) < 1e-7
            )
        ]
    )


def spearman_footrule(first: Numeric, second: Numeric) -> float:
    """Measure how differently two scores rank the same items.

    Args:
        first: one score of each item, shape (N,).
        second: the other score, shape (N,).

    Returns:
        The sum of the absolute differences between the two ranks. Ties take their mean rank.

    Raises:
        InputError: if the scores are not finite vectors of one length.

    Examples:
        >>> spearman_footrule([10, 20, 30], [3, 2, 1])
        4.0
    """
    from scipy.stats import rankdata

    scores = {"first": as_tensor("first", first), "second": as_tensor("second", second)}
    for name, score in scores.items():
        Domain("N").check(name, score)
        if score.shape != (scores["first"].numel(),):
            raise InputError(f"first and second must be vectors of one length, but {name} is {tuple(score.shape)}.")
    return float(np.abs(np.subtract(*(rankdata(score.detach().cpu().double()) for score in scores.values()))).sum())


def comonotonicity_distance(samples: Numeric) -> float:
    """Measure how far the samples' coordinates are from all rising together.

    Args:
        samples: shape (N, K).

    Returns:
        The footrule distance to the comonotone distribution with the same marginals. It is zero if the coordinates rise
            together, and also if they are one rank from doing so (the paper's Example 4).

    Raises:
        InputError: if an argument has a wrong shape or value.

    Examples:
        >>> comonotonicity_distance([[1, 10], [2, 20], [3, 30]])
        0.0
    """
    data = _read_distribution("samples", samples, None)[0][0]
    return rank_distance(data, data.sort(0).values)


def _read_correlations(name: str, value: Numeric) -> np.ndarray:
    matrix = as_tensor(name, value).detach().cpu().double()
    if matrix.ndim == 0:
        matrix = matrix.expand(2, 2).clone().fill_diagonal_(1)
    Covariance().check(name, matrix)
    if matrix.ndim > 2 or (matrix.diagonal() - 1).abs().max() > 1e-6 or torch.linalg.cholesky_ex(matrix).info:
        raise InputError(f"{name} must be a correlation between -1 and 1, or a positive definite correlation matrix.")
    return matrix.numpy()


def gaussian_copula_distances(
    first: Numeric, second: Numeric, *, points: int = 4096, seed: int = 0
) -> dict[str, float]:
    """Compute the seven distances of the paper's Table 1 between two Gaussian copulas.

    Args:
        first: one copula's correlation, or its correlation matrix (K, K).
        second: the other copula's, of the same shape.
        points: how many quasi-random points of each copula the Wasserstein distance is taken between. The default is
            4096.
        seed: the seed of those points. The default is 0.

    Returns:
        Each distance by name. `"wasserstein"` is exact transport of order 2 between the points, and `"total_variation"`
            a quasi-Monte Carlo integral. The others are closed forms.

    Raises:
        InputError: if either is no positive definite correlation matrix, or their shapes differ.

    Examples:
        >>> round(gaussian_copula_distances(0.5, 0.99, points=64)["hellinger"], 2)
        0.69
    """
    from scipy import linalg, spatial, stats

    one, other = _read_correlations("first", first), _read_correlations("second", second)
    if one.shape != other.shape:
        raise InputError(f"first is {one.shape}, but second is {other.shape}.")
    ratios = linalg.eigvalsh(one, other)
    bhattacharyya = float(np.log((1 + ratios) / (2 * np.sqrt(ratios))).sum() / 2)

    def normals(count: int) -> np.ndarray:
        return stats.norm.ppf(stats.qmc.Sobol(len(one), seed=seed).random(count).clip(1e-12, 1 - 1e-12))

    log_ratio = (np.log(ratios) + (1 - ratios) * normals(2**16) ** 2).sum(1) / 2
    shared = normals(whole_number("points", points, 2))
    clouds = [stats.norm.cdf(shared @ linalg.sqrtm(matrix)) for matrix in (one, other)]
    even = np.full(points, 1 / points)
    return {
        "fisher_rao": float(np.sqrt((np.log(ratios) ** 2).sum() / 2)),
        "kullback_leibler": float((ratios - 1 - np.log(ratios)).sum() / 2),
        "burg": float((1 / ratios - 1 + np.log(ratios)).sum() / 2),
        "hellinger": math.sqrt(max(0.0, -math.expm1(-bhattacharyya))),
        "bhattacharyya": bhattacharyya,
        "total_variation": float(-np.expm1(log_ratio.clip(max=0)).mean()),
        "wasserstein": math.sqrt(_solve_transport(even, even, spatial.distance.cdist(*clouds, "sqeuclidean"))),
    }
