"""The recommended layer against minimum variance on real histories: learn on each first half, trade the second."""

import hashlib
import math
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

import drlayers as dr
from drlayers.extend import choice, number, whole_number

from .helpers.baselines import build_minimum_variance
from .helpers.building import Config
from .helpers.intervals import block_resamples, interval
from .helpers.reports import files
from .helpers.reports.journal import Journal
from .helpers.reports.plots import drawing, make_legible
from .helpers.reports.text import escape_controls, format_table
from .helpers.trading import by_layer, equal_weights, mean_cvar, trade

BASELINE = "minimum_variance"
# What the grid searches, the most useful first, and between which ends.
GRID = {"volatility_decay": (2.0, 18.0), "correlation_shrinkage": (0.25, 0.9), "radius": (0.03, 1.0)}


def _build_untuned(estimator: bool = True, robust: bool = True) -> dr.RobustPortfolio:
    layer = dr.RobustPortfolio.default()
    return dr.RobustPortfolio(
        layer.ambiguity if robust else dr.Empirical(), layer.loss, estimator=layer.estimator if estimator else None
    )


def _build_for_grid() -> dr.RobustPortfolio:
    given = dr.RobustPortfolio.default().ambiguity.arguments()
    ambiguity = dr.LinearCRSO(given["radius"].item(), given["gamma"].item(), relative=True, learn=("radius",))
    return dr.RobustPortfolio(ambiguity, dr.MeanCVaR(10, 0.2), estimator=dr.Estimator(learn=GRID.keys() - {"radius"}))


METHODS: dict[str, tuple[str, Callable[[], dr.RobustPortfolio] | None]] = {
    BASELINE: ("Minimum variance", build_minimum_variance),
    "equal": ("Equal weights", None),
    "average": ("Sample average", lambda: _build_untuned(estimator=False, robust=False)),
    "estimator": ("Estimator alone", lambda: _build_untuned(robust=False)),
    "robust": ("Linear-CRSO alone", lambda: _build_untuned(estimator=False)),
    "untuned": ("Both, untuned", _build_untuned),
    "gradient": ("Both, by gradient", dr.RobustPortfolio.default),
    "grid": ("Both, by a grid", _build_for_grid),
}


def _build_grid(settings: float) -> dict[str, Any]:
    """The most even grid with this many settings, rounded up so that it never has less to go on."""
    count = max(2, math.ceil(settings))
    shapes = (each for each in product(range(count, 0, -1), repeat=len(GRID)) if math.prod(each) == count)
    points = min(shapes, key=sum)
    layer = _build_for_grid()
    starts = {name: value.item() for part in layer.components() for name, value in part.arguments().items()}
    pairs = zip(GRID.items(), points, strict=True)
    return {name: np.geomspace(*ends, size).tolist() if size > 1 else [starts[name]] for (name, ends), size in pairs}


def _trade_method(
    config: Config, returns: np.ndarray, window: int, hold: int, method: str, solves: int
) -> dict[str, Any]:
    """`solves` is what the gradient took, which the grid gets too."""
    make, half, device, cost = METHODS[method][1], len(returns) // 2, config["device"], config["experiment"]["cost"]
    layer, result = make().to(device) if make else None, dict[str, Any](solves=0)
    if layer and method in ("gradient", "grid"):
        # One pass over the windows goes to the start, which caution measures from.
        grid = _build_grid(solves / ((half - window) // hold) - 1) if method == "grid" else {}
        tuner = dr.Tuner(choice("method", method, METHODS), seed=config["seed"], grid=grid, window=window, hold=hold)
        history = tuner.tune(layer, torch.tensor(returns[:half], device=device))
        chosen = {name: values[history.best] for name, values in history.parameters.items()}
        result = {"solves": history.solves, "summary": history.summary, "parameters": chosen}
    decide, decisions = by_layer(layer, device) if layer else equal_weights(), dict[int, np.ndarray]()

    def once(step: int, past: np.ndarray, held: np.ndarray) -> np.ndarray:
        return decisions[step] if step in decisions else decisions.setdefault(step, decide(step, past, held))

    free, paid = (trade(returns, half, window, hold, each, once) for each in (0.0, cost))
    return result | {"free": free.returns, "paid": paid.returns, "turnover": free.turnover[1:].mean()}


def _compute_ratios(units: list[dict[str, Any]], holds: list[int], key: str, seed: int) -> dict[str, Any]:
    """Each method's loss over the baseline's, on each history and in geometric mean, with paired intervals."""
    logs: dict[str, list[np.ndarray]] = {method: [] for method in units[0]}
    for place, (methods, hold) in enumerate(zip(units, holds, strict=True)):
        count = len(methods[BASELINE][key])
        rows = np.vstack([np.arange(count), block_resamples(count, hold, np.random.default_rng([seed, place]))])
        losses = {method: mean_cvar(np.array(each[key])[rows]) for method, each in methods.items()}
        for method, loss in losses.items():
            logs[method].append(np.log(loss / losses[BASELINE]))
    return {
        method: [{"ratio": ratio[0], "interval": interval(ratio[1:])} for ratio in np.exp([*each, np.mean(each, 0)])]
        for method, each in logs.items()
        if method != BASELINE
    }


def _plot(path: Path, names: list[str], ratios: dict[str, Any]) -> None:
    with drawing(path, 2.2 + 1.7 * len(names), 3.2) as figure:
        panels = figure.subplots(1, len(names), sharey=True, squeeze=False)[0]
        titles, font = make_legible([*map(escape_controls, names)])
        for place, (axes, title) in enumerate(zip(panels, titles, strict=True)):
            for row, each in enumerate(ratios.values()):
                axes.plot(each[place]["interval"], [row, row], color=f"C{row}")
                axes.plot(each[place]["ratio"], row, "o", color=f"C{row}")
            axes.axvline(1, color="grey", linewidth=0.8)
            axes.set_title(title, **font)
        panels[0].set_yticks(range(len(ratios)), [METHODS[method][0] for method in ratios])
        panels[0].invert_yaxis()
        figure.supxlabel("Mean-CVaR out of sample, over that of Ledoit-Wolf minimum variance, with 95% intervals")


def _read(histories: list[Config], journal: Journal) -> Iterator[tuple[np.ndarray, str]]:
    """Each history's returns, and the name of its parts in the journal, which depends on every number in it."""
    for given in histories:
        sizes = whole_number("window", given["window"], 2), whole_number("hold", given["hold"], 1)
        returns = dr.read_returns(str(given["path"])).to_numpy()
        plain = "{} {} {} {}".format(Path(given["path"]).name, returns.shape, *sizes)
        prefix = f"{plain} {hashlib.sha256(returns.round(12).tobytes()).hexdigest()[:16]}"
        # Older progress has no digest. It is this history's if equal weights earned the same.
        equal = trade(returns, len(returns) // 2, *sizes, 0.0, equal_weights()).returns
        saved = journal.units.get(f"{plain} equal")
        yield returns, plain if saved and np.allclose(saved["free"], equal, rtol=0, atol=1e-12) else prefix


def run(config: Config, folder: Path) -> float:
    options = config["experiment"]
    number("experiment.cost", options["cost"], 0, 0.25)
    if not options["files"] or any({"path", "window", "hold"} - {*each} for each in options["files"]):
        raise dr.InputError("Give the histories, as in 'experiment.files=[{path: a.csv, window: 104, hold: 13}]'.")
    journal = Journal(folder, {"seed": config["seed"], "cost": options["cost"]})
    print(journal.status(), flush=True)
    names, holds, units = list[str](), list[int](), list[dict[str, Any]]()
    for given, (returns, prefix) in zip(options["files"], _read(options["files"], journal), strict=True):
        window, hold, name = given["window"], given["hold"], str(given.get("name", Path(given["path"]).stem))
        methods: dict[str, Any] = {}
        for method in tqdm(METHODS, escape_controls(name), disable=not config["progress"]):
            if (key := f"{prefix} {method}") not in journal.units:
                solves = methods.get("gradient", {}).get("solves", 0)
                journal.add(key, files.to_json_types(_trade_method(config, returns, window, hold, method, solves)))
            methods[method] = journal.units[key]
        names, holds, units = [*names, name], [*holds, hold], [*units, methods]

    names = [*names, "Geometric mean"]
    ratios = {key: _compute_ratios(units, holds, key, config["seed"]) for key in ("free", "paid")}
    for key, title in (("free", "Loss over minimum variance's"), ("paid", f"At a cost of {options['cost']:.2%}")):
        rows = [
            [
                METHODS[method][0],
                *("{:.3f} ({:.2f} to {:.2f})".format(each["ratio"], *each["interval"]) for each in row),
            ]
            for method, row in ratios[key].items()
        ]
        print(f"\n{format_table([title, *names], rows)}")
    solves_rows = [[METHODS[method][0], *(each[method]["solves"] for each in units)] for method in ("gradient", "grid")]
    print(f"\n{format_table(['Solves', *names[:-1]], solves_rows)}")
    objective = ratios["free"]["gradient"][-1]["ratio"]
    _plot(folder / "histories.png", names, ratios["free"])
    content = {"objective": objective, "names": names, "ratios": ratios, "histories": units, "config": config}
    files.write_json(folder / "result.json", content)
    print(f"\nWrote result.json and histories.png to {folder}")
    return objective
