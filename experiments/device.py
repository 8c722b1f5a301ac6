"""Check every route on this machine's device against the CPU, and time it. The table is meant for a bug report."""

import bisect
import math
import platform
import statistics
import time
from collections.abc import Iterator
from itertools import groupby, pairwise, product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import drlayers as dr
from drlayers.extend import number, whole_number

from .helpers.building import Config, build_market
from .helpers.device_cases import COMPOSITIONS, LAYERS, Case
from .helpers.reports import files
from .helpers.reports.text import format_table

ROUTES: dict[str, Any] = {"host": "host", "kernel": "kernel", "tensor": False}
CHECKED, AGREEMENT = 4, 1e-5  # how many problems of each batch, and how closely
LARGEST_PROBE = 2**16

Row = dict[str, Any]


def _find_route(device: str, batch: int, native: Any) -> str | None:
    layer = dr.RobustPortfolio(dr.Empirical(), dr.MeanCVaR(), native=native, tolerance=0.1).to(device)
    return layer.solve(torch.eye(2, dtype=torch.float64, device=device).expand(batch, 2, 2)).route


def _list_places(device: str) -> list[tuple[str, str]]:
    """Where the data is, and the route. Only an NVIDIA GPU is expected to run the kernel."""
    try:
        _find_route(device, 1, "kernel")
        routes = list(ROUTES)
    except dr.InputError:
        routes = ["host", "tensor"]
    return list(dict.fromkeys([("cpu", "host"), ("cpu", "tensor"), *product([device], routes)]))


def _time(case: Case, layer: Any, samples: Tensor) -> tuple[Tensor, float]:
    began = time.perf_counter()
    found = case.task(layer, samples)[-CHECKED:].detach().cpu()  # copying to the CPU waits for the device
    return found, time.perf_counter() - began


def _measure(
    case: Case, device: str, route: str, batches: list[Tensor], wanted: Tensor, seconds: float
) -> Iterator[Row]:
    """A row for each batch, until the next would take over `seconds`. Every batch ends with the checked problems."""
    torch.compiler.reset()  # after too many forms of a call, it would stop compiling
    layer, times = case.build(batches[0].shape[-1], ROUTES[route]).to(device), list[float]()
    for batch in batches:
        sizes = [len(each) for each in batches[: len(times)]]
        if len(times) > 1 and np.polyval(np.polyfit(sizes, times, 1), len(batch)) > seconds:
            return
        samples = batch.to(device)
        (found, first), (_, second) = (_time(case, layer, samples) for _ in range(2))  # the first may record or compile
        taken = min(first, second)
        if (ran := layer.solve(samples[:1]).route) != route:
            raise RuntimeError(f"the {ran} route ran instead")
        error = float((found - wanted[-len(found) :]).abs().max() / wanted.abs().max())
        times.append(taken)
        yield {"batch": len(samples), "ms": 1e3 * taken / len(samples), "error": error}


def find_crossover(host: dict[int, float], kernel: dict[int, float]) -> float:
    """The batch from which the kernel stays the faster. Each has the time for a problem, by batch size."""
    # Past its last batch, a route is taken to keep its time for each problem.
    lead = {size: math.log(host.get(size, host[max(host)]) / kernel[size]) for size in kernel}
    if lead[max(lead)] < 0:
        return math.inf
    for large, small in pairwise(sorted(lead, reverse=True)):
        if lead[small] < 0:
            return math.ceil(small * (large / small) ** (lead[small] / (lead[small] - lead[large])))
    return min(lead)


def _list_times(rows: list[Row], *key: str) -> dict[int, float]:
    return {row["batch"]: row["ms"] for row in rows if _identify(row) == key}


def _identify(row: Row) -> tuple[str, ...]:
    return row["set"], row["device"], row["route"]


def _format_rows(rows: list[Row], sizes: list[int]) -> str:
    lines = []
    for key, own in groupby(rows, _identify):
        times, error = _list_times(rows, *key), np.max([row["error"] for row in own])
        best = min(row["ms"] for row in rows if (row["set"], row["device"]) == (key[0], "cpu"))
        by_size = (f"{times[size]:.3g}" if size in times else "" for size in sizes)
        lines.append([*key, f"{error:.0e}", *by_size, f"{best / min(times.values()):.2f}"])
    return format_table(["Case", "Data on", "Route", "Error", *map(str, sizes), "Speed-up"], lines, left=3)


def _describe_threshold(crossovers: dict[str, float], device: str) -> str:
    if not crossovers:
        return f"The kernel did not run on {device}, so there is no threshold to measure. It needs an NVIDIA GPU."
    rule = bisect.bisect(range(1, LARGEST_PROBE), False, key=lambda size: _find_route(device, size, True) != "host") + 1
    found = ", ".join(f"{name} {size}" for name, size in crossovers.items())
    middle = statistics.median_low(crossovers.values())
    return (
        f"The kernel beats the host route from these batches on: {found}.\n"
        f"The layer now takes it {f'from {rule} on' if rule < LARGEST_PROBE else 'for no batch'}. "
        f"To follow the median, set DRLAYERS_KERNEL_BATCH={min(middle, 10**9)}."
    )


def run(config: Config, folder: Path) -> float:
    options, device, market = config["experiment"], config["device"], build_market(config)
    sizes = sorted({whole_number("experiment.batches", size, 1) for size in np.atleast_1d(options["batches"]).tolist()})
    seconds, count = number("experiment.seconds", options["seconds"], 0), config["data"]["samples"]
    if not sizes:
        raise dr.InputError("experiment.batches needs at least one size.")
    samples = market.sample(sizes[-1] * count, np.random.default_rng(config["seed"])).view(sizes[-1], count, -1)
    rows, failures, places = list[Row](), list[str](), _list_places(device)
    for name, case in (LAYERS | COMPOSITIONS).items():
        if config["progress"]:
            print(f"Checking {name}", flush=True)
        batches = [samples[-size:] for size in (sizes if name in LAYERS else sizes[:2])]
        wanted, _ = _time(case, case.build(market.assets, False), samples[-CHECKED:])
        for place, route in places:
            try:
                for row in _measure(case, place, route, batches, wanted, seconds):
                    rows.append({"set": name, "device": place, "route": route} | row)
            except Exception as error:  # whatever it is, the other routes are still of interest
                failures.append(f"{name} did not run on the {route} route, with the data on {place}: {error}")
    failures += [
        "{set} is wrong by {error:.0e} on the {route} route, with {batch} problems on {device}.".format_map(row)
        for row in rows
        if not row["error"] <= AGREEMENT
    ]
    pairs = {name: [_list_times(rows, name, device, route) for route in ("host", "kernel")] for name in LAYERS}
    crossovers = {name: find_crossover(*pair) for name, pair in pairs.items() if all(pair)}

    hardware = torch.cuda.get_device_name(device) if torch.device(device).type == "cuda" else device
    machine = (
        f"{hardware}, torch {torch.__version__}, {platform.system()} {platform.machine()}, "
        f"{config['threads']} threads, {dr.native_kernels() or 'no C++ extension'}"
    )
    result = {"objective": len(failures), "machine": machine, "rows": rows, "config": config}
    files.write_json(folder / "result.json", result | {"failures": failures, "crossovers": crossovers})
    print(f"\n{machine}\nMilliseconds for each {count} × {market.assets} problem, with its gradient, by batch size.")
    print(f"The speed-up is a row's best over the CPU's best.\n\n{_format_rows(rows, sizes)}\n")
    print(_describe_threshold(crossovers, device), *failures, sep="\n")
    if failures:
        raise dr.SolverError(f"{len(failures)} of the checks failed. They are listed above.")
    print("Every route agrees with the CPU's tensor route.")
    return 0
