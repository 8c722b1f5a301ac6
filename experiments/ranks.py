"""Whether a limit on the change in ranks pays. Each set is tuned by gradient, on light tails and on heavy ones."""

import math
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

import drlayers as dr

from .helpers.building import Config, build_layer, build_market, read_counts
from .helpers.intervals import standard_error
from .helpers.market import Market
from .helpers.reports import files
from .helpers.reports.journal import Journal
from .helpers.reports.text import format_table
from .helpers.truth import Truth

# The footrule needs a lower end, or its radius has no effect. So every set sees returns that stop at a total loss.
SUPPORT = (-1.0, math.inf)
ONE, BOTH = ("radius",), ("radius", "rank_radius")
SETS: dict[str, partial[Any]] = {
    "Ball": partial(dr.Wasserstein, 0.01, learn=ONE),
    "Linear-CRSO": partial(dr.LinearCRSO, 0.01, 1.2, learn=("radius", "gamma")),
    "Ball of order 2": partial(dr.Wasserstein, 0.03, 2, learn=ONE),
    "Boxes": partial(dr.RankCRSO, 0.03, 0.1, learn=BOTH),
    "Ball of ℓ1": partial(dr.Wasserstein, 0.03, 1, 1, SUPPORT, learn=ONE),
    "Footrule": partial(dr.RankCRSO, 0.03, 0.1, 1, 1, 1, 1, SUPPORT, learn=BOTH),
}
PARENTS = {"Linear-CRSO": "Ball", "Boxes": "Ball of order 2", "Footrule": "Ball of ℓ1"}  # without their second limit


@torch.no_grad()
def _run_market(config: Config, market: Market, name: str) -> dict[str, Any]:
    """One set's mean regrets. The draws depend on the market alone, so all sets meet the same ones."""
    repetitions, histories, length = read_counts(config, repetitions=2, histories=2, windows=1)
    random = np.random.default_rng([config["seed"], round(1e6 * (1 + market.rho)), market.degrees is not None])
    size, truth = config["data"]["samples"], Truth(config, market, random)

    def draw(windows: int) -> Tensor:
        return market.sample(windows * size, random).clamp_min(SUPPORT[0]).to(config["device"])

    fresh = draw(repetitions).view(repetitions, size, -1)

    def score(layer: dr.RobustPortfolio) -> float:
        return float(truth.losses(layer(fresh)).mean() - truth.least)

    layers = [build_layer(config, SETS[name]()) for _ in range(histories)]
    result = {"average": score(build_layer(config, dr.Empirical())), "untuned": score(layers[0])}
    for layer in layers:
        dr.tune(layer, draw(length + 1), window=size, hold=size)
    learned = {key: [float(getattr(each.ambiguity, key)) for each in layers] for key in SETS[name].keywords["learn"]}
    return result | {"tuned": list(map(score, layers)), "learned": learned}


def _format_market(label: str, sets: dict[str, Any]) -> str:
    def with_error(values: np.ndarray, sign: str = "") -> str:
        return f"{values.mean():{sign}.4f} ({standard_error(values):.4f})"

    tuned = {name: np.array(each["tuned"]) for name, each in sets.items()}
    rows = [["Sample average", f"{sets['Ball']['average']:.4f}", "", "", ""]]
    for name, each in sets.items():
        gain = with_error(tuned[name] - tuned[PARENTS[name]], "+") if name in PARENTS else ""
        learned = ", ".join(f"{np.median(values):.2g}" for values in each["learned"].values())
        rows.append([name, f"{each['untuned']:.4f}", with_error(tuned[name]), gain, learned])
    return format_table([label, "Untuned", "Tuned", "Less its ball", "Median learned"], rows)


def run(config: Config, folder: Path) -> float:
    options = config["experiment"]
    tails, rhos = {"Normal": None, "Student t": options["degrees"]}, np.atleast_1d(options["rhos"]).tolist()
    markets = {
        f"{tail}, ρ = {rho}": build_market(config, rho=rho, degrees=tails[tail]) for tail in tails for rho in rhos
    }
    if not markets:
        raise dr.InputError("experiment.rhos needs at least one correlation.")
    settings = {key: config[key] for key in ("seed", "data", "loss", "constraints", "backend")}
    journal = Journal(folder, settings | {"experiment": options | {"rhos": None}})
    print(journal.status(), flush=True)
    for label, name in tqdm(list(product(markets, SETS)), "Ranks", disable=not config["progress"]):
        if (key := f"{label}: {name}") not in journal.units:
            journal.add(key, _run_market(config, markets[label], name))
    regrets = {label: {name: journal.units[f"{label}: {name}"] for name in SETS} for label in markets}
    objective = float(np.mean([each["Footrule"]["tuned"] for each in regrets.values()]))
    files.write_json(folder / "result.json", {"objective": objective, "regrets": regrets, "config": config})
    tables = [_format_market(label, sets) for label, sets in regrets.items()]
    print("\nMean regret, with standard errors over the histories", *tables, sep="\n\n")
    print(f"\nWrote result.json to {folder}")
    return objective
