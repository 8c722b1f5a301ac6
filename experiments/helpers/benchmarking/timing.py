"""Timing one route on one kind of problem, in a process of its own so that it can be stopped and its memory read."""

import math
import multiprocessing
import statistics
import sys
import time
import warnings
from collections.abc import Iterator
from multiprocessing.connection import Connection
from pathlib import Path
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
BATCH_SECONDS = 2.0  # a batch is repeated for this long, or one busy moment on the machine would decide its time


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


def probe_of(case: Case) -> Tensor:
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


def binding(solution: dr.Solution, returns: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
    """Where the radius binds, and where the moment bound does."""
    centred, prices = returns - returns.mean(1, keepdim=True), solution.multipliers
    moment = (centred @ prices["sigma0"] * centred).sum(2).mean(1)
    return prices["radius"] * radius > 1e-5, moment > 1e-5


class Round(NamedTuple):
    seconds: float  # for one problem
    derivatives: list[float | None]  # in the radius
    first_call: float = math.nan  # what the first call of this shape took beyond a later one
    remark: str = ""


def timed(case: Case, device: str, *problem: Tensor) -> Round:
    """Forward plus backward on one of our back ends."""
    returns, radius, gamma = (part.to(device, copy=True).requires_grad_() for part in problem)
    probe = probe_of(case).to(device)
    start = time.perf_counter()
    solution = solve(case, returns, radius, gamma, smoothing=case.smoothing)
    (solution.decision @ probe).sum().backward()
    # Reading the gradient also waits for a GPU.
    derivatives = [None] * len(returns.sum((1, 2)).tolist()) if radius.grad is None else radius.grad.tolist()
    seconds, remark = (time.perf_counter() - start) / len(derivatives), ""
    if case.regime and case.ambiguity == "Linear-CRSO":
        names = [
            name for name, binds in zip(("radius", "bound"), binding(solution, returns, radius), strict=True) if binds
        ]
        state = f"smoothing {case.smoothing:g}" if case.smoothing else " and ".join(names)
        remark = f"{case.regime[0]:g}, {case.regime[1]:g}: {state}, {int(solution.iterations)} iterations"
    return Round(seconds, derivatives, remark=remark)


def _rounds(case: Case, seed: int, repeats: int, device: str) -> Iterator[Round]:
    problems = draw(case, seed)
    if case.route not in OURS:
        from . import peers

        route = getattr(peers, case.route)(peers.PlainDual(case.samples, case.assets), probe_of(case))
        for problem in zip(*problems, strict=True):
            seconds, derivative = route(*problem)
            yield Round(seconds, [derivative])
        return

    # Warm up, and compile. A large problem is its own warm-up.
    small = case if case.assets <= 10 else Case(case.route, case.ambiguity, 1)
    first, second = (timed(small, device, *(part[:1] for part in draw(small, seed))).seconds for _ in range(2))
    for group in [problems] if case.batched else zip(*(part.split(1) for part in problems), strict=True):
        timings: list[Round] = []
        until = time.monotonic() + BATCH_SECONDS * case.batched
        while len(timings) < repeats or time.monotonic() < until:
            timings.append(timed(case, device, *group))
        yield timings[0]._replace(
            seconds=statistics.median(each.seconds for each in timings), first_call=first - second
        )


def _peak_bytes(device: str) -> float:
    if device.startswith("cuda"):
        return torch.cuda.max_memory_allocated(device)
    if (status := Path("/proc/self/status")).exists():  # Linux's getrusage would count the parent's memory too
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    if sys.platform == "win32":
        return math.nan
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _work(pipe: Connection, case: Case, seed: int, repeats: int, device: str, threads: int) -> None:
    torch.set_num_threads(threads)
    warnings.simplefilter("ignore")
    device = device if case.route == "torch" else "cpu"
    try:
        for each in _rounds(case, seed, repeats, device):
            pipe.send((each, _peak_bytes(device)))
    except Exception as error:  # a peer's failure is a result
        pipe.send(f"{type(error).__name__}: {error}"[:100])


def measure(case: Case, seed: int, repeats: int, device: str, threads: int, limit: float | None) -> dict[str, Any]:
    """The mean seconds for a problem, over those that finished within the time limit."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(sender, case, seed, repeats, device, threads), daemon=True)
    process.start()
    sender.close()
    start, rounds, remark = time.monotonic(), [], ""
    while not remark:
        if not receiver.poll(None if limit is None else max(0.0, start + limit - time.monotonic())):
            remark = "time limit"
            break
        try:
            message = receiver.recv()
        except EOFError:
            break
        if isinstance(message, str):
            remark = message
        else:
            rounds.append(message)
    process.kill()
    process.join()
    return {
        "seconds": statistics.mean(each.seconds for each, _ in rounds) if rounds else math.nan,
        "derivatives": [derivative for each, _ in rounds for derivative in each.derivatives],
        "first_call": rounds[0][0].first_call if rounds else math.nan,
        "peak_bytes": rounds[-1][1] if rounds else math.nan,
        "remark": remark or (rounds[0][0].remark if rounds else ""),
    }
