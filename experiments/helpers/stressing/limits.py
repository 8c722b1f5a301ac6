"""Constraints for the stress run. Each kind is feasible and bounded, for a decision of about one in size."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# The first three suit any number of assets.
PORTFOLIO_LIMITS = [
    *("long only", "band", "costs"),
    *("long-short", "neutral", "neutral box", "sectors", "turnover", "turnover without a budget"),
    *("no room: gross", "no room: sectors", "no room: bounds", "no room: turnover"),
]
ORDER_LIMITS = ["orders", "capacity"]


def draw_limits(random: np.random.Generator, kind: str, samples: Array) -> dict[str, Array]:
    problems = [_limits(random, kind, window.shape[1], float(window.std(0).mean())) for window in samples]
    return {name: np.array([problem[name] for problem in problems], dtype=float) for name in problems[0]}


def _limits(random: np.random.Generator, kind: str, size: int, spread: float) -> dict[str, Any]:
    ones, held = np.ones(size), random.dirichlet(np.full(size, random.choice([0.3, 3])))
    sectors = (np.arange(size) % 2 == np.arange(2)[:, None]) * 1.0
    far, share = 10 ** random.uniform(1, 12), random.uniform(0.2, 0.8)  # `far` is a limit that cannot bind
    near_zero = random.choice([0, 0, 1e-17, 1e-8, -1e-6, 1e-3, 0.05])
    cost = spread * 10 ** random.uniform(-4, 0, size) * (random.random(size) < random.choice([0, 0.7, 1]))
    invested = {"lower": 0 * ones, "budget": 1}
    kinds: dict[str, dict[str, Any]] = {
        "long only": invested | {"upper": ones * random.choice([far, np.inf, 1.5 / size])},
        "band": {"lower": 0 * ones, "upper": far * ones, "A_ub": [ones, -ones], "b_ub": [1, -share]},
        "costs": invested | {"previous": held, "cost": cost},
        "long-short": {"budget": 1, "gross": random.uniform(1.1, 3), "lower": -ones * random.choice([0.2, far])},
        "neutral": {"budget": near_zero, "gross": 2, "upper": ones * random.choice([0.5, far])},
        "neutral box": {
            **{"budget": 0, "lower": -ones / 2, "upper": ones / 2},
            **{"A_eq": [random.permutation(np.linspace(0.7, 1.3, size))], "b_eq": [near_zero]},
        },
        "sectors": invested | {"A_ub": sectors, "b_ub": [share, random.choice([1.1 - share, far])]},
        "turnover": invested | {"previous": held, "turnover": random.choice([1e-4, 0.05, 0.5, far]), "cost": cost},
        "turnover without a budget": {"lower": 0 * ones, "previous": held, "turnover": random.uniform(0.05, 1.5)},
        "no room: gross": invested | {"gross": 1 + random.choice([0, 0, 1e-9, 1e-7, 1e-5])},
        "no room: sectors": invested | {"A_ub": sectors, "b_ub": np.array([share, 1 - share], dtype=np.float32)},
        "no room: bounds": invested | {"upper": ones / size if share < 0.4 else 1.0 * (held >= np.median(held))},
        "no room: turnover": invested | {"previous": held.astype(np.float32), "turnover": 0},
        "orders": {"lower": 0 * ones, "upper": ones * random.choice([far, np.inf])},
        "capacity": {"lower": 0 * ones, "A_ub": [ones], "b_ub": [random.choice([share, 1.0, far])]},
    }
    return kinds[kind]
