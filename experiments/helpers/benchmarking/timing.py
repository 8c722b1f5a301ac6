"""Timing one route on one kind of problem."""

import itertools
import math
import statistics
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import drlayers as dr

from ..market import Market

RHOS = (0.5, 0.6, 0.7, 0.8, 0.9, 0.99)
SETS: dict[str, tuple[Any, dict[str, Any]]] = {
    "Linear-CRSO": (dr.LinearCRSO, {}),
    "Rank-CRSO boxes": (dr.RankCRSO, {"rank_radius": 0.1}),
    "Wasserstein": (dr.Wasserstein, {}),
    "Wasserstein with a support": (dr.Wasserstein, {"support": (-2, 3)}),
    "skfolio's Wasserstein": (dr.Wasserstein, {"norm": 1, "support": (-1, math.inf)}),
    "Moment": (dr.Moment, {}),
    "Footrule": (
        dr.RankCRSO,
        {"rank_radius": 0.05, "order": 1, "norm": 1, "rank_order": 1, "rank_norm": 1, "support": (-2, 3)},
    ),
    "Rank order 2": (dr.RankCRSO, {"rank_radius": 0.05, "rank_order": 2, "rank_norm": 2}),
    "Rank order 1, max norm": (dr.RankCRSO, {"rank_radius": 0.05, "rank_order": 1}),
}
OURS = ("torch", "cvxpylayers")


class Case(NamedTuple):
    route: Any  # one of our back ends, or a function of `peers`
    ambiguity: str
    problems: int
    batched: bool = False
    samples: int = 40
    assets: int = 10
    native: bool = True
    regime: tuple[float, float] | None = None  # the radius over the returns' deviation times √K, and γ
    file: str | None = None  # of real returns, in place of the market's
    smoothing: float = 0.0
    repeats: int = 1  # of each round on our back ends, whose median counts


def draw(case: Case, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """Returns, radii and γ. They range widely enough for each constraint to be slack in some and bind in others."""
    randoms = [np.random.default_rng([seed, index]) for index in range(case.problems)]
    radii, excess = torch.tensor(np.array([10 ** random.uniform([-3, -2], [0, 1]) for random in randoms])).T
    markets = [Market(RHOS[index % len(RHOS)], case.assets) for index in range(case.problems)]
    returns = torch.stack(
        [market.sample(case.samples, random) for market, random in zip(markets, randoms, strict=True)]
    )
    if case.file:
        returns = torch.tensor(dr.read_returns(case.file).dropna(axis=1).to_numpy()[None, -case.samples :])
    if case.regime:
        radius, gamma = returns.new_tensor(case.regime)[:, None]
        return returns, radius * returns.std() * case.assets**0.5, gamma
    return returns, radii * (case.assets / 10) ** 1.5, 1 + excess  # the market's total spread grows at this rate


def build_probe(case: Case) -> Tensor:
    return torch.linspace(-1, 1, case.assets, dtype=torch.float64)


def solve(
    case: Case, returns: Tensor, radius: Tensor, gamma: Tensor, warm_start: dr.Solution | None = None, **options: Any
) -> dr.Solution:
    kind, arguments = SETS[case.ambiguity]
    layer = dr.RobustPortfolio(
        kind(1.0, **arguments), dr.MeanCVaR(10, 0.2), backend=case.route, native=case.native, **options
    )
    given = {name: value for name, value in (("radius", radius), ("gamma", gamma)) if name in kind.domains}
    return layer.solve(returns, warm_start=warm_start, **given)


def find_binding(solution: dr.Solution, returns: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
    """Where the radius binds, and where the moment bound does."""
    centred, multipliers = returns - returns.mean(1, keepdim=True), solution.multipliers
    moment = (centred @ multipliers["sigma0"] * centred).sum(2).mean(1)
    return multipliers["radius"] * radius > 1e-5, moment > 1e-5


class Round(NamedTuple):
    seconds: float  # for one problem
    derivatives: list[float | None]  # in the radius
    first_call: float = math.nan  # what the first call of this shape took beyond a later one
    remark: str = ""


def time_case(case: Case, device: str, *problem: Tensor) -> Round:
    """Forward plus backward on one of our back ends."""
    returns, radius, gamma = (part.to(device, copy=True).requires_grad_() for part in problem)
    probe = build_probe(case).to(device)
    start = time.perf_counter()
    solution = solve(case, returns, radius, gamma, smoothing=case.smoothing)
    (solution.decision @ probe).sum().backward()
    # Reading the gradient also waits for a GPU.
    derivatives = [None] * len(returns.sum((1, 2)).tolist()) if radius.grad is None else radius.grad.tolist()
    seconds, remark = (time.perf_counter() - start) / len(derivatives), ""
    if case.regime and case.ambiguity == "Linear-CRSO":
        names = [
            name
            for name, binds in zip(("radius", "bound"), find_binding(solution, returns, radius), strict=True)
            if binds
        ]
        state = f"smoothing {case.smoothing:g}" if case.smoothing else " and ".join(names)
        remark = f"{case.regime[0]:g}, {case.regime[1]:g}: {state}, {int(solution.iterations)} iterations"
    return Round(seconds, derivatives, remark=remark)


def run_rounds(case: Case, seed: int, device: str) -> Iterator[Round]:
    """One for each problem, or as many as are asked for of the same batch."""
    problems = draw(case, seed)
    if case.route not in OURS:
        from . import peers

        dual = peers.PlainBall if case.ambiguity == "Wasserstein" else peers.PlainDual
        given = (
            (SETS[case.ambiguity][1],)
            if case.route == "highs"
            else (dual(case.samples, case.assets), build_probe(case))
        )
        route = getattr(peers, case.route)(*given)
        for problem in zip(*problems, strict=True):
            # Clarabel needs a few runs on the ball to reach its speed.
            runs = [route(*problem) for _ in range(9 if dual is peers.PlainBall else 1)]
            yield Round(statistics.median(seconds for seconds, _ in runs), [runs[0][1]])
        return

    # Warm up, and compile. A large problem is its own warm-up.
    small = case if case.assets <= 10 or case.ambiguity == "Footrule" else Case(case.route, case.ambiguity, 1)
    first, second = (time_case(small, device, *(part[:1] for part in draw(small, seed))).seconds for _ in range(2))
    singles = zip(*(part.split(1) for part in problems), strict=True)
    for group in itertools.repeat(problems) if case.batched else singles:
        timings = [time_case(case, device, *group) for _ in range(case.repeats)]
        yield timings[0]._replace(
            seconds=statistics.median(each.seconds for each in timings), first_call=first - second
        )
