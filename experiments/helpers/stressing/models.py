"""The stress run's problems as plain cvxpy models. They share no code with the library."""

import itertools
import math
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Pieces = list[tuple[Any, Any]]  # the slope and the intercept of each

SLACK = 10.0  # the stress run's limits of this size and above cannot bind, and would only trouble Clarabel


def violation(x: Array, given: dict[str, Array]) -> float:
    """By how much a decision breaks the constraints."""
    variable = cp.Variable(len(x), value=x)
    return max(float(np.max(rule.violation(), initial=0)) for rule in _constraints(variable, given, math.inf))


def _constraints(x: cp.Variable, given: dict[str, Array], ignored: float, leeway: float = 0.0) -> list[Any]:
    limits = []
    if "lower" in given:
        limits.append((-x, -given["lower"]))
    if "upper" in given:
        limits.append((x, given["upper"]))
    if "A_ub" in given:
        limits.append((given["A_ub"] @ x, given["b_ub"]))
    if "gross" in given:
        limits.append((cp.hstack([cp.norm1(x)]), given["gross"][None]))
    if "turnover" in given:
        limits.append((cp.hstack([cp.norm1(x - given["previous"])]), given["turnover"][None]))
    rules = [left[near] <= right[near] + leeway for left, right in limits if (near := right < ignored).any()]
    if "budget" in given:
        rules.append(cp.sum(x) == given["budget"])
    return [*rules, given["A_eq"] @ x == given["b_eq"]] if "A_eq" in given else rules


def _pieces(loss: str, x: cp.Variable, given: dict[str, Array]) -> Pieces:
    if loss == "PiecewiseUtility":
        return [(-slope * x, -level) for slope, level in zip(given["slopes"], given["intercepts"], strict=True)]
    if loss == "Newsvendor":
        return [
            (slope := np.array(each), -slope @ x)
            for each in itertools.product(*zip(-given["holding"], given["backorder"], strict=True))
        ]
    if loss == "PiecewiseAffine":
        parts = zip(*(given[name] for name in ("slope", "slope_offset", "intercept", "intercept_offset")), strict=True)
        return [(matrix @ x + slope, row @ x + level) for matrix, slope, row, level in parts]
    (mean, c), alpha = (1, given["c"]) if "c" in given else (0, 1), given["alpha"]
    if alpha == 1:
        return [(-(mean + c) * x, 0)]
    threshold = cp.Variable()
    return [(-mean * x, c * threshold), (-(mean + c / alpha) * x, c * (1 - 1 / alpha) * threshold)]


def _highest(column: Array, weights: Array, end: float, rank_radius: float, smoothed: bool) -> Array:
    """How high each sample may go: from stop to stop, sliding on to the next as docs/mathematics.md says."""
    order = np.argsort(column, kind="stable")
    stops, passed, edges = [*column[order], end], np.cumsum(weights[order]), []
    for value in column:
        level = weights[column <= value].sum() + rank_radius
        at = int((passed <= level + 1e-7).sum())
        edge = stops[at]
        if at < len(column) and math.isfinite(following := stops[(passed <= passed[at] + 1e-7).sum()]):
            width = max(weights[order[at]] if smoothed else weights.min(), 1e-7)
            early = width - (passed[at] - level)
            edge += (early > 1e-7) * min(1, early / width) * (following - edge)
        edges.append(edge)
    return np.array(edges)


class _Model:
    """The worst case of a loss, as the least price of a bound that holds at every point. The data is standardised."""

    def __init__(self, options: dict[str, Any], given: dict[str, Array]) -> None:
        present = given["sample_weights"] > 0
        self.given, self.samples, self.weights = given, given["samples"][present], given["sample_weights"][present]
        self.mean = self.weights @ self.samples
        self.spread = spread_of(given)
        self.points = (self.samples - self.mean) / self.spread
        self.radius = float(given.get("radius", 0)) / self.spread
        self.order, self.dual_norm = options.get("order"), {1: "inf", 2: 2, math.inf: 1}[options.get("norm", 2)]
        self.price = cp.Variable(nonneg=True)
        self.rules: list[Any] = []

    def _fees(self, paid: Any) -> Any:
        """What each sample pays for letting transport meet its row of these slopes."""
        if self.order == 1:
            self.rules.append(cp.norm(paid, self.dual_norm, axis=1) <= self.price)
            return 0
        lengths, fees = cp.Variable(len(self.points)), cp.Variable(len(self.points))
        self.rules.append(cp.norm(paid, self.dual_norm, axis=1) <= lengths)
        self.rules.append(cp.SOC(self.price + fees, cp.vstack([self.price - fees, lengths])))  # 4·price·fee ≥ length²
        return self.radius * fees

    def _in_each_row(self, slope: Any) -> Any:
        return cp.outer(np.ones(len(self.points)), slope)

    def _root(self) -> Array:
        """T, of full column rank, with T·Tᵀ = Σ0."""
        scaled = self.points * np.sqrt(self.given["gamma"] * self.weights)[:, None]
        _, singular, directions = np.linalg.svd(scaled, full_matrices=False)
        kept = max(1, int((singular > 1e-9 * singular[0]).sum()))
        return directions[:kept].T * singular[:kept]

    def _bound(self, slopes: Any, levels: Any) -> Any:
        """tr Λ, for a matrix with uᵀΛu + level ≥ slope·u for every u and each row."""
        count, size = slopes.shape
        triangle, edges = cp.Variable(size * (size + 1) // 2), cp.Variable((count, size + 1))
        self.rules += [edges[:, :size] == slopes / 2, edges[:, size] <= levels]
        # Row by row, the lower triangle of [Λ, ·; slope/2, level] is Λ's and then the edge.
        places, (rows, columns) = np.zeros((size + 1,) * 2, dtype=int), np.tril_indices(size + 1)
        places[rows, columns] = places[columns, rows] = range(len(rows))
        self.rules += [cp.PSD(cp.hstack([triangle, edges[row]])[places]) for row in range(count)]
        return cp.sum(triangle[places.diagonal()[:size]])

    def empirical(self, pieces: Pieces) -> Any:
        return self.weights @ cp.max(cp.vstack([self.points @ slope + level for slope, level in pieces]), axis=0)

    def moment(self, pieces: Pieces) -> Any:
        root = self._root()
        tilt, top = cp.Variable(root.shape[1]), cp.Variable()
        slopes, levels = zip(*((root.T @ slope - tilt, top - level) for slope, level in pieces), strict=True)
        bound = self._bound(cp.vstack(slopes), cp.hstack(levels))
        return top + bound + math.sqrt(self.given["mean_radius"]) * cp.norm(tilt)

    def linear(self, pieces: Pieces) -> Any:
        root, tops, slopes, levels = self._root(), cp.Variable(len(self.points)), [], []
        for slope, level in pieces:
            paid = cp.Variable(self.points.shape)
            slopes.append((self._in_each_row(slope) - paid) @ root)
            levels.append(tops - level - cp.sum(cp.multiply(paid, self.points), axis=1) - self._fees(paid))
        return self.price * self.radius + self._bound(cp.vstack(slopes), cp.hstack(levels)) + self.weights @ tops

    def boxes(self, pieces: Pieces, smoothed: bool) -> Any:
        rooms, endless = [], np.full(len(self.mean), math.inf)
        for sign, name in ((1, "support_upper"), (-1, "support_lower")):
            edges = sign * self.given.get(name, sign * endless) * np.ones_like(self.samples)
            if "rank_radius" in self.given:
                columns = zip(sign * self.samples.T, edges[0], strict=True)
                rank_radius = float(self.given["rank_radius"])
                edges = np.stack([_highest(each, self.weights, end, rank_radius, smoothed) for each, end in columns], 1)
            rooms.append((edges - sign * self.samples) / self.spread)
        tops, (up, down) = cp.Variable(len(self.points)), (np.nan_to_num(room, posinf=0) for room in rooms)
        for slope, level in pieces:
            rise, fall = (cp.multiply(np.isfinite(room), cp.Variable(room.shape, nonneg=True)) for room in rooms)
            walls = cp.sum(cp.multiply(rise, up) + cp.multiply(fall, down), axis=1)
            fees = self._fees(self._in_each_row(slope) - rise + fall)
            self.rules.append(tops >= level + self.points @ slope + walls + fees)
        return self.price * self.radius + self.weights @ tops


def spread_of(given: dict[str, Array]) -> float:
    """The samples' root mean square deviation, with the floors of docs/api.md."""
    samples, weights = given["samples"], given["sample_weights"]
    mean = weights @ samples
    deviation, size = math.sqrt((weights @ (samples - mean) ** 2).mean()), math.sqrt((mean**2).mean())
    deviation = max(deviation, 0.01 * min(size, math.sqrt(((samples[weights > 0] - mean) ** 2).mean())))
    return deviation if deviation > 1e-9 * size else size or 1.0


def least_value(
    ambiguity: str, options: dict[str, Any], loss: str, given: dict[str, Array], smoothed: bool, strict: bool = False
) -> float:
    """The optimal value, or NaN if Clarabel does not find it. With `strict` it goes on for two more digits."""
    x, model = cp.Variable(given["samples"].shape[1]), _Model(options, given)
    pieces = [(slope, (level + slope @ model.mean) / model.spread) for slope, level in _pieces(loss, x, given)]
    if ambiguity == "Moment":
        worst = model.moment(pieces)
    elif model.radius == 0:
        worst = model.empirical(pieces)
    else:
        worst = model.linear(pieces) if ambiguity == "LinearCRSO" else model.boxes(pieces, smoothed)
    if "cost" in given:
        worst += given["cost"] @ cp.abs(x - given["previous"]) / model.spread
    # Limits that are rounded to float32 may be infeasible by that much.
    problem = cp.Problem(cp.Minimize(worst), model.rules + _constraints(x, given, SLACK, leeway=1e-7 * _rounded(given)))
    with warnings.catch_warnings(action="ignore"):
        try:
            factor = 0.01 if strict else 1.0
            problem.solve(cp.CLARABEL, tol_feas=1e-9 * factor, tol_gap_abs=1e-8 * factor, tol_gap_rel=1e-8 * factor)
        except cp.SolverError:
            return math.nan
    found = problem.status == cp.OPTIMAL or (strict and problem.status == cp.OPTIMAL_INACCURATE)
    return float(problem.value) * model.spread if found else math.nan


def _rounded(given: dict[str, Array]) -> bool:
    return bool(given.get("turnover") == 0 or ("budget" in given and "A_ub" in given))
