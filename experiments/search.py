"""Where gradients beat search: the descent, a grid and Optuna's TPE at equal solves, on the true regret."""

from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

import drlayers as dr
from drlayers.extend import whole_number

from .helpers.building import Config, build_layer, build_market, read_counts
from .helpers.intervals import half_width
from .helpers.reports import files
from .helpers.reports.journal import Journal
from .helpers.reports.plots import drawing
from .helpers.reports.text import format_table
from .helpers.searching import SIZES, Task
from .helpers.truth import Truth

METHODS = {"gradient": "Gradient descent", "tpe": "TPE with pruning", "grid": "Grid over R0 and γ"}
TITLES = {"pair": "R0 and γ", "metric": "R0, γ and a diagonal metric", "sigma0": "R0, a diagonal metric and Σ0"}


def _run_method(config: Config, passes: list[int], rho: float, index: int, size: str, method: str) -> dict[str, Any]:
    """Every method meets the same history and the same fresh windows."""
    (windows, fresh), market = read_counts(config, windows=1, fresh=1), build_market(config, rho=rho)
    rows, random = config["data"]["samples"], np.random.default_rng([config["seed"], round(1e6 * (1 + rho)), index])
    history, tests = (market.sample(count * rows, random).to(config["device"]) for count in (windows + 1, fresh))
    task = Task(config | {"seed": int(random.integers(2**31))}, history, SIZES[size], passes)
    truth = Truth(config, market, random)

    @torch.no_grad()
    def regret(ambiguity: dr.LinearCRSO) -> float:
        solution = build_layer(config, ambiguity, tolerance=1e-5, on_failure="mask").solve(tests.view(fresh, rows, -1))
        # A learned Σ0 may leave a fresh window's set empty. That window holds equal weights.
        weights = solution.decision.where(solution.converged[:, None], 1 / market.assets)
        return float(truth.losses(weights).mean() - truth.least)

    found, solves = zip(*getattr(task, method)(), strict=True)
    return {"start": regret(dr.LinearCRSO(**task.start)), "regrets": [*map(regret, found)], "solves": solves}


def _plot(path: Path, results: dict[str, Any], assets: int) -> None:
    numbers = {"pair": 2, "metric": 2 + assets, "sigma0": 1 + assets + assets * (assets + 1) // 2}
    with drawing(path, 10, 0.6 + 2.9 * len(results)) as figure:
        panels = figure.subplots(len(results), len(SIZES), sharex=True, sharey="row", squeeze=False)
        for row, (rho, sizes) in zip(panels, results.items(), strict=True):
            for axes, (size, methods) in zip(row, sizes.items(), strict=True):
                for method, each in methods.items():
                    solves, means = each["solves"].mean(0), each["regrets"].mean(0)
                    widths = [half_width(column) for column in each["regrets"].T]
                    (line,) = axes.plot(solves, means, ".-", label=METHODS[method])
                    axes.fill_between(solves, means - widths, means + widths, color=line.get_color(), alpha=0.15, lw=0)
                axes.axhline(methods["gradient"]["start"].mean(), color="grey", linestyle=":", label="The start")
                axes.set(xscale="log", title=f"{numbers[size]} numbers\n{TITLES[size]}")
            row[0].set(ylabel=f"True regret at ρ = {rho}", ylim=(0, None))
        figure.supxlabel("Solves. Bands are 95% intervals over the histories.")
        figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)


def _format_rows(results: dict[str, Any]) -> list[list[str]]:
    rows = []
    for (rho, sizes), size in product(results.items(), SIZES):
        ours = sizes[size]["gradient"]["regrets"]
        rows.append([f"ρ={rho}, {TITLES[size]}", METHODS["gradient"], *(f"{each:.4f}" for each in ours.mean(0))])
        for rival in ("tpe", "grid"):
            gaps = (sizes[size][rival]["regrets"] - ours).T
            rows.append(
                ["", f"{METHODS[rival]}, less that", *(f"{gap.mean():+.4f}±{half_width(gap):.4f}" for gap in gaps)]
            )
    return rows


def run(config: Config, folder: Path) -> float:
    if find_spec("optuna") is None:
        raise dr.InputError("experiment=search needs Optuna. Install it with: pip install 'drlayers[optuna]'")
    rhos, passes = (np.atleast_1d(config["experiment"][key]).tolist() for key in ("rhos", "passes"))
    passes = sorted(whole_number("experiment.passes", each, 5) for each in passes)
    histories, windows, fresh = read_counts(config, histories=2, windows=12, fresh=1)
    if not (markets := [build_market(config, rho=rho) for rho in rhos]) or not passes:
        raise dr.InputError("experiment=search needs a correlation and a budget.")
    settings = {key: config[key] for key in ("seed", "data", "loss", "constraints", "backend")}
    journal = Journal(folder, settings | {"passes": passes, "windows": windows, "fresh": fresh})
    print(journal.status(), flush=True)

    def key(rho: float, index: int, size: str, method: str) -> str:
        return f"{rho} {index} {'pair' if method == 'grid' else size} {method}"  # no grid can search the others

    for index, rho, size, method in tqdm(
        [*product(range(histories), rhos, SIZES, METHODS)], "Search", disable=not config["progress"]
    ):
        if key(rho, index, size, method) not in journal.units:
            journal.add(key(rho, index, size, method), _run_method(config, passes, rho, index, size, method))

    def gathered(rho: float, size: str, method: str) -> dict[str, np.ndarray]:
        units = [journal.units[key(rho, index, size, method)] for index in range(histories)]
        return {name: np.array([unit[name] for unit in units]) for name in units[0]}

    results = {
        str(rho): {size: {each: gathered(rho, size, each) for each in METHODS} for size in SIZES} for rho in rhos
    }
    objective = float(np.mean([each["gradient"]["regrets"] for sizes in results.values() for each in sizes.values()]))
    _plot(folder / "search.png", results, markets[0].assets)
    files.write_json(folder / "result.json", {"objective": objective, "regrets": results, "config": config})
    header = ["Mean regret, ±95%", "", *(f"{count * windows:,} solves" for count in passes)]
    print(f"\n{format_table(header, _format_rows(results), left=2)}\n\nWrote result.json and search.png to {folder}")
    return objective
