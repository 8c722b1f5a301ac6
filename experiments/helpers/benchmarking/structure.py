"""Large problems, forward plus backward, beside cvxpy's forward solve of a dual by hand."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import torch

from . import large_models
from .turns import measure_peak_bytes

CASES = {
    "Battery, hours": (large_models.build_battery, (168, 720)),
    "Dispatch, risk limits": (large_models.build_dispatch, (48, 98)),
    "CVaR cap, samples": (large_models.build_capped_portfolio, (20_000, 100_000)),
    "Newsvendor, products": (large_models.build_newsvendor, (100, 1000)),
}
HEADER = ["Problem", "Size", "Back end", "Iterations", "First, s", "Later, s", "cvxpy, s", "Ratio", "Error", "Peak GB"]


def _time_case(name: str, size: int, seed: int, repeats: int, threads: int) -> list[Any]:
    torch.set_num_threads(threads)
    model, seconds = CASES[name][0](size, seed), []
    for _ in range(1 + repeats):
        samples, began = torch.tensor(model.samples, requires_grad=True), time.perf_counter()
        solution = model.layer.solve(samples)
        solution.decision.square().sum().backward()
        seconds.append(time.perf_counter() - began)
    peak, dual, began = measure_peak_bytes("cpu"), model.write_dual(), time.perf_counter()
    value = dual.solve("CLARABEL", canon_backend="SCIPY")
    ours, theirs, error = np.median(seconds[1:]), time.perf_counter() - began, abs(solution.value.item() / value - 1)
    figures = seconds[0], ours, theirs, ours / theirs, error, peak / 1e9
    return [name, size, solution.backend, int(solution.iterations), *map(float, figures)]


def time_structure(seed: int, repeats: int, threads: int) -> list[list[Any]]:
    """Each case has its own process, for its peak memory."""
    cases = [(name, size) for name, (_, sizes) in CASES.items() for size in sizes]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        return [pool.submit(_time_case, *case, seed, repeats, threads).result() for case in cases]
