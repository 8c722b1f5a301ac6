"""Awkward problems for the stress run, drawn in batches that share a set, a loss, a kind of constraints and a shape."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .limits import ORDER_LIMITS, PORTFOLIO_LIMITS, draw_limits

Array = NDArray[np.float64]

SHAPES = [(40, 10), (40, 10), (20, 5), (20, 5), (60, 8), (100, 4), (12, 3), (6, 8), (10, 14), (30, 1), (2, 4), (2, 1)]
ORDER_SHAPES = [(40, 2), (20, 3), (30, 1), (2, 2)]
SETS = ["LinearCRSO"] * 4 + ["RankCRSO"] * 2 + ["Wasserstein"] * 2 + ["Moment", "Empirical"]
FINITE_ORDER = "RankCRSO, finite order"
FINITE_SHAPES = [(20, 5), (20, 5), (12, 3), (6, 8), (30, 1), (2, 4), (2, 1)]  # plain cvxpy lists every option
DIVERGENCES = ["kl", "chi2", "hellinger", "tv"]
LOSSES = ["MeanCVaR"] * 4 + ["CVaR", "PiecewiseUtility", "Newsvendor", "PiecewiseAffine"]

LIMITS = {"lower", "upper", "budget", "gross", "A_eq", "b_eq", "A_ub", "b_ub", "previous", "turnover", "cost"}
OF_LOSSES = {"c", "alpha", "slopes", "intercepts", "holding", "backorder"}
OF_LOSSES |= {"slope", "slope_offset", "intercept", "intercept_offset"}
# The arguments that are proportional to the decision's size, for every loss and then for each.
SIZED = {"lower", "upper", "budget", "gross", "b_eq", "b_ub", "previous", "turnover", "risk_0_bound", "risk_1_bound"}
SIZED_WITH = {
    "PiecewiseUtility": {"intercepts"},
    "PiecewiseAffine": {"slope_offset", "intercept_offset"},
    "SumOfMaxima": {"slope_offset", "intercept_offset"},
    "Newsvendor": {"samples", "radius", "support_lower", "support_upper"},
}


class Batch(NamedTuple):
    ambiguity: str
    options: dict[str, Any]  # the set's order and norm
    loss: str
    limits: str
    smoothing: float
    arguments: dict[str, Array]  # for a decision of about one in size, each (B, ...)
    sizes: Array  # what the decision, and with it the loss, is multiplied by, (B,)
    traits: list[str]  # what is awkward about each problem's data
    risks: tuple[str, ...] = ()  # the loss of each risk limit
    loss_options: dict[str, Any] | None = None

    def sized(self) -> dict[str, Array]:
        factors = dict.fromkeys(SIZED | SIZED_WITH.get(self.loss, set()), self.sizes) | {"quadratic": 1 / self.sizes}
        if self.ambiguity == "Divergence":
            factors.pop("radius", None)
        return {name: (each.T * factors[name]).T if name in factors else each for name, each in self.arguments.items()}

    def subset(self, items: Sequence[int]) -> "Batch":
        arguments = {name: value[list(items)] for name, value in self.arguments.items()}
        return self._replace(
            arguments=arguments, sizes=self.sizes[list(items)], traits=[self.traits[at] for at in items]
        )

    def describe(self, item: int) -> str:
        problem = f"{self.ambiguity} {self.options}, {self.loss}, {self.limits}, smoothing {self.smoothing:g}"
        return f"item {item}: {problem}, size {self.sizes[item]:.1e}, {self.traits[item]}"


def pick(random: np.random.Generator, options: Sequence[Any]) -> Any:
    return options[int(random.integers(len(options)))]


def _sometimes(random: np.random.Generator, edge: float, others: Any) -> Any:
    return np.where(random.random(others.shape) < 0.08, edge, others)


def _simulate(random: np.random.Generator, count: int, size: int) -> tuple[Array, str]:
    correlation = pick(random, [0.0, 0.5, 0.9, 0.99, 0.9999])
    order = np.arange(size)
    noise = random.standard_normal((count, size)) @ np.linalg.cholesky(correlation ** np.abs(order[:, None] - order)).T
    trait = pick(random, ["plain", "plain", "heavy tails", "rounded", "duplicated", "constant", "scales"])
    if trait == "heavy tails":
        noise /= np.sqrt(random.chisquare(2.5, (count, 1)) / 2.5)
    returns = random.uniform(-0.1, 0.5, size) + random.uniform(0.3, 1.5, size) * noise
    if trait == "rounded":
        returns = returns.round(random.integers(2))
    elif trait == "duplicated":
        returns[:, -1] = returns[:, 0]
    elif trait == "constant":
        returns[:, random.integers(size)] = random.uniform(0, 0.1)
    elif trait == "scales":
        returns *= random.permutation(np.geomspace(1, 1e-4, size))
    return returns * pick(random, [0.01, 0.05, 5.0]), f"{trait}, correlation {correlation}"


def _draw_real(random: np.random.Generator, count: int, size: int, tables: Sequence[Array]) -> tuple[Array, str] | None:
    table = pick(random, tables)
    window = table[(start := random.integers(max(1, len(table) - count))) : start + count]
    whole = np.flatnonzero(np.isfinite(window).all(0))
    if len(window) < count or len(whole) < size:
        return None
    return window[:, random.choice(whole, size, replace=False)], "real"


def _draw_weights(random: np.random.Generator, count: int) -> tuple[Array, str]:
    trait = pick(random, ["equal", "equal", "equal", "concentrated", "softmax", "zero"])
    weights = np.ones(count)
    if trait == "concentrated":
        weights = random.dirichlet(np.full(count, 0.2))
    elif trait == "softmax":
        weights = np.exp(pick(random, [1, 5, 20]) * random.standard_normal(count))
    elif trait == "zero":
        weights[random.permutation(count)[: random.integers(1, count)]] = 0
    return weights / weights.sum(), f"{trait} weights"


def draw_set(random: np.random.Generator, name: str, samples: Array) -> tuple[dict[str, Any], dict[str, Array]]:
    (batch, count, _), spread = samples.shape, samples.std(1).mean(1)
    options, arguments = {}, {}
    if name in ("LinearCRSO", "RankCRSO", "Wasserstein"):
        arguments["radius"] = _sometimes(random, 0.0, spread * 10 ** random.uniform(-6, 2, batch))
        options = {"order": pick(random, [1, 2]), "norm": pick(random, [1, 2, 2, math.inf])}
    if name in ("LinearCRSO", "Moment"):
        arguments["gamma"] = _sometimes(random, 1.0, 1 + 10 ** random.uniform(-3, 4, batch))
    if name == "Divergence":
        radii = 10 ** np.where(random.random(batch) < 0.1, random.uniform(2, 12, batch), random.uniform(-8, 1.5, batch))
        options, arguments = {"kind": pick(random, DIVERGENCES)}, {"radius": _sometimes(random, 0.0, radii)}
    if name == "Moment":
        arguments["mean_radius"] = _sometimes(random, 0.0, 10 ** random.uniform(-4, 0.5, batch))
    if name == "RankCRSO":
        arguments["rank_radius"] = _sometimes(random, 0.0, _sometimes(random, 1 / count, random.random(batch) ** 2))
    if name in ("RankCRSO", "Wasserstein") and random.random() < 0.5:
        margin = spread[:, None] * pick(random, [0.0, 0.5, 20.0])
        arguments |= {"support_lower": samples.min(1) - margin, "support_upper": samples.max(1) + margin}
    return options, arguments


def _draw_loss(random: np.random.Generator, name: str, samples: Array) -> dict[str, Any]:
    (batch, _, size), spread = samples.shape, samples.std(1).mean(1)
    if name == "PiecewiseUtility":
        slopes = np.sort(random.uniform(0.2, 5, (batch, 3)))
        return {"slopes": slopes, "intercepts": random.uniform(0, 1, (batch, 3)) * spread[:, None]}
    if name == "Newsvendor":
        costs = 10 ** random.uniform(-1, 1, (2, batch, size))
        return {"holding": _sometimes(random, 0.0, costs[0]), "backorder": costs[1]}
    if name == "PiecewiseAffine":
        return {
            "slope": random.standard_normal((batch, 3, size, size)),
            "slope_offset": random.standard_normal((batch, 3, size)),
            "intercept": random.standard_normal((batch, 3, size)) * spread[:, None, None],
            "intercept_offset": random.standard_normal((batch, 3)) * spread[:, None],
        }
    alpha = _sometimes(random, 1.0, _sometimes(random, 0.01, 10 ** random.uniform(-2, 0, batch)))
    return {"alpha": alpha} | ({"c": 10 ** random.uniform(-2, 1.3, batch)} if name == "MeanCVaR" else {})


def draw(seed: int, index: int, batch: int, tables: Sequence[Array] = (), name: str | None = None) -> Batch:
    """The batch with this index. A quarter of its windows come from `tables` of real returns, if there are any."""
    random = np.random.default_rng([seed, index])
    name, loss = name or SETS[index % len(SETS)], pick(random, LOSSES)
    orders = loss == "Newsvendor"
    finite, name = name == FINITE_ORDER, name.partition(",")[0]
    count, size = pick(random, ORDER_SHAPES if orders else FINITE_SHAPES if finite else SHAPES)
    windows = [
        (_draw_real(random, count, size, tables) if tables and random.random() < 0.25 else None)
        or _simulate(random, count, size)
        for _ in range(batch)
    ]
    weights = [_draw_weights(random, count) for _ in range(batch)]
    samples = np.stack([window for window, _ in windows])
    if orders:  # positive demands that sum to about one
        samples = samples - samples.min(1, keepdims=True) + np.ptp(samples, 1, keepdims=True) * pick(random, [0, 10])
        samples = (samples + 1e-6) / (samples + 1e-6).mean(1).sum(1)[:, None, None]
    options, arguments = draw_set(random, name, samples)
    if finite:  # so that the rank radius binds about as often as not
        moderate = samples.std(1).mean(1) * 10 ** random.uniform(-1, 0.5, batch)
        arguments["radius"] = np.where(random.random(batch) < 0.5, moderate, arguments["radius"])
        arguments["rank_radius"] *= np.where(random.random(batch) < 0.5, 1 / count, 1)
    if finite and random.random() < 0.5:
        options |= {"norm": options["order"]} | dict.fromkeys(("rank_order", "rank_norm"), pick(random, [1, 2]))
    elif finite:
        options |= {"rank_order": pick(random, [1, 2, 3.5])}
    limits = pick(random, ORDER_LIMITS if orders else PORTFOLIO_LIMITS if size > 2 else PORTFOLIO_LIMITS[:3])
    arguments |= _draw_loss(random, loss, samples) | draw_limits(random, limits, samples)
    if orders:  # with nothing to stop it, an order that is free to hold has no best size
        arguments["upper"] = np.where(arguments["holding"] == 0, 3.0, arguments.get("upper", np.inf))
    arguments |= {"samples": samples, "sample_weights": np.stack([values for values, _ in weights])}
    sizes = np.where(random.random(batch) < 0.3, 1.0, 10 ** random.uniform(-6, 9, batch))
    traits = [f"{first}, {second}" for (_, first), (_, second) in zip(windows, weights, strict=True)]
    return Batch(name, options, loss, limits, pick(random, [0.0, 0.0, 0.0, 1e-3, 1e-2, 0.3]), arguments, sizes, traits)
