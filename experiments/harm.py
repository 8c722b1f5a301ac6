"""Does tuning do harm on one short window, and good on ten? On the paper's market, and on two that are unlike it."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

import drlayers as dr

from .helpers.building import Config, find_middle, read_counts
from .helpers.intervals import standard_error
from .helpers.market import FactorMarket, Market
from .helpers.reports import files
from .helpers.reports.journal import Journal
from .helpers.reports.text import format_table

SAMPLES, WINDOWS, C, ALPHA = 40, 10, 10.0, 0.2
MARKETS = {
    "Paper, ρ = 0.5": Market(0.5),
    "Paper, ρ = 0.7": Market(0.7),
    "Paper, ρ = 0.9": Market(0.9),
    "Paper, ρ = 0.99": Market(0.99),
    "Stocks": FactorMarket(0.3, degrees=5, spread=1.5),
    "Bonds to stocks": FactorMarket(0.2, degrees=8, spread=10.0),
}


def _measure_regrets(config: Config, place: int, windows: int, repetitions: int) -> dict[str, Any]:
    """Each repetition tunes on its windows, and is judged by the true loss of the decisions on them."""
    market, random = list(MARKETS.values())[place], np.random.default_rng([config["seed"], place, windows])
    returns = market.sample(repetitions * windows * SAMPLES, random).view(repetitions, windows, SAMPLES, -1)
    layer = dr.RobustPortfolio(dr.LinearCRSO(0.01, 1.2, learn=("radius", "gamma")), dr.MeanCVaR(C, ALPHA))
    layer, returns = layer.to(config["device"]), returns.to(config["device"])
    histories = dr.Tuner(seed=config["seed"]).each(layer, returns)
    tuned: dict[str, Any] = {
        name: torch.stack([each.parameters[name][each.best] for each in histories])[:, None].expand(-1, windows)
        for name in layer.ambiguity.learn
    }
    with torch.no_grad():
        weights = {"middle": layer(returns, **find_middle(layer, returns)), "tuned": layer(returns, **tuned)}
    weights["equal"] = torch.full_like(weights["tuned"], 1 / market.assets)
    least = market.least_loss(C, ALPHA)
    return {name: market.true_loss(each.cpu().numpy(), C, ALPHA).mean(1) - least for name, each in weights.items()}


def run(config: Config, folder: Path) -> float:
    sizes = dict(zip((1, WINDOWS), read_counts(config, repetitions=2, pooled=2), strict=True))
    journal = Journal(folder, {key: config[key] for key in ("seed", "experiment")})
    print(journal.status(), flush=True)
    rows: list[list[Any]] = []
    units = [(windows, place, name) for windows in sizes for place, name in enumerate(MARKETS)]
    for windows, place, name in tqdm(units, "Harm", disable=not config["progress"]):
        if (key := f"{windows} {name}") not in journal.units:
            journal.add(key, _measure_regrets(config, place, windows, sizes[windows]))
        equal, middle, tuned = (np.array(journal.units[key][each]) for each in ("equal", "middle", "tuned"))
        rows.append(
            [
                name,
                windows,
                equal.mean(),
                middle.mean(),
                tuned.mean(),
                (tuned - middle).mean(),
                standard_error(tuned - middle),
            ]
        )
    header = ["Mean regret", "Windows", "Equal weights", "Untuned middle", "Tuned", "Less the middle", "Std. error"]
    objective = float(np.mean([row[4] / row[3] for row in rows]))
    files.write_json(folder / "result.json", {"objective": objective, "regrets": journal.units, "config": config})
    print(f"\n{format_table(header, rows)}\n\nWrote result.json to {folder}")
    return objective
