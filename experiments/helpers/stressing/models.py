"""The stress run's problems as plain cvxpy models. They share no code with the library."""

import copy
import itertools
import math
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Pieces = list[tuple[Any, Any]]  # the slope and the intercept of each

_AFFINE = ("slope", "slope_offset", "intercept", "intercept_offset")
FAR_BOUND = 1e6  # spreads. Nor can such a risk limit bind.
MOST_ENUMERATED = 3  # terms. More are modelled one by one, with a shared price.
SLACK = 10.0  # the stress run's limits of this size and above hardly ever bind, and would trouble Clarabel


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
    if "ball" in given:
        rules.append(cp.norm(x) <= given["ball"])
    if "benchmark" in given:
        rules.append(x[given["benchmark"]] == 0)
    return [*rules, given["A_eq"] @ x == given["b_eq"]] if "A_eq" in given else rules


def _terms(loss: str, x: Any, given: dict[str, Array]) -> list[Pieces]:
    """Each coordinate's own pieces."""
    if loss == "Newsvendor":
        costs = zip(-given["holding"], given["backorder"], strict=True)
        return [[(cp.Constant([slope]), -slope * x[k]) for slope in slopes] for k, slopes in enumerate(costs)]
    terms = (zip(*parts, strict=True) for parts in zip(*(given[name] for name in _AFFINE), strict=True))
    return [[(cp.hstack([row @ x + slope]), own @ x + level) for row, slope, own, level in term] for term in terms]


def _pieces(loss: str, x: Any, given: dict[str, Array]) -> Pieces:
    x = x - given["benchmark"] if "benchmark" in given else x
    if loss in ("Newsvendor", "SumOfMaxima"):  # one piece for each choice of the terms' pieces
        choices = itertools.product(*_terms(loss, x, given))
        return [(cp.hstack([slope for slope, _ in each]), sum(level for _, level in each)) for each in choices]
    if loss == "PiecewiseUtility":
        return [(-slope * x, -level) for slope, level in zip(given["slopes"], given["intercepts"], strict=True)]
    if loss == "PiecewiseAffine":
        given = {"slope_offset": given["slope"][..., 0] * 0, "intercept_offset": given["intercept"][:, 0] * 0} | given
        parts = zip(*(given[name] for name in _AFFINE), strict=True)
        return [(matrix @ x + slope, row @ x + level) for matrix, slope, row, level in parts]
    (mean, c), alpha = (1, given["c"]) if "c" in given else (0, 1), given["alpha"]
    if alpha == 1:
        return [(-(mean + c) * x, 0)]
    threshold = cp.Variable()
    return [(-mean * x, c * threshold), (-(mean + c / alpha) * x, c * (1 - 1 / alpha) * threshold)]


_SIDES = (("upper", 1), ("lower", -1))


def _highest(column: Array, weights: Array, end: float, rank_radius: float, smoothed: bool) -> Array:
    """How high each sample may go: from stop to stop, sliding on to the next as the docs say."""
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
        self.price, self.kind = cp.Variable(nonneg=True), options.get("kind", "kl")
        self.rank_order, self.rank_norm = options.get("rank_order", 0), options.get("rank_norm")
        self.rules: list[Any] = []
        self.moving = given["certain"] == 0 if "certain" in given else np.ones(len(self.mean), dtype=bool)

    def _column(self, k: int) -> "_Model":
        """For one coordinate, with the same price and rules."""
        one, own = copy.copy(self), slice(k, k + 1)
        one.samples = self.samples[:, own]
        one.points = self.points[:, own]
        one.mean = self.mean[own]
        one.moving = self.moving[own]
        one.given = self.given | {
            name: self.given[name][own] for name in self.given.keys() & {"support_lower", "support_upper"}
        }
        return one

    def worst(self, ambiguity: str, pieces: Pieces, smoothed: bool) -> Any:
        pieces = [(slope, (level + slope @ self.mean) / self.spread) for slope, level in pieces]
        if ambiguity == "Moment":
            return self.moment(pieces)
        if ambiguity == "Divergence":
            return self.losses(pieces)
        if self.radius == 0:
            return self.weights @ self.losses(pieces)
        if self.rank_order:
            return self.menus(pieces)
        return self.linear(pieces) if ambiguity == "LinearCRSO" else self.boxes(pieces, smoothed)

    def worst_of_loss(self, ambiguity: str, loss: str, x: Any, own: dict[str, Array], smoothed: bool) -> Any:
        if loss in ("Newsvendor", "SumOfMaxima") and len(self.mean) > MOST_ENUMERATED:
            terms = [self._column(k).worst(ambiguity, each, smoothed) for k, each in enumerate(_terms(loss, x, own))]
            if ambiguity == "Divergence":
                return self.reweighted(sum(terms))
            return sum(terms) - (len(terms) - 1) * self.price * self.radius
        pieces = _pieces(loss, x, own)
        if own.get("tail", 1) < 1:
            threshold, alpha = cp.Variable(), own["tail"]
            pieces = [
                (0 * pieces[0][0], threshold),
                *((g / alpha, threshold + (h - threshold) / alpha) for g, h in pieces),
            ]
        worst = self.worst(ambiguity, pieces, smoothed)
        return self.reweighted(worst) if ambiguity == "Divergence" else worst

    def _fees(self, paid: Any) -> Any:
        """What each sample pays for letting transport meet its row of these slopes."""
        paid = cp.multiply(paid, np.broadcast_to(self.moving, paid.shape))
        if self.order == 1:
            self.rules.append(cp.norm(paid, self.dual_norm, axis=1) <= self.price)
            return 0
        lengths, fees = cp.Variable(paid.shape[0]), cp.Variable(paid.shape[0])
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

    def losses(self, pieces: Pieces) -> Any:
        return cp.max(cp.vstack([self.points @ slope + level for slope, level in pieces]), axis=0)

    def reweighted(self, losses: Any) -> Any:
        """The textbook duals, with the two edges written as what they are."""
        radius, weights, price, shift = float(self.given["radius"]), self.weights, self.price, cp.Variable()
        least, own, over = weights.min(), cp.Variable(len(weights)), cp.Variable(len(weights))
        if radius == 0:
            return weights @ losses
        if radius >= {"kl": -math.log(least), "chi2": 1 / least, "hellinger": 2, "tv": 1}[self.kind]:
            return cp.max(losses)
        if self.kind == "chi2":  # as a mean and a deviation. At a small radius the shorter form cancels its digits
            self.rules.append(over >= losses)
            return weights @ over + math.sqrt(radius) * cp.norm(cp.multiply(np.sqrt(weights), over - shift))
        if self.kind == "tv":
            return radius * cp.max(losses) + (1 - radius) * shift + weights @ cp.pos(losses - shift)
        prices = price * np.ones(len(weights))
        self.rules.append(over >= losses - shift)
        if self.kind == "kl":  # own ≥ w·λ·exp(over/λ)
            self.rules.append(cp.ExpCone(over + price * np.log(weights), prices, own))
        else:  # own ≥ w·λ²/(λ − over)
            self.rules.append(
                cp.SOC(own + prices - over, cp.vstack([own - prices + over, 2 * price * np.sqrt(weights)]))
            )
        return shift + (radius - 1) * price + cp.sum(own)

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
        tops = cp.Variable(len(self.points))
        for slope, level in pieces:
            gains = self.gains(slope, *rooms)
            self.rules.append(tops >= level + self.points @ slope + gains)
        return self.price * self.radius + self.weights @ tops

    def gains(self, slope: Any, *rooms: Array) -> Any:
        """The most that a move gains in each box, which has this much room up and down."""
        rise, fall = (cp.multiply(np.isfinite(room), cp.Variable(room.shape, nonneg=True)) for room in rooms)
        up, down = (np.nan_to_num(room, posinf=0) for room in rooms)
        walls = cp.sum(cp.multiply(rise, up) + cp.multiply(fall, down), axis=1)
        return walls + self._fees(cp.outer(np.ones(len(up)), slope) - rise + fall)

    def list_boxes(self) -> tuple[Array, ...]:
        """For each sample and each distance in rank: the sample's index, that distance, and the room up and down."""
        size, rows = len(self.mean), []
        ends = [self.given.get(f"support_{name}", sign * np.full(size, np.inf)) for name, sign in _SIDES]
        stops = np.vstack([self.samples, *ends])
        below, through = (self.weights @ compare(self.samples, stops[:, None]) for compare in (np.less, np.less_equal))
        for index, sample in enumerate(self.samples):
            gaps = np.maximum(below - through[index], below[index] - through)
            gaps, moves = np.where(gaps > 1e-7, gaps, 0), np.where(self.moving, stops - sample, 0) / self.spread
            for gap in gaps.flatten()[np.unique(gaps.round(9), return_index=True)[1]]:
                rooms = (np.where(gaps <= gap + 1e-9, sign * moves, 0).max(0) for _, sign in _SIDES)
                rows.append((index, gap, *rooms))
        return tuple(map(np.array, zip(*rows, strict=True)))

    def menus(self, pieces: Pieces) -> Any:
        """A finite rank order, with every box that a sample, or each of its coordinates, could pick."""
        size, reach = len(self.mean), float(self.given["rank_radius"])
        parts = [(self._column(k), [k]) for k in range(size)] if self.rank_norm else [(self, list(range(size)))]
        tops, rank_price = cp.Variable(len(self.points)), cp.Variable(nonneg=True)
        losses = [level + self.points @ slope for slope, level in pieces]
        for part, columns in parts:
            owners, gaps, *rooms = part.list_boxes()
            kept = gaps <= 10 ** (8 / self.rank_order) * reach  # the others can take no mass to speak of
            fees = (gaps[kept] / (reach or 1)) ** self.rank_order
            for place, (slope, _) in enumerate(pieces):
                best, gains = (
                    cp.Variable(len(self.points)),
                    part.gains(slope[columns], *(each[kept] for each in rooms)),
                )
                self.rules.append(cp.multiply(best[owners[kept]] - gains + fees * rank_price, (1 + fees) ** -0.5) >= 0)
                losses[place] = losses[place] + best
        self.rules += [tops >= each for each in losses]
        return self.price * self.radius + rank_price + self.weights @ tops


def spread_of(given: dict[str, Array]) -> float:
    """The samples' root mean square deviation, with the floors of docs/reference/special-cases.md."""
    samples, weights = given["samples"], given["sample_weights"]
    mean = weights @ samples
    deviation, size = math.sqrt((weights @ (samples - mean) ** 2).mean()), math.sqrt((mean**2).mean())
    deviation = max(deviation, 0.01 * min(size, math.sqrt(((samples[weights > 0] - mean) ** 2).mean())))
    return deviation if deviation > 1e-9 * size else size or 1.0


def least_value(
    ambiguity: str,
    options: dict[str, Any],
    loss: str,
    given: dict[str, Array],
    smoothed: bool,
    risks: tuple[str, ...] = (),
    strict: bool = False,
) -> float:
    """The optimal value, or NaN if Clarabel does not find it.

    With `strict` it goes on for two more digits, and leaves out only limits that are a thousand times farther.
    """
    x, model = cp.Variable(given["samples"].shape[1]), _Model(options, given)
    worst = model.worst_of_loss(ambiguity, loss, x, given, smoothed)
    for place, risk in enumerate(risks):
        prefix, other = f"risk_{place}_", _Model(options, given)
        own = {name.removeprefix(prefix + "loss_"): each for name, each in given.items() if name.startswith(prefix)}
        own |= {"tail": given[prefix + "alpha"]} if prefix + "alpha" in given else {}
        if (bound := given[prefix + "bound"] / model.spread) < FAR_BOUND:
            model.rules += [other.worst_of_loss(ambiguity, risk, x, own, smoothed) <= bound, *other.rules]
    if "quadratic" in given:
        values, vectors = np.linalg.eigh(given["quadratic"] / model.spread)
        worst += cp.sum_squares((vectors * values.clip(0) ** 0.5).T @ x)
    if "cost" in given:
        worst += given["cost"] @ cp.abs(x - given["previous"]) / model.spread
    # Limits that are rounded to float32 may be infeasible by that much.
    limits = _constraints(x, given, 1e3 * SLACK if strict else SLACK, leeway=1e-7 * _rounded(given))
    problem = cp.Problem(cp.Minimize(worst), model.rules + limits)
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
