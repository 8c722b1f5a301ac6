"""The paper's Figure 1, with gradient tuning beside its hold-out grids."""

from pathlib import Path
from typing import Any

import joblib
import numpy as np
import torch
from tqdm import tqdm

import drlayers as dr
from drlayers import Tuner
from drlayers.extend import choice

from .helpers.building import Config, build_layer, build_market, find_middle, read_counts
from .helpers.intervals import half_width, standard_error
from .helpers.reports import files
from .helpers.reports.journal import Journal
from .helpers.reports.plots import drawing
from .helpers.reports.text import format_table

TEST_DRAWS = 1000
PART = 10  # repetitions that are tuned in one batch, and saved together
COLOURS = [*(f"C{index}" for index in range(10)), "black"]

HOLDOUT = Tuner("grid", "holdout", validation="empirical", caution=0)
LINEAR = dr.LinearCRSO, {"radius": 0.01, "gamma": 1.2}
# Each method's label, its set with the starting values of what it learns, and its tuner.
METHODS: dict[str, tuple[str, tuple[Any, dict[str, float]], Tuner | None]] = {
    "empirical": ("Sample average", (dr.Empirical, {}), None),
    "equal": ("Equal weights", (dr.Empirical, {}), None),
    "linear_crso_middle": ("Linear-CRSO, untuned middle", LINEAR, None),
    "wasserstein": ("Wasserstein, hold-out grid", (dr.Wasserstein, {"radius": 0.01}), HOLDOUT),
    "moment": ("Moment, hold-out grid", (dr.Moment, {"gamma": 1.2, "mean_radius": 0.01}), HOLDOUT),
    "linear_crso": ("Linear-CRSO, hold-out grid", LINEAR, HOLDOUT),
    "linear_crso_folds": ("Linear-CRSO, 5-fold grid", LINEAR, Tuner("grid")),
    "linear_crso_gradient": ("Linear-CRSO, gradient", LINEAR, Tuner()),
    "wasserstein_gradient": ("Wasserstein, gradient", (dr.Wasserstein, {"radius": 0.01}), Tuner()),
    "moment_gradient": ("Moment, gradient", (dr.Moment, {"gamma": 1.2, "mean_radius": 0.01}), Tuner()),
    "rank_crso_gradient": ("Rank-CRSO, gradient", (dr.RankCRSO, {"radius": 0.01, "rank_radius": 0.1}), Tuner()),
}
# The first of each pair is compared with the second, repetition by repetition.
PAIRS = [(other, "linear_crso") for other in ("empirical", "wasserstein", "moment", "linear_crso_gradient")]
PAIRS += [
    ("linear_crso_gradient", other)
    for other in METHODS
    if other not in ("empirical", "wasserstein", "moment", "linear_crso", "linear_crso_gradient")
]


def _part(config: Config, method: str, rho: float, repetitions: range) -> dict[str, Any]:
    """Every method meets the same draws, which depend only on the seed, the correlation and the repetition."""
    market, loss = build_market(config, rho=rho), config["loss"]
    randoms = [np.random.default_rng([config["seed"], round(1e6 * (1 + rho)), index]) for index in repetitions]
    returns, tests = (
        torch.stack([market.sample(count, random) for random in randoms]).to(config["device"])
        for count in (config["data"]["samples"], TEST_DRAWS)
    )
    _, (kind, starts), tuner = METHODS[method]
    layer = build_layer(config, kind(**starts, learn=tuple(starts)) if starts else kind())
    chosen, solves = find_middle(layer, returns), [0] * len(returns)
    if tuner:
        histories = tuner.each(layer, returns)
        chosen = {name: torch.stack([each.parameters[name][each.best] for each in histories]) for name in starts}
        solves = [each.solves for each in histories]
    with torch.no_grad():
        weights = torch.full_like(returns[:, 0], 1 / market.assets) if method == "equal" else layer(returns, **chosen)
        test_loss = layer.nominal_loss(weights, tests)
    regret = market.true_loss(weights.cpu().numpy(), loss["c"], loss["alpha"]) - market.least_loss(
        loss["c"], loss["alpha"]
    )
    return files.to_json_types({"regret": regret, "test_loss": test_loss, "solves": solves, **chosen})


def _compare(regrets: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    return [
        {
            "method": first,
            "against": second,
            "ratio": regrets[first].mean() / regrets[second].mean(),
            "difference": (differences := regrets[first] - regrets[second]).mean(),
            "standard_error": standard_error(differences.ravel()),
            "by_rho": differences.mean(1),
            "half_widths": [half_width(row) for row in differences],
        }
        for first, second in PAIRS
        if first in regrets and second in regrets
    ]


def _report(rhos: list[float], results: dict[str, dict[str, np.ndarray]], comparisons: list[dict[str, Any]]) -> None:
    columns = [f"ρ={rho:g}" for rho in rhos]
    rows = [
        [
            METHODS[name][0],
            *(f"{value:.3f}" for value in [*each["regret"].mean(1), each["regret"].mean()]),
            each["solves"].mean(),
        ]
        for name, each in results.items()
    ]
    print(f"\n{format_table(['Mean regret', *columns, 'All', 'Solves'], rows)}\n")
    rows = [
        [
            *(METHODS[each[side]][0] for side in ("method", "against")),
            *(f"{mean:+.3f}±{width:.3f}" for mean, width in zip(each["by_rho"], each["half_widths"], strict=True)),
            f"{each['difference']:+.4f}",
            f"{each['standard_error']:.4f}",
            f"{each['ratio']:.2f}",
        ]
        for each in comparisons
    ]
    if rows:
        print(
            format_table(["Paired difference, ±95%", "against", *columns, "All", "Std. error", "Ratio"], rows, left=2)
        )


def _plot(path: Path, rhos: list[float], results: dict[str, dict[str, np.ndarray]]) -> None:
    with drawing(path, 12, 4.2) as figure:
        boxes, means = figure.subplots(1, 2, width_ratios=[3, 2])
        for place, (name, each) in enumerate(results.items()):
            colour, width = COLOURS[list(METHODS).index(name)], 0.8 / len(results)
            positions = np.arange(len(rhos)) + (place - (len(results) - 1) / 2) * width
            style = {"facecolor": colour, "linewidth": 0}
            boxes.boxplot(
                each["test_loss"].T, positions=positions, widths=0.85 * width, showfliers=False, patch_artist=True,
                boxprops=style, medianprops={"color": "white"}, whiskerprops={"color": colour}, showcaps=False,
            )  # fmt: skip
            errors = [half_width(row) for row in each["regret"]]
            means.errorbar(
                positions / 4 + 0.75 * np.arange(len(rhos)),
                each["regret"].mean(1),
                errors,
                color=colour,
                marker=".",
                label=METHODS[name][0],
            )
        for axes, title in ((boxes, "Mean-CVaR on the test draws"), (means, "Mean regret, with 95% intervals")):
            axes.set_xticks(range(len(rhos)), [f"{rho:g}" for rho in rhos])
            axes.set(title=title, xlabel="correlation ρ")
        figure.legend(loc="outside lower center", ncols=4)


def run(config: Config, folder: Path) -> float:
    repetitions, workers = read_counts(config, repetitions=2, workers=1)
    rhos, methods = (np.atleast_1d(config["experiment"][key]).tolist() for key in ("rhos", "methods"))
    for method in methods:
        choice("experiment.methods", method, METHODS)
    for rho in rhos:
        build_market(config, rho=rho)
    default_limits = {"lower": None, "upper": None, "budget": 1, "gross": None}
    if config["loss"]["name"] != "MeanCVaR" or config["constraints"] != default_limits or not (rhos and methods):
        raise dr.InputError(
            "experiment=paper needs loss=mean_cvar, the default constraints, a method and a correlation."
        )
    build_layer(config)
    journal = Journal(folder, {key: config[key] for key in ("seed", "data", "loss", "backend")})
    print(journal.status(), flush=True)

    parts = [range(start, min(start + PART, repetitions)) for start in range(0, repetitions, PART)]
    units = {
        f"{name} {rho} {part.start}-{part.stop}": (name, rho, part)
        for part in parts
        for rho in rhos
        for name in methods
    }
    waiting = [key for key in units if key not in journal.units]
    finished = joblib.Parallel(workers, return_as="generator")(
        joblib.delayed(_part)(config, *units[key]) for key in waiting
    )
    bar = tqdm(finished, "Paper", len(units), initial=len(units) - len(waiting), disable=not config["progress"])
    for key, result in zip(waiting, bar, strict=True):
        journal.add(key, result)

    def gathered(method: str) -> dict[str, np.ndarray]:
        by_rho = [[journal.units[key] for key, unit in units.items() if unit[:2] == (method, rho)] for rho in rhos]
        return {
            name: np.array([np.concatenate([part[name] for part in row]) for row in by_rho]) for name in by_rho[0][0]
        }

    results = {method: gathered(method) for method in methods}
    comparisons = _compare({name: each["regret"] for name, each in results.items()})
    objective = results["linear_crso_gradient" if "linear_crso_gradient" in methods else methods[0]]["regret"].mean()
    _plot(folder / "paper.png", rhos, results)
    content = {"objective": objective, "rhos": rhos, "methods": results, "comparisons": comparisons, "config": config}
    files.write_json(folder / "result.json", content)
    _report(rhos, results, comparisons)
    print(f"\nWrote result.json and paper.png to {folder}")
    return objective
