"""What a quadratic cost, a risk limit, many products and a divergence cost in time."""

import timeit
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

import drlayers as dr
from drlayers.extend import AmbiguitySet

from .timing import Case, draw

PRODUCTS, SAMPLES = (25, 50, 100, 200), (40, 400, 2000, 10_000)
SEPARABLE: dict[str, Callable[[], AmbiguitySet]] = {
    "Empirical": dr.Empirical,
    "Wasserstein, order 1": partial(dr.Wasserstein, 3.0, 1, 1),
    "Wasserstein, order 2": partial(dr.Wasserstein, 3.0, 2, 2),
    "Rank-CRSO": partial(dr.RankCRSO, 3.0, 0.1),
}


def _step(layer: dr.RobustDecision, samples: Tensor) -> Callable[[], None]:
    """Forward plus backward."""

    def step() -> None:
        layer(samples.clone().requires_grad_())[0].backward()

    step()  # which records it
    return step


def time_in_turns(steps: Sequence[Callable[[], object]], repeats: int) -> np.ndarray:
    return np.median([[timeit.timeit(step, number=1) for step in steps] for _ in range(repeats)], 0)


def build_capped(returns: Tensor, radius: Tensor, gamma: Tensor) -> dr.RobustPortfolio:
    """The best mean return under a cap on the CVaR, halfway between the safest portfolio's and the boldest's."""
    ambiguity, mean = dr.LinearCRSO(radius, gamma), dr.MeanCVaR(c=0)
    safe, bold = (dr.RobustPortfolio(ambiguity, loss) for loss in (dr.CVaR(0.2), mean))
    bound = (safe.solve(returns).value + safe.robust_loss(bold(returns), returns)) / 2 + 1e-4
    return dr.RobustPortfolio(ambiguity, mean, dr.Constraints(risk=dr.RiskLimit(safe.loss, bound)))


def measure_cap(layer: dr.RobustPortfolio, returns: Tensor) -> float:
    return float(layer.constraints.risk.bound / returns.var(0, correction=0).mean().sqrt())


def time_decisions(seed: int, problems: int, repeats: int) -> dict[str, float]:
    from . import peers

    totals, generator = np.zeros(4), torch.Generator().manual_seed(seed)
    for returns, radius, gamma in zip(*draw(Case("torch", "Linear-CRSO", problems), seed), strict=True):
        root = torch.randn(10, 10, generator=generator, dtype=returns.dtype)
        costs = None, dr.Constraints(quadratic=returns.std() * root @ root.T / 10)
        layers = [dr.RobustPortfolio(dr.LinearCRSO(radius, gamma), dr.MeanCVaR(), each) for each in costs]
        layers.append(limited := build_capped(returns, radius, gamma))
        dual = peers.PlainCapped(len(returns), len(root), measure_cap(limited, returns))
        ours = time_in_turns([_step(layer, returns) for layer in layers], 3 * repeats)
        totals += [*ours, peers.clarabel(dual, root)(returns, radius, gamma)[0]]
    return {
        "A quadratic cost: time ratio": totals[1] / totals[0],
        "A cap on the CVaR: times faster than Clarabel": totals[3] / totals[2],
    }


def time_products(seed: int, repeats: int) -> list[list[object]]:
    """Seconds for a newsvendor with 100 samples and a shared capacity."""
    uniform = partial(torch.rand, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    rows: list[list[object]] = []
    for name, ambiguity in SEPARABLE.items():
        steps = []
        for size in PRODUCTS:
            limits = dr.Constraints(lower=0, A_ub=torch.ones(1, size), b_ub=20.5 * size)
            layer = dr.RobustDecision(ambiguity(), dr.Newsvendor(0.5 + uniform(size), 2 + 3 * uniform(size)), limits)
            steps.append(_step(layer, 16 + 8 * uniform(100, size)))
        rows.append([name, *time_in_turns(steps, repeats).tolist()])
    return rows


def time_divergences(seed: int, repeats: int) -> list[list[object]]:
    """The sample average's milliseconds for each number of samples, and each kind's time over that."""
    kinds, columns = ("kl", "chi2", "hellinger", "tv"), []
    sets = dr.Empirical(), *(dr.Divergence(0.1, kind) for kind in kinds)
    for count in SAMPLES:
        problems = draw(Case("torch", "Linear-CRSO", 3, samples=count), seed)[0]
        steps = ([_step(dr.RobustPortfolio(each, dr.MeanCVaR(10, 0.2)), one) for each in sets] for one in problems)
        average, *others = np.mean([time_in_turns(each, 3 * repeats) for each in steps], 0)
        columns.append([1e3 * average, *(others / average)])
    names = "Empirical, ms", *(f"{kind}, times that" for kind in kinds)
    return [[name, *row] for name, row in zip(names, np.transpose(columns).tolist(), strict=True)]
