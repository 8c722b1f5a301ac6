"""The duals as a user of a general solver would write them, and the stock routes through them."""

import time
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

C, ALPHA = 10.0, 0.2
# From one problem's returns, radius and γ to its seconds, and the derivative of probe·weights in the radius.
Route = Callable[[Tensor, Tensor, Tensor], tuple[float, float | None]]


class PlainDual:
    """Order 1 with the ℓ2 norm, on data scaled to unit spread, which helps every solver."""

    def __init__(self, count: int, size: int) -> None:
        self.parameters = [cp.Parameter((count, size)), cp.Parameter(size), cp.Parameter(), cp.Parameter((size, size))]
        self.weights, threshold = cp.Variable(size), cp.Variable()
        self.constraints = [self.weights >= 0, cp.sum(self.weights) == 1]
        pieces = np.array([(-1, C), (-1 - C / ALPHA, C * (1 - 1 / ALPHA))]) / (1 + C)
        self.problem = cp.Problem(cp.Minimize(self._find_objective(pieces, threshold)), self.constraints)

    def _find_objective(self, pieces: np.ndarray, threshold: Any) -> Any:
        return self._add_worst_case(pieces, threshold)

    def _add_worst_case(self, pieces: np.ndarray, threshold: Any) -> Any:
        """Each piece is a multiple of the return plus a multiple of the threshold."""
        centred, mean, radius, sigma = self.parameters
        count, size = centred.shape
        price, matrix, levels = cp.Variable(), cp.Variable((size, size), symmetric=True), cp.Variable(count)
        for slope, shift in pieces:
            for sample in range(count):
                paid = cp.Variable(size)
                edge = cp.reshape(paid - slope * self.weights, (size, 1), order="C") / 2
                corner = levels[sample] - shift * threshold - slope * (mean @ self.weights) - centred[sample] @ paid
                block = cp.bmat([[matrix, edge], [edge.T, cp.reshape(corner, (1, 1), order="C")]])
                self.constraints += [cp.norm(paid) <= price, block >> 0]
        return price * radius + cp.sum(cp.multiply(sigma, matrix)) + cp.sum(levels) / count

    @staticmethod
    def values(returns: Tensor, radius: Tensor, gamma: Tensor) -> list[Tensor]:
        mean = returns.mean(0)
        spread = (returns - mean).square().mean().sqrt()
        centred = (returns - mean) / spread
        return [centred, mean / spread, radius / spread, gamma * centred.T @ centred / len(returns)]

    def assign(self, *problem: Tensor) -> None:
        for parameter, value in zip(self.parameters, self.values(*problem), strict=True):
            parameter.value = value.numpy()


class PlainCapped(PlainDual):
    """The mean return, under a cap on the CVaR that is given in spreads."""

    def __init__(self, count: int, size: int, cap: float) -> None:
        self.cap = cap
        super().__init__(count, size)

    def _find_objective(self, pieces: np.ndarray, threshold: Any) -> Any:
        tail = self._add_worst_case(np.array([(0, 1), (-1 / ALPHA, 1 - 1 / ALPHA)]), threshold)
        self.constraints.append(tail <= self.cap)
        return self._add_worst_case(np.array([(-1, 0)]), threshold)


class PlainBall(PlainDual):
    """The Wasserstein ball alone, whose dual is the sample average plus a multiple of the weights' norm."""

    def __init__(self, count: int, size: int) -> None:
        self.parameters = [
            cp.Parameter((count, size)),
            cp.Parameter(size),
            cp.Parameter(nonneg=True),
            cp.Parameter((size, size)),
        ]
        (centred, mean, radius, _), self.weights, threshold = self.parameters, cp.Variable(size), cp.Variable()
        losses = -(centred @ self.weights + mean @ self.weights)
        tail = threshold + cp.sum(cp.pos(losses - threshold)) / (count * ALPHA)
        objective = cp.sum(losses) / count + C * tail + (1 + C / ALPHA) * radius * cp.norm(self.weights)
        self.problem = cp.Problem(cp.Minimize(objective / (1 + C)), [self.weights >= 0, cp.sum(self.weights) == 1])


def clarabel(dual: PlainDual, probe: Tensor) -> Route:
    """Clarabel's own time for the forward solve, without cvxpy's."""

    def route(*problem: Tensor) -> tuple[float, None]:
        dual.assign(*problem)
        dual.problem.solve(cp.CLARABEL, warm_start=False, max_threads=torch.get_num_threads())
        return dual.problem.solver_stats.solve_time, None

    return route


def stock_cvxpylayers(dual: PlainDual, probe: Tensor) -> Route:
    from cvxpylayers.torch import CvxpyLayer

    layer = CvxpyLayer(dual.problem, dual.parameters, [dual.weights])

    def route(returns: Tensor, radius: Tensor, gamma: Tensor) -> tuple[float, float]:
        radius, start = radius.clone().requires_grad_(), time.perf_counter()
        (derivative,) = torch.autograd.grad(layer(*dual.values(returns, radius, gamma))[0] @ probe, radius)
        return time.perf_counter() - start, float(derivative)

    return route


def skfolio(dual: PlainDual, probe: Tensor) -> Route:
    """Its own model, a Wasserstein ball of the ℓ1 norm on returns above −1. It has no derivative."""
    from skfolio.optimization import DistributionallyRobustCVaR

    def route(returns: Tensor, radius: Tensor, gamma: Tensor) -> tuple[float, None]:
        model = DistributionallyRobustCVaR(risk_aversion=C, cvar_beta=1 - ALPHA, wasserstein_ball_radius=float(radius))
        start = time.perf_counter()
        model.fit(returns.numpy())
        return time.perf_counter() - start, None

    return route


def moreau(dual: PlainDual, probe: Tensor) -> Route:
    """Moreau called directly, with its default settings and its own derivative."""
    import moreau
    from scipy import sparse

    def data(*problem: Tensor) -> Any:
        dual.assign(*problem)
        return dual.problem.get_problem_data(cp.CLARABEL)[0]

    def route(returns: Tensor, radius: Tensor, gamma: Tensor) -> tuple[float, float]:
        given = data(returns, radius, gamma)
        cost_slope, dims = data(returns, radius + 1, gamma)["c"] - given["c"], given["dims"]
        force, first = np.zeros(len(cost_slope)), given["param_prob"].var_id_to_col[dual.weights.id]
        force[first : first + len(probe)] = probe.numpy()
        cones = moreau.Cones(
            num_zero_cones=dims.zero, num_nonneg_cones=dims.nonneg, so_cone_dims=dims.soc, psd_dims=dims.psd
        )
        start, no_curvature = time.perf_counter(), sparse.csr_array((len(force), len(force)))
        solver = moreau.Solver(
            no_curvature, given["c"], given["A"].tocsr(), given["b"], cones, moreau.Settings(enable_grad=True)
        )
        solver.solve()
        derivative = float(solver.backward(force)["dq"].ravel() @ cost_slope)
        return time.perf_counter() - start, derivative

    return route


def write_footrule(returns: np.ndarray, radius: float, rank_radius: float, lowest: float) -> dict[str, Any]:
    """Spearman's footrule as `linprog`'s arguments. The weights are long only, so it lists every downward move.

    The variables are the weights, the threshold, λ, β, the levels, and a gain for each piece, sample and asset.
    """
    from scipy import sparse

    count, size = returns.shape
    stops, ranks = np.vstack([np.full(size, lowest), np.sort(returns, 0)]), returns.argsort(0).argsort(0)
    sample, asset, stop = np.nonzero(np.arange(count) <= ranks[..., None])
    moves, fees = returns[sample, asset] - stops[stop, asset], (ranks[sample, asset] - stop) / count
    rows, none = np.arange(len(moves)), [None, None]
    along = sparse.coo_array((moves, (rows, asset)), (len(rows), size))
    owners = sparse.coo_array((np.ones(len(rows)), (rows, sample * size + asset)), (len(rows), count * size))
    sums, blocks = sparse.kron(sparse.eye_array(count), np.ones((1, size))), []
    for piece, (slope, shift) in enumerate(((1, C), (1 + C / ALPHA, C * (1 - 1 / ALPHA)))):
        totals, gains = ([*none[:piece], each, *none[piece + 1 :]] for each in (sums, -owners))
        blocks.append([-slope * returns, np.full((count, 1), shift), None, -sparse.eye_array(count), *totals])
        blocks.append([slope * along, None, -np.stack([moves, fees], 1), None, *gains])
    matrix = sparse.block_array(blocks)
    cost, least = np.zeros((2, matrix.shape[1]))
    cost[size + 1 : size + 3 + count] = [radius, rank_radius, *[1 / count] * count]
    least[size] = least[size + 3 : size + 3 + count] = -np.inf
    budget = {"A_eq": [np.arange(len(cost)) < size], "b_eq": [1], "bounds": [(each, None) for each in least]}
    return {"c": cost, "A_ub": matrix, "b_ub": np.zeros(matrix.shape[0])} | budget


def highs(options: dict[str, Any]) -> Route:
    """HiGHS's forward solve of the footrule, without the time to write it."""
    from scipy import optimize

    def route(returns: Tensor, radius: Tensor, gamma: Tensor) -> tuple[float, None]:
        program = write_footrule(returns.numpy(), float(radius), options["rank_radius"], options["support"][0])
        start = time.perf_counter()
        optimize.linprog(**program)
        return time.perf_counter() - start, None

    return route
