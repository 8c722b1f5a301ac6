"""Awkward problems for the stress run, drawn in batches that share a set and a shape."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

import drlayers as dr

Array = NDArray[np.float64]

SHAPES = [(40, 10), (40, 10), (20, 5), (20, 5), (60, 8), (100, 4), (12, 3), (6, 8), (10, 14), (30, 1), (2, 4), (2, 1)]
SETS = ["LinearCRSO"] * 4 + ["RankCRSO"] * 2 + ["Wasserstein"] * 2 + ["Moment", "Empirical"]


class Batch(NamedTuple):
    ambiguity: Any
    returns: Tensor
    arguments: dict[str, Tensor]
    traits: list[str]  # what is awkward about each problem


def _pick(random: np.random.Generator, options: Sequence[Any]) -> Any:
    return options[int(random.integers(len(options)))]


def _simulated(random: np.random.Generator, count: int, size: int) -> tuple[Array, str]:
    correlation = _pick(random, [0.0, 0.5, 0.9, 0.99, 0.9999])
    order = np.arange(size)
    noise = random.standard_normal((count, size)) @ np.linalg.cholesky(correlation ** np.abs(order[:, None] - order)).T
    trait = _pick(random, ["plain", "plain", "heavy tails", "rounded", "duplicated", "constant", "scales"])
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
    return returns * _pick(random, [0.01, 0.05, 5.0]), f"{trait}, correlation {correlation}"


def _real(random: np.random.Generator, count: int, size: int, tables: Sequence[Array]) -> tuple[Array, str] | None:
    table = _pick(random, tables)
    window = table[(start := random.integers(max(1, len(table) - count))) : start + count]
    whole = np.flatnonzero(np.isfinite(window).all(0))
    if len(window) < count or len(whole) < size:
        return None
    return window[:, random.choice(whole, size, replace=False)], "real"


def _weights(random: np.random.Generator, count: int) -> tuple[Array, str]:
    trait = _pick(random, ["equal", "equal", "equal", "concentrated", "zero"])
    weights = np.ones(count)
    if trait == "concentrated":
        weights = random.dirichlet(np.full(count, 0.2))
    elif trait == "zero":
        weights[random.permutation(count)[: random.integers(1, count)]] = 0
    return weights, f"{trait} weights"


def draw(seed: int, index: int, batch: int, tables: Sequence[Array] = ()) -> Batch:
    """The batch with this index. A quarter of its windows come from `tables` of real returns, if there are any."""
    random = np.random.default_rng([seed, index])
    name, (count, size) = SETS[index % len(SETS)], _pick(random, SHAPES)
    windows = [
        (_real(random, count, size, tables) if tables and random.random() < 0.25 else None)
        or _simulated(random, count, size)
        for _ in range(batch)
    ]
    weights = [_weights(random, count) for _ in range(batch)]
    returns = np.stack([window for window, _ in windows])
    spread = returns.std(1).mean(1)

    def sometimes(edge: float, others: Array) -> Array:
        return np.where(random.random(batch) < 0.08, edge, others)

    arguments = {
        "sample_weights": np.stack([values for values, _ in weights]),
        "c": 10 ** random.uniform(-1, 1.3, batch),
        "alpha": sometimes(1.0, sometimes(0.01, 10 ** random.uniform(-2, 0, batch))),
    }
    options: dict[str, Any] = {}
    if name in ("LinearCRSO", "RankCRSO", "Wasserstein"):
        arguments["radius"] = sometimes(0.0, spread * 10 ** random.uniform(-6, 2, batch))
        options = {"radius": 1.0, "order": _pick(random, [1, 2]), "norm": _pick(random, [1, 2, 2, math.inf])}
    if name in ("LinearCRSO", "Moment"):
        arguments["gamma"] = sometimes(1.0, 1 + 10 ** random.uniform(-3, 4, batch))
    if name == "Moment":
        arguments["mean_radius"] = sometimes(0.0, 10 ** random.uniform(-4, 0.5, batch))
    if name == "RankCRSO":
        options["rank_radius"] = 0.0
        arguments["rank_radius"] = sometimes(0.0, sometimes(1 / count, random.uniform(0, 1, batch) ** 2))
    if name in ("RankCRSO", "Wasserstein") and random.random() < 0.5:
        margin = spread[:, None] * _pick(random, [0.0, 0.5, 20.0])
        arguments |= {"support_lower": returns.min(1) - margin, "support_upper": returns.max(1) + margin}
    with warnings.catch_warnings(action="ignore"):
        ambiguity = getattr(dr, name)(**options)
    traits = [f"{first}, {second}" for (_, first), (_, second) in zip(windows, weights, strict=True)]
    return Batch(
        ambiguity, torch.tensor(returns), {key: torch.tensor(value) for key, value in arguments.items()}, traits
    )
