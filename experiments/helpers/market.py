"""The simulated market of Gao and Kleywegt's experiment, with optional Student-t returns, and one unlike it."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from drlayers.extend import number, whole_number


@dataclass(frozen=True)
class Market:
    """Asset k has mean 0.03k and deviation 0.025k, and assets k and j have correlation ρ^|k − j|."""

    rho: float
    assets: int = 10
    degrees: float | None = None  # of freedom of a Student t with the same covariance, or None for a Gaussian

    def __post_init__(self) -> None:
        number("rho", self.rho, -1, 1, ends=False)
        whole_number("assets", self.assets, 1)
        if self.degrees is not None:
            number("degrees", self.degrees, 2, ends=False)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        ranks = np.arange(1, self.assets + 1)
        return 0.03 * ranks, np.outer(0.025 * ranks, 0.025 * ranks) * self.rho ** np.abs(ranks[:, None] - ranks)

    def sample(self, count: int, random: np.random.Generator) -> Tensor:
        mean, covariance = self.moments()
        noise = random.standard_normal((count, self.assets)) @ np.linalg.cholesky(covariance).T
        if self.degrees is not None:
            noise *= np.sqrt((self.degrees - 2) / random.chisquare(self.degrees, (count, 1)))
        return torch.from_numpy(mean + noise)

    def unit_tail(self, alpha: float) -> float:
        """The CVaR of a return with mean zero and deviation one."""
        if alpha == 1:
            return 0.0
        if self.degrees is None:
            return NormalDist().pdf(NormalDist().inv_cdf(alpha)) / alpha
        from scipy import stats  # it is slow to import, and the main job does without it

        edge, degrees = stats.t.ppf(alpha, self.degrees), self.degrees
        return (degrees + edge**2) / (degrees - 1) * stats.t.pdf(edge, degrees) / alpha * math.sqrt(1 - 2 / degrees)

    def true_loss(self, weights: np.ndarray, c: float, alpha: float) -> np.ndarray:
        """The mean-CVaR of portfolios (..., K), in closed form."""
        mean, covariance = self.moments()
        deviation = np.sqrt(((weights @ covariance) * weights).sum(-1))
        return -(1 + c) * weights @ mean + c * self.unit_tail(alpha) * deviation

    def least_loss(self, c: float, alpha: float) -> float:
        """The true loss of the best long-only portfolio."""
        from scipy import optimize

        best = optimize.minimize(
            self.true_loss,
            np.full(self.assets, 1 / self.assets),
            args=(c, alpha),
            method="SLSQP",
            bounds=[(0, 1)] * self.assets,
            constraints=optimize.LinearConstraint(np.ones(self.assets), 1, 1),
            options={"ftol": 1e-13, "maxiter": 500},
        )
        return float(best.fun)


@dataclass(frozen=True)
class FactorMarket(Market):
    """Monthly returns with one correlation ρ, one Sharpe ratio, and deviations that differ by the factor `spread`."""

    spread: float = 2.0

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        deviations = 0.08 * np.geomspace(1 / self.spread, 1, self.assets)
        return 0.12 * deviations, np.outer(deviations, deviations) * (self.rho + (1 - self.rho) * np.eye(self.assets))
