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

import drlayers as dr
from drlayers.extend import choice, number

from .helpers.benchmarking import written
from .helpers.benchmarking.decisions import PRODUCTS, SAMPLES, time_decisions, time_divergences, time_products
from .helpers.benchmarking.reading import time_reading
from .helpers.benchmarking.structure import HEADER, time_structure
from .helpers.benchmarking.threads import time_threads
from .helpers.benchmarking.timing import OURS, SETS, Case, build_probe, draw, find_binding, solve
from .helpers.benchmarking.turns import measure
from .helpers.benchmarking.warming import CHANGES, count_warm_iterations
from .helpers.building import Config, read_counts
from .helpers.reports import files
from .helpers.reports.text import format_table

LINEAR, *OTHERS = list(SETS)[:4]
SKFOLIO, MOMENT, *FINITE_ORDERS = list(SETS)[4:]
ROUTES = {
    "torch": "torch",
    "cvxpylayers": "our cvxpylayers",
    "clarabel": "Clarabel, forward only",
    "stock_cvxpylayers": "stock cvxpylayers",
    "highs": "HiGHS, forward only",
    "moreau": "Moreau",
    "skfolio": "skfolio, forward only",
}
PARTS = (
    "routes",
    "singles",
    "threads",
    "scaling",
    "large",
    "rank_orders",
    "warm",
    "reading",
    "decisions",
    "divergences",
    "structure",
    "written",
)
BATCH = 64
STEP = 1e-4  # of the central differences, relative to the radius
# The radius over the returns' deviation times √K, and γ. They run from the radius binding alone to the bound doing so.
REGIMES = ((0.005, 3.0), (0.05, 1.2), (0.2, 1.2), (1.0, 1.2))
SMOOTHING = 0.01


def _list_large_cases(paths: list[str]) -> dict[str, Case]:
    sources = [Case("torch", LINEAR, 1, samples=500, assets=100)]
    for path in paths:
        samples, assets = dr.read_returns(path).dropna(axis=1).iloc[-500:].shape
        sources.append(Case("torch", LINEAR, 1, samples=samples, assets=assets, file=path))
    cases = {"ten times": sources[0]._replace(samples=5000, regime=REGIMES[1])}
    for index, source in enumerate(sources):
        for place, regime in enumerate(REGIMES):
            cases[f"large {index} {place}"] = source._replace(regime=regime)
            cases[f"large {index} {place} smoothed"] = source._replace(regime=regime, smoothing=SMOOTHING)
        cases[f"large {index} moment"] = source._replace(ambiguity=MOMENT, regime=REGIMES[-1])
    return cases


def _list_cases(part: str, singles: int, paths: list[str]) -> dict[str, Case]:
    one, batch = Case("torch", LINEAR, singles), Case("torch", LINEAR, BATCH, True)
    ours, installed = {"batch": batch, "torch": one}, importlib.util.find_spec
    match part:
        case "routes":
            peers = ["cvxpylayers", "clarabel", "stock_cvxpylayers", *["moreau"] * bool(installed("moreau"))]
            cases = ours | {"tensor batch": batch._replace(native=False), "tensor": one._replace(native=False)}
            cases |= {route: one._replace(route=route) for route in peers}
            return cases | {f"{name} {route}": Case(route, name, BATCH, True) for name in OTHERS for route in OURS}
        case "singles":
            cases = {f"one {name} {route}": Case(route, name, singles) for name in (*OTHERS, MOMENT) for route in OURS}
            cases["one Wasserstein clarabel"] = Case("clarabel", "Wasserstein", singles)
            routes = ("torch", "skfolio") if installed("skfolio") else ()
            return cases | {f"one {SKFOLIO} {route}": Case(route, SKFOLIO, singles) for route in routes}
        case "scaling":
            return {
                "batch": batch,
                "more samples": batch._replace(samples=400),
                "more problems": batch._replace(problems=10 * BATCH),
            }
        case "large":
            return {"clarabel": one._replace(route="clarabel")} | _list_large_cases(paths)
        case "rank_orders":
            cases = {f"one {name} {route}": Case(route, name, singles) for name in FINITE_ORDERS for route in OURS}
            footrule = Case("torch", FINITE_ORDERS[0], singles)
            cases |= {"highs": footrule._replace(route="highs"), "clarabel": one._replace(route="clarabel")}
            return cases | {f"footrule {count}": footrule._replace(samples=count, assets=20) for count in (250, 1000)}
    return {}


def _group_cases(cases: dict[str, Case], repeats: int) -> list[dict[str, Case]]:
    """A set's cases take turns, and the quick ones are repeated. A large case runs alone, to spare the memory."""
    groups: dict[str, dict[str, Case]] = defaultdict(dict)
    for name, case in cases.items():
        quick = case.samples == 40 and case.problems <= BATCH and (case.route == "torch" or name.startswith("one"))
        quick &= case.route == "torch" or case.ambiguity not in FINITE_ORDERS
        groups[name if case.regime else case.ambiguity][name] = case._replace(repeats=repeats if quick else 1)
    return list(groups.values())


def _take_differences(name: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The radii, and central differences of the torch back end's forward solve in them."""
    case = Case("torch", name, BATCH)
    returns, radii, gammas = draw(case, seed)
    above, below = (solve(case, returns, radii * (1 + step), gammas, tolerance=1e-9).decision for step in (STEP, -STEP))
    return radii.numpy(), ((above - below) @ build_probe(case) / (2 * STEP * radii)).numpy()


def _measure_gradient_error(derivatives: list[float | None], radii: np.ndarray, differences: np.ndarray) -> float:
    """The relative ℓ2 error, over the problems, of the derivative in the radius's logarithm."""
    count = min(len(derivatives), len(radii))
    found, wanted = np.array(derivatives[:count], dtype=float) * radii[:count], (differences * radii)[:count]
    return float(np.linalg.norm(found - wanted) / np.linalg.norm(wanted)) if count else math.nan


def _describe_binding(seed: int) -> str:
    case = Case("torch", LINEAR, BATCH)
    returns, radii, gammas = draw(case, seed)
    transport, moment = find_binding(solve(case, returns, radii, gammas), returns, radii)
    return f"Of the {BATCH} problems, the radius binds in {transport.sum()} and the moment bound in {moment.sum()}."


def _compute_ratios(results: dict[str, dict[str, Any]]) -> dict[str, float]:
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
        **{
            f"{name}, one problem: times faster than our cvxpylayers": time[f"one {name} cvxpylayers"]
            / time[f"one {name} torch"]
            for name in (*OTHERS, MOMENT, *FINITE_ORDERS)
        },
        "Footrule, one problem: times faster than HiGHS": time["highs"] / time["one Footrule torch"],
        "Footrule on 250 × 20: in Clarabel's Linear-CRSO solves": time["footrule 250"] / time["clarabel"],
        "Wasserstein, one problem: in Clarabel's forward solves": time["one Wasserstein torch"]
        / time["one Wasserstein clarabel"],
        "One problem: times faster than skfolio": time[f"one {SKFOLIO} skfolio"] / time[f"one {SKFOLIO} torch"],
        "Seconds that a new shape adds to its first call": results.get("torch", {}).get("first_call", math.nan),
        "Ten times the samples of 100 assets: time ratio": time["ten times"] / time["large 0 1"],
        "Ten times the samples: time ratio": time["more samples"] / time["batch"],
        "Ten times the samples: memory ratio": peak["more samples"] / peak["batch"],
        "Ten times the batch: time ratio": 10 * time["more problems"] / time["batch"],
        "Ten times the batch: memory ratio": peak["more problems"] / peak["batch"],
    }
    return {name: ratio for name, ratio in ratios.items() if not math.isnan(ratio)}


def _describe_hardware(config: Config) -> str:
    processor, listing = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if listing.exists() and "model name" in (text := listing.read_text()):
        processor = text.split("model name")[1].splitlines()[0].strip(" \t:")
    gpu = f", {torch.cuda.get_device_name(config['device'])}" if config["device"].startswith("cuda") else ""
    software = f"torch {torch.__version__}, native {dr.native_kernels()}"
    return f"{processor}, {os.cpu_count()} cores, {config['threads']} threads{gpu}, {software}"


def _format_row(result: dict[str, Any], clarabel: float) -> list[Any]:
    route = ROUTES[result["route"]] + ", tensor path" * (not result["native"])
    figures = (
        1e3 * result["seconds"],
        result["seconds"] / clarabel,
        result["gradient_error"],
        result["peak_bytes"] / 1e9,
    )
    return [
        *(result["ambiguity"], route, f"{result['samples']}×{result['assets']}", result["remark"]),
        f"{result['finished']}{' batched' if result['batched'] else ''}",
        *(None if math.isnan(value) else value for value in figures),
    ]


def run(config: Config, folder: Path) -> float:
    (singles, repeats), seed = read_counts(config, singles=1, repeats=1), config["seed"]
    limit = number("experiment.time_limit", config["experiment"]["time_limit"], 0, ends=False)
    parts = [choice("experiment.parts", part, PARTS) for part in np.atleast_1d(config["experiment"]["parts"]).tolist()]
    paths = [str(path) for path in np.atleast_1d(config["experiment"].get("files", []))]
    cases, results = {name: case for part in parts for name, case in _list_cases(part, singles, paths).items()}, {}
    differences = {name: _take_differences(name, seed) for name in (LINEAR, *OTHERS) if "routes" in parts}
    for group in tqdm(_group_cases(cases, repeats), "Benchmark", disable=not config["progress"]):
        for name, result in measure(group, singles, seed, config["device"], config["threads"], limit).items():
            case, derivatives = group[name], result["derivatives"]
            small = case.samples == 40 and case.ambiguity in differences
            error = _measure_gradient_error(derivatives, *differences[case.ambiguity]) if small else math.nan
            results[name] = case._asdict() | result | {"gradient_error": error, "finished": len(derivatives)}

    ratios = _compute_ratios(results) | (time_reading(seed, repeats) if "reading" in parts else {})
    if "threads" in parts:
        # One problem takes so little time that it needs more turns for a steady median.
        for name, count, turns in (("One problem", 1, 60 * repeats), (f"Batch of {BATCH}", BATCH, 5 * repeats)):
            case = Case("torch", LINEAR, count, True)
            ratios[f"{name}: times faster on two threads"] = time_threads(case, seed, turns, config["device"])
    ratios |= time_decisions(seed, singles, repeats) if "decisions" in parts else {}
    products = time_products(seed, repeats) if "decisions" in parts else []
    divergences = time_divergences(seed, repeats) if "divergences" in parts else []
    large = time_structure(seed, repeats, config["threads"]) if "structure" in parts else []
    modelled = list(written.time_written(seed, repeats)) if "written" in parts else []
    hardware = _describe_hardware(config)
    objective = next((each["seconds"] for each in results.values()), math.nan)
    warm = count_warm_iterations(seed) if "warm" in parts else []
    content = {"objective": objective, "hardware": hardware, "cases": results, "ratios": ratios, "warm": warm}
    content |= {"products": products, "structure": large, "written": modelled, "config": config}
    content |= {"divergences": divergences}
    files.write_json(folder / "result.json", content)
    clarabel = results.get("clarabel", {}).get("seconds", math.nan)
    rows = [_format_row(each, clarabel) for each in results.values()]
    header = ["Set", "Route", "N×K", "Remark", "Problems", "ms each", "Clarabel solves", "Gradient error", "Peak GB"]
    print(hardware, *([_describe_binding(seed), format_table(header, rows, left=4)] if rows else []), sep="\n\n")
    if warm:
        header = ["Iterations", "Smoothing", "Cold", *(f"Warm, {change:.1%}" for change in CHANGES)]
        print(f"\n{format_table(header, warm)}")
    if large:
        print(f"\n{format_table(HEADER, large)}")
    if modelled:
        print(f"\n{format_table(written.HEADER, modelled, left=2)}")
    if divergences:
        print(f"\n{format_table(['By the number of samples', *map(str, SAMPLES)], divergences)}")
    if products:
        print(f"\n{format_table(['Seconds, by the number of products', *map(str, PRODUCTS)], products)}")
    print(f"\n{format_table(['Ratio', 'Measured'], ratios.items())}")
    print(f"\nWrote result.json to {folder}")
    return objective
