"""Check every route on this machine's device against the CPU, and time it. The table is meant for a bug report."""

import platform
import time
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

import drlayers as dr
from drlayers.extend import number, whole_number

from .helpers.building import Config, build_market
from .helpers.reports import files
from .helpers.reports.text import format_table

SETS = {"LinearCRSO": (0.05, 1.2), "RankCRSO": (0.02, 0.1), "Wasserstein": (0.02,)}
ROUTES: dict[str, Any] = {"host": "host", "kernel": "kernel", "tensor": False}
CHECKED, AGREEMENT = 4, 1e-5  # how many problems of each batch, and how closely


def _build_layer(name: str, route: str) -> dr.RobustPortfolio:
    return dr.RobustPortfolio(getattr(dr, name)(*SETS[name]), dr.MeanCVaR(), smoothing=0.01, native=ROUTES[route])


def _step(layer: dr.RobustPortfolio, samples: Tensor) -> tuple[Tensor, str | None, float]:
    """Forward and backward: the last few problems' weights and gradients, the route that ran, and the seconds."""
    samples, began = samples.detach().requires_grad_(), time.perf_counter()
    solution = layer.solve(samples)
    (gradient,) = torch.autograd.grad(solution.decision[:, 0].sum(), samples)
    # Copying to the CPU waits for the device.
    found = torch.cat([solution.decision, gradient.flatten(1)], 1)[-CHECKED:].detach().cpu()
    return found, solution.route, time.perf_counter() - began


def _measure_route(name: str, route: str, batches: list[Tensor], device: str, seconds: float) -> list[dict[str, Any]]:
    layer, rows = _build_layer(name, route).to(device), []
    try:
        if _step(layer, batches[0].to(device))[1] != route:  # this also records the shape
            return []
    except dr.InputError as refusal:
        print(f"Left out: {refusal}")
        return []
    for samples, following in zip(batches, [*batches[1:], batches[-1]], strict=True):
        found, _, taken = _step(layer, samples.to(device))
        taken = min([taken, *(_step(layer, samples.to(device))[2] for _ in range(2 * (taken < 1)))])
        wanted = _step(_build_layer(name, "tensor"), samples[-CHECKED:])[0]
        error = float((found - wanted).abs().max() / wanted.abs().max())
        rows.append(
            {"set": name, "route": route, "batch": len(samples), "ms": 1e3 * taken / len(samples), "error": error}
        )
        if taken * len(following) / len(samples) > seconds and taken > seconds / 10:
            break
    return rows


def run(config: Config, folder: Path) -> float:
    options, device, market = config["experiment"], config["device"], build_market(config)
    sizes = sorted(whole_number("experiment.batches", each, 1) for each in np.atleast_1d(options["batches"]).tolist())
    seconds, count = number("experiment.seconds", options["seconds"], 0), config["data"]["samples"]
    if not sizes:
        raise dr.InputError("experiment.batches needs at least one size.")
    samples = market.sample(sizes[-1] * count, np.random.default_rng(config["seed"])).view(sizes[-1], count, -1)
    cases = tqdm([*product(SETS, ROUTES)], "Routes", disable=not config["progress"])
    batches = [samples[:size] for size in sizes]
    rows = [row for name, route in cases for row in _measure_route(name, route, batches, device, seconds)]

    lines = []
    for name, route in product(SETS, ROUTES):
        own = {row["batch"]: row for row in rows if (row["set"], row["route"]) == (name, route)}
        error = f"{np.max([row['error'] for row in own.values()]):.0e}" if own else "did not run"
        lines.append([name, route, error, *(f"{own[size]['ms']:.3g}" if size in own else "" for size in sizes)])
    hardware = torch.cuda.get_device_name(device) if torch.device(device).type == "cuda" else device
    machine = (
        f"{hardware}, torch {torch.__version__}, {platform.system()} {platform.machine()}, "
        f"{config['threads']} threads, {dr.native_kernels() or 'no C++ extension'}"
    )
    wrong = sum(not row["error"] <= AGREEMENT for row in rows)
    files.write_json(folder / "result.json", {"objective": wrong, "machine": machine, "rows": rows, "config": config})
    print(
        f"\n{machine}\nMilliseconds for each {count} × {market.assets} problem, forward and backward, by batch size\n"
    )
    print(format_table(["Set", "Route", "Error", *map(str, sizes)], lines, left=2))
    print(
        f"\n{f'{wrong} of the runs DISAGREE' if wrong else 'Every route that ran agrees'} with the CPU's tensor path."
    )
    return wrong
