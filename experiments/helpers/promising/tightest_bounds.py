"""Which set gives the lowest bound on the next loss, once all are calibrated to hold equally often."""

import math
from typing import Any

import numpy as np
import torch
from matplotlib.figure import SubFigure
from tqdm import tqdm

import drlayers as dr

from ..baselines import build_minimum_variance
from ..building import Config, build_market, read_counts
from ..intervals import standard_error
from ..reports.journal import Journal
from ..reports.text import format_table
from .bounds import GAMMA, SETS, TOLERANCE, Bounded, Windows, add_margin, bound_by_value, learn_tightest

LABELS = {
    "linear_crso": f"Linear-CRSO, γ = {GAMMA:g}",
    "learned": "Linear-CRSO, γ learned",
    "ball": "The ball",
    "average": "Sample average, with a margin",
    "equal": "Equal weights, with a margin",
    "minimum_variance": "Minimum variance, with a margin",
    "equal_constant": "Equal weights, a constant bound",
    "minimum_variance_constant": "Minimum variance, a constant bound",
}


def _compare(config: Config, rho: float, history: int) -> dict[str, Any]:
    """γ is learned on one history, every bound is calibrated on a second, and all are scored on fresh windows."""
    (count, fresh_count, steps), options = read_counts(config, windows=1, fresh=1, steps=0), config["experiment"]
    market, window, confidence = build_market(config, rho=rho), config["data"]["samples"], options["confidence"]
    random, loss = np.random.default_rng([config["seed"], history]), dr.MeanCVaR(10, 0.2)
    earlier, rows = (market.sample((count + 1) * window, random) for _ in range(2))
    fresh = Windows(*market.sample(2 * fresh_count * window, random).view(2, fresh_count, window, -1))

    sets = {name: build() for name, build in SETS.items()} | {"learned": SETS["linear_crso"](learn=("radius", "gamma"))}
    layers = {name: dr.RobustPortfolio(each, loss, tolerance=TOLERANCE) for name, each in sets.items()}
    layers["learned"].smoothing = 0.01
    learn_tightest(layers["learned"], Windows.cut(earlier, window, window), confidence, steps)
    layers["learned"].smoothing, found = 0.0, {}
    for name, layer in layers.items():
        try:
            dr.calibrate(layer, rows, window=window, hold=window, confidence=confidence)
        except dr.InputError:
            if name == "ball":  # which some radius always serves, so the fault lies elsewhere
                raise
            continue
        arguments = {key: value.item() for key, value in layer.ambiguity.arguments().items()}
        found[name] = bound_by_value(layer, fresh).describe() | arguments

    rules: dict[str, Any] = {
        "average": dr.RobustPortfolio(dr.Empirical(), loss, tolerance=TOLERANCE),
        "equal": lambda past: torch.full_like(past[:, 0], 1 / market.assets),
        "minimum_variance": build_minimum_variance(),
    }
    for name, rule in rules.items():
        pairs = ((rule(each.past), each) for each in (Windows.cut(rows, window, window), fresh))
        both = [Bounded(*(layers["ball"].nominal_loss(weights, part) for part in each)) for weights, each in pairs]
        found[name] = add_margin(both[0], both[1], confidence).describe()
        if f"{name}_constant" in LABELS:  # the window's own loss is only noise while the market stays the same
            both = [each._replace(bounds=0 * each.bounds) for each in both]
            found[f"{name}_constant"] = add_margin(both[0], both[1], confidence).describe()
    return found


def _summarise(runs: list[dict[str, Any]], name: str) -> dict[str, Any]:
    """Over the histories on which some radius was enough."""
    own = [each[name] for each in runs if name in each]
    series = {key: [each[key] for each in own] for key in (own[0] if own else ("bound", "held"))}
    series["over_ball"] = [each[name]["bound"] - each["ball"]["bound"] for each in runs if name in each]
    means = {key: [np.mean(each or math.nan), standard_error(np.array(each))] for key, each in series.items()}
    return means | {"refused": len(runs) - len(own)}


def measure(config: Config, journal: Journal) -> dict[str, Any]:
    rhos, histories = config["experiment"]["rhos"], range(read_counts(config, histories=1)[0])
    work = [(rho, history) for rho in rhos for history in histories]
    for rho, history in tqdm(work, "Bounds", disable=not (work and config["progress"])):
        if f"{rho} {history}" not in journal.units:
            journal.add(f"{rho} {history}", _compare(config, rho, history))
    runs = {rho: [journal.units[f"{rho} {history}"] for history in histories] for rho in rhos}
    return {rho: {name: _summarise(each, name) for name in LABELS} for rho, each in runs.items()}


def describe(found: dict[str, Any]) -> str:
    def show(own: dict[str, Any]) -> str:
        refused = f", {own['refused']} refused" * bool(own["refused"])
        return "{:+.3f} ({:.3f}), {:.1%}".format(*own["over_ball"], own["held"][0]) + refused

    rows = [[label, *(show(each[name]) for each in found.values())] for name, label in LABELS.items()]
    rows.append(["The ball's bound itself", *(each["ball"]["bound"][0] for each in found.values())])
    rows.append(["The learned γ", *(each["learned"].get("gamma", [None])[0] for each in found.values())])
    return format_table(["Bound less the ball's, and share held", *(f"ρ = {rho:g}" for rho in found)], rows)


def draw(figure: SubFigure, found: dict[str, Any]) -> None:
    panels, titles = figure.subplots(1, 2), {"bound": "Mean bound on the next loss", "held": "Share of windows bounded"}
    for axes, (key, title) in zip(panels, titles.items(), strict=True):
        for place, (name, label) in enumerate(LABELS.items()):
            means = [each[name][key][0] for each in found.values()]
            axes.plot([*map(str, found)], means, "o-" if place < 3 else "x:", markersize=4, linewidth=1, label=label)
        axes.set(title=title, xlabel="Correlation ρ")
    panels[1].set(ylim=(0.5, 1))
    panels[1].legend(loc="center left", bbox_to_anchor=(1, 0.5))
