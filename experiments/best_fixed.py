"""Each set at its best fixed parameters on the paper's market, and whether tuning across a history finds them."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

import drlayers as dr

from .helpers.building import Config, build_layer, build_market, read_counts
from .helpers.intervals import standard_error
from .helpers.reports import files
from .helpers.reports.journal import Journal
from .helpers.reports.text import format_table
from .helpers.surface import TOLERANCE, compute_surface
from .helpers.truth import Truth

RADII = [0.01, 0.02, 0.03, 0.05, 0.07, 0.1, 0.14, 0.17, 0.2, 0.24, 0.3, 1.0]
GAMMAS = [1.0, 1.5, 2.0, 4.0, 10.0, 30.0, 100.0]
TUNERS: dict[str, dict[str, Any]] = {"gradient": {}, "grid": {"method": "grid", "caution": 0}}


def _build_start() -> dr.LinearCRSO:
    return dr.LinearCRSO(0.01, 1.2, learn=("radius", "gamma"))


def _score_best_setting(regrets: np.ndarray) -> np.ndarray:
    """From (..., windows), each window's regret at the setting that is best on the other half of them."""
    halves = np.array_split(regrets.reshape(-1, regrets.shape[-1]), 2, axis=1)
    return np.concatenate([own[other.mean(1).argmin()] for own, other in (halves, halves[::-1])])


@torch.no_grad()
def _run_correlation(config: Config, rho: float) -> dict[str, Any]:
    repetitions, histories, length = read_counts(config, repetitions=4, histories=2, windows=1)
    market, size = build_market(config, rho=rho), config["data"]["samples"]
    random = np.random.default_rng([config["seed"], round(1e6 * (1 + rho))])
    windows = market.sample(repetitions * size, random).view(repetitions, size, -1).to(config["device"])
    truth = Truth(config, market, random)

    def regrets(weights: Tensor) -> np.ndarray:
        return truth.losses(weights) - truth.least

    def of(ambiguity: Any) -> np.ndarray:
        return regrets(build_layer(config, ambiguity, tolerance=TOLERANCE)(windows))

    decisions, binds = compute_surface(
        build_layer(config, _build_start()), windows, *map(windows.new_tensor, (RADII, GAMMAS))
    )
    linear = regrets(decisions)
    row, column = np.argwhere(linear.mean(2) < linear.mean(2).min() + 1e-5)[0]  # the tightest point of a plateau
    result = {
        "wasserstein": _score_best_setting(np.array([of(dr.Wasserstein(radius)) for radius in RADII])),
        "moment": _score_best_setting(
            np.array([of(dr.Moment(gamma, room)) for gamma in GAMMAS for room in (0.0, 1.0)])
        ),
        "linear_crso": _score_best_setting(linear),
        "setting": [RADII[row], GAMMAS[column]],
        "both_bind": binds[row, column].all(1).double().mean(),
        "start": of(_build_start()).mean(),
    }
    pasts = [market.sample((length + 1) * size, random).to(windows) for _ in range(histories)]
    for name, options in TUNERS.items():
        tuner = dr.Tuner(window=size, hold=size, **options)
        layers = [build_layer(config, _build_start()) for _ in pasts]
        solves = [tuner.tune(layer, past).solves for layer, past in zip(layers, pasts, strict=True)]
        result[name] = {"regrets": [of(layer.ambiguity).mean() for layer in layers], "solves": max(solves)}
    return result


def _report(units: dict[str, Any]) -> None:
    def with_error(values: Any, sign: str = "") -> str:
        return f"{np.mean(values):{sign}.4f} ({standard_error(np.array(values)):.4f})"

    fixed, tuned = [], []
    for rho, each in units.items():
        *parents, linear = (np.array(each[name]) for name in ("wasserstein", "moment", "linear_crso"))
        means, gain = [f"{part.mean():.3f}" for part in (*parents, linear)], linear - min(parents, key=np.mean)
        setting = "{:g}, {:g}".format(*each["setting"])
        fixed.append([rho, *means, with_error(gain, "+"), setting, f"{each['both_bind']:.0%}"])
        tuned.append([rho, means[2], f"{each['start']:.3f}", *(with_error(each[name]["regrets"]) for name in TUNERS)])
    tuned.append(["Solves", "", "", *(max(each[name]["solves"] for each in units.values()) for name in TUNERS)])
    header = ["ρ", "Wasserstein", "Moment", "Linear-CRSO", "Less the better parent", "R0, γ", "Both bind"]
    print(
        f"\nMean regret at the best fixed parameters, with standard errors in brackets\n{format_table(header, fixed)}"
    )
    header = ["ρ", "Best fixed", "The start", "By gradient", "By the grid"]
    print(f"\nLinear-CRSO's mean regret, tuned across a history\n{format_table(header, tuned)}")


def run(config: Config, folder: Path) -> float:
    rhos = np.atleast_1d(config["experiment"]["rhos"]).tolist()
    if not [build_market(config, rho=rho) for rho in rhos]:
        raise dr.InputError("experiment.rhos needs at least one correlation.")
    settings = {key: config[key] for key in ("seed", "data", "loss", "constraints", "backend")}
    journal = Journal(folder, settings | {"sizes": read_counts(config, repetitions=4, histories=2, windows=1)})
    print(journal.status(), flush=True)
    for rho in tqdm(rhos, "Best fixed", disable=not config["progress"]):
        if str(rho) not in journal.units:
            journal.add(str(rho), _run_correlation(config, rho))
    units = {str(rho): journal.units[str(rho)] for rho in rhos}
    objective = float(np.mean([each["gradient"]["regrets"] for each in units.values()]))
    files.write_json(folder / "result.json", {"objective": objective, "regrets": units, "config": config})
    _report(units)
    print(f"\nWrote result.json to {folder}")
    return objective
