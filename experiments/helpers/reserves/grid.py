"""Six zones of wind farms, their forecast errors, and what holding reserves against those costs."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from scipy.cluster.hierarchy import fcluster, linkage
from torch import Tensor

from drlayers.cvxpy import RobustLayer, Uncertain, cvar, expectation
from drlayers.extend import AmbiguitySet

ZONES, LAGS = 6, 2
SHORTFALL_PRICE, ALPHA = 40.0, 0.05
IMPORT, CAPACITY = 0.5, 8.0  # in deviations of a zone's error
MEMORIES = (2, 8)  # hours, of the averages of the farms' recent absolute errors


class Hours(NamedTuple):
    features: Tensor  # what is known before each hour, (T, 4·ZONES)
    errors: Tensor  # output less forecast, (T, ZONES)

    def take(self, rows: slice | Tensor) -> "Hours":
        return Hours(self.features[rows], self.errors[rows])


class Grid(NamedTuple):
    deviations: Tensor  # of each zone's error
    limited: bool  # whether reserves have capacities, and the shortfall a limit

    @property
    def capacities(self) -> Tensor:
        return self.deviations * (CAPACITY if self.limited else torch.inf)

    def shortfall(self, reserves: Tensor, errors: Tensor) -> Tensor:
        """The most that is missing, in one zone after imports or in all together. Below zero there is some to spare."""
        return torch.maximum((-errors - reserves - IMPORT * self.deviations).amax(-1), -(errors + reserves).sum(-1))

    def cost(self, reserves: Tensor, errors: Tensor) -> Tensor:
        return reserves.sum(-1) + SHORTFALL_PRICE * self.shortfall(reserves, errors).relu()

    def build_layer(self, ambiguity: AmbiguitySet, smoothing: float = 0.01) -> RobustLayer:
        """From scenarios of the errors to reserves. With limits, the shortfall's CVaR at 5% is at most zero."""
        errors, reserves = Uncertain(ZONES), cp.Variable(ZONES, bounds=[0, self.capacities.numpy(force=True)])
        missing = -errors - reserves
        shortfall = cp.maximum(cp.max(missing - IMPORT * self.deviations.numpy(force=True)), cp.sum(missing))
        cost = cp.sum(reserves) + SHORTFALL_PRICE * expectation(cp.pos(shortfall))
        problem = cp.Problem(cp.Minimize(cost), [cvar(shortfall, ALPHA) <= 0] * self.limited)
        return RobustLayer(
            problem, ambiguity, smoothing=smoothing, on_failure="mask", tolerance=1e-4, max_iterations=300
        )

    def decide(self, layer: RobustLayer, scenarios: Tensor, **arguments: Any) -> Tensor:
        """Where no reserves meet the limit, all that can be had are held."""
        solution = layer.solve(scenarios, **arguments)
        return solution.decision.where(solution.converged[..., None], CAPACITY * self.deviations)


def prepare(outputs: np.ndarray, known: int) -> tuple[Hours, Tensor]:
    """The hours after the first LAGS, and the zones' deviations. Only the first `known` hours are fitted to."""
    past = np.hstack([outputs[LAGS - lag : -lag] for lag in range(1, LAGS + 1)] + [np.ones((len(outputs) - LAGS, 1))])
    forecasts = past @ np.linalg.lstsq(past[:known], outputs[LAGS:][:known], rcond=None)[0]
    errors = outputs[LAGS:] - forecasts
    distances = 1 - np.corrcoef(errors[:known].T)[np.triu_indices(errors.shape[1], 1)]
    members = fcluster(linkage(distances, "average"), ZONES, "maxclust")[:, None] == np.arange(1, ZONES + 1)
    shares, absolutes, errors = forecasts.clip(0, 1), np.abs(errors) @ members, errors @ members
    deviations, farms = errors[:known].std(0), members.sum(0)
    # A farm's output is least certain halfway up its power curve.
    features = [np.log(shares @ members + 0.05 * farms), np.log(shares * (1 - shares) @ members + 0.02 * farms)]
    for memory in MEMORIES:
        recent = np.tile(absolutes[:known].mean(0), (len(errors), 1))
        for hour in range(1, len(errors)):
            recent[hour] = recent[hour - 1] + (absolutes[hour - 1] - recent[hour - 1]) / memory
        features.append(np.log(recent + 0.1 * deviations))
    table = np.hstack(features)
    table = (table - table[:known].mean(0)) / table[:known].std(0)
    return Hours(torch.tensor(table), torch.tensor(errors)), torch.tensor(deviations)
