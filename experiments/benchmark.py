"""Forward plus backward time, gradient error and peak memory, beside the other routes in one run."""

import importlib.util
import math
import os
import platform
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from drlayers.extend import choice, number

from .helpers.benchmarking.reading import reading_ratios
from .helpers.benchmarking.timing import OURS, SETS, Case, draw, measure, probe_of, solve
from .helpers.building import Config, counts
from .helpers.reports import files
from .helpers.reports.text import table

LINEAR, *OTHERS = list(SETS)[:4]
FINITE_ORDERS = list(SETS)[4:]
ROUTES = {
    "torch": "torch",
    "cvxpylayers": "our cvxpylayers",
    "clarabel": "Clarabel, forward only",
    "stock_cvxpylayers": "stock cvxpylayers",
    "moreau": "Moreau",
}
PARTS = ("routes", "scaling", "large", "rank_orders", "reading")
BATCH = 64
STEP = 1e-4  # of the central differences, relative to the radius


def _cases(part: str, singles: int) -> dict[str, Case]:
    if part == "reading":
        return {}
    if part == "large":
        return {
            "clarabel": Case("clarabel", LINEAR, singles),
            "large": Case("torch", LINEAR, 2, samples=250, assets=50),
            "huge": Case("torch", LINEAR, 1, samples=500, assets=100),
        }
    batch = {"batch": Case("torch", LINEAR, BATCH, True)}
    if part == "scaling":
        more_samples, more_problems = batch["batch"]._replace(samples=400), batch["batch"]._replace(problems=10 * BATCH)
        return batch | {"more samples": more_samples, "more problems": more_problems}
    if part == "rank_orders":
        return {name: Case("cvxpylayers", name, 1) for name in FINITE_ORDERS}
    peers = [route for route in ROUTES if route != "moreau" or importlib.util.find_spec("moreau")]
    cases = batch | {route: Case(route, LINEAR, singles) for route in peers}
    return cases | {f"{name} {route}": Case(route, name, BATCH, True) for name in OTHERS for route in OURS}


def _differences(name: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The radii, and central differences of the torch back end's forward solve in them."""
    case = Case("torch", name, BATCH)
    returns, radii, gammas = draw(case, seed)
    above, below = (solve(case, returns, radii * (1 + step), gammas, tolerance=1e-9).decision for step in (STEP, -STEP))
    return radii.numpy(), ((above - below) @ probe_of(case) / (2 * STEP * radii)).numpy()


def _gradient_error(derivatives: list[float | None], radii: np.ndarray, differences: np.ndarray) -> float:
    """The relative ℓ2 error, over the problems, of the derivative in the radius's logarithm."""
    count = min(len(derivatives), len(radii))
    found, wanted = np.array(derivatives[:count], dtype=float) * radii[:count], (differences * radii)[:count]
    return float(np.linalg.norm(found - wanted) / np.linalg.norm(wanted)) if count else math.nan


def _binding(seed: int) -> str:
    case = Case("torch", LINEAR, BATCH)
    returns, radii, gammas = draw(case, seed)
    prices = solve(case, returns, radii, gammas).multipliers
    transport, moment = prices["radius"] * radii > 1e-5, prices["sigma0"].diagonal(dim1=1, dim2=2).sum(1) > 1e-3
    return f"Of the {BATCH} problems, the radius binds in {transport.sum()} and the moment bound in {moment.sum()}."


def _ratios(results: dict[str, dict[str, Any]]) -> dict[str, float]:
    """Those that this run has the figures for."""
    time, peak = (
        defaultdict(lambda: math.nan, {name: each[key] for name, each in results.items()})
        for key in ("seconds", "peak_bytes")
    )
    ratios = {
        "One problem: times faster than Clarabel": time["clarabel"] / time["torch"],
        f"Batch of {BATCH}: times faster than Clarabel": time["clarabel"] / time["batch"],
        **{
            f"{name}: times faster than our cvxpylayers": time[f"{name} cvxpylayers"] / time[f"{name} torch"]
            for name in OTHERS
        },
        "N=250, K=50: time in small Clarabel solves": time["large"] / time["clarabel"],
        "N=500, K=100: time in small Clarabel solves": time["huge"] / time["clarabel"],
        "Ten times the samples: time ratio": time["more samples"] / time["batch"],
        "Ten times the samples: memory ratio": peak["more samples"] / peak["batch"],
        "Ten times the batch: time ratio": 10 * time["more problems"] / time["batch"],
        "Ten times the batch: memory ratio": peak["more problems"] / peak["batch"],
    }
    return {name: ratio for name, ratio in ratios.items() if not math.isnan(ratio)}


def _hardware(config: Config) -> str:
    processor, listing = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if listing.exists() and "model name" in (text := listing.read_text()):
        processor = text.split("model name")[1].splitlines()[0].strip(" \t:")
    gpu = f", {torch.cuda.get_device_name(config['device'])}" if config["device"].startswith("cuda") else ""
    return f"{processor}, {os.cpu_count()} cores, {config['threads']} threads{gpu}, torch {torch.__version__}"


def run(config: Config, folder: Path) -> float:
    (singles, repeats), seed = counts(config, singles=1, repeats=1), config["seed"]
    limit = number("experiment.time_limit", config["experiment"]["time_limit"], 0, ends=False)
    parts = [choice("experiment.parts", part, PARTS) for part in np.atleast_1d(config["experiment"]["parts"]).tolist()]
    cases, results = {name: case for part in parts for name, case in _cases(part, singles).items()}, {}
    differences = {name: _differences(name, seed) for name in (LINEAR, *OTHERS) if "routes" in parts}
    for name, case in tqdm(cases.items(), "Benchmark", disable=not config["progress"]):
        small = case.samples == 40 and case.ambiguity in differences
        again = repeats if case.route == "torch" and small and case.problems <= BATCH else 1
        result = measure(case, seed, again, config["device"], config["threads"], None if case.route in OURS else limit)
        error = _gradient_error(result["derivatives"], *differences[case.ambiguity]) if small else math.nan
        results[name] = case._asdict() | result | {"gradient_error": error, "finished": len(result["derivatives"])}

    ratios = _ratios(results) | (reading_ratios(seed, repeats) if "reading" in parts else {})
    hardware = _hardware(config)
    objective = next((each["seconds"] for each in results.values()), math.nan)
    content = {"objective": objective, "hardware": hardware, "cases": results, "ratios": ratios}
    files.write_json(folder / "result.json", content | {"config": config})
    rows = [
        [
            *(each["ambiguity"], ROUTES[each["route"]], f"{each['samples']}×{each['assets']}", each["remark"]),
            f"{each['finished']}{' batched' if each['batched'] else ''}",
            *(
                None if math.isnan(value) else value
                for value in (1e3 * each["seconds"], each["gradient_error"], each["peak_bytes"] / 1e9)
            ),
        ]
        for each in results.values()
    ]
    header = ["Set", "Route", "N×K", "Remark", "Problems", "ms each", "Gradient error", "Peak GB"]
    print(hardware, *([_binding(seed), table(header, rows, left=4)] if rows else []), sep="\n\n")
    print(f"\n{table(['Ratio', 'Measured'], ratios.items())}")
    print(f"\nWrote result.json to {folder}")
    return objective
