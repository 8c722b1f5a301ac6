"""Sizing reserves for wind farms, with a network that is trained through the layer."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from tqdm import tqdm

import drlayers as dr

from .helpers.building import Config, read_counts
from .helpers.intervals import block_resamples, interval
from .helpers.reports import files
from .helpers.reports.journal import Journal
from .helpers.reports.plots import drawing
from .helpers.reports.text import format_table
from .helpers.reserves import rules
from .helpers.reserves.grid import ALPHA, LAGS, ZONES, Grid, Hours, prepare

WEEK = 168
LENGTHS = {"week": WEEK, "month": 720, "year": 8760}
GAUSSIAN, PLAIN, BALL, CRSO = "Gaussian rule", "The network, no layer", "Through the ball", "Through Linear-CRSO"
# Of 0.001, 0.003, 0.01, 0.03 and 0.1, the least step that kept each within 5.25% on the first year's short histories.
ONLINE_STEPS = {GAUSSIAN: 0.01, PLAIN: 0.001, BALL: 0.03, CRSO: 0.01}


def _list_rules(grid: Grid, hours: Hours, most_steps: int) -> dict[str, Callable[[], rules.Rule]]:
    network, steps = rules.fit_scales(hours), min(most_steps, len(hours.errors) // 24)
    ball = dr.Wasserstein(0.02, order=2, relative=True, learn=("radius",))
    both = dr.LinearCRSO(0.05, 1.3, order=2, relative=True, learn=("radius", "gamma"))
    found: dict[str, Callable[[], rules.Rule]] = {
        "Constant reserves": partial(rules.constant, grid, hours),
        GAUSSIAN: partial(rules.gaussian, grid, hours, network),
        "Predict, then optimise": partial(rules.predict_then_optimise, grid, hours, network),
        PLAIN: partial(rules.without_layer, grid, hours, network, steps),
        BALL: partial(rules.through_layer, grid, hours, network, steps, ball),
    }
    return found | {CRSO: partial(rules.through_layer, grid, hours, network, steps, both)} if grid.limited else found


def _compare(grid: Grid, training: Hours, test: Hours, steps: int, seed: int) -> dict[str, Any]:
    """Each rule's cost in each test hour, and whether it fell short."""
    torch.manual_seed(seed)
    fixed, online = {}, {}
    for name, build in _list_rules(grid, training, steps).items():
        torch.manual_seed(seed)
        rule = build()
        with torch.no_grad():
            fixed[name] = torch.cat([rule(part) for part in test.features.split(512)])
        if grid.limited and name in ONLINE_STEPS:
            online[f"{name}, online"] = rules.follow_online(grid, rule, test, ONLINE_STEPS[name])
    return {
        name: {
            "costs": grid.cost(reserves, test.errors).round(decimals=4),
            "breaches": (grid.shortfall(reserves, test.errors) > 0).int(),
        }
        for name, reserves in (fixed | online).items()
    }


def _summarise(runs: list[dict[str, Any]], stride: int, seed: int) -> dict[str, dict[str, Any]]:
    """The intervals resample the runs, and whole weeks of the test."""
    found = {
        key: {name: np.array([run[name][key] for run in runs]) for name in runs[0]} for key in ("costs", "breaches")
    }
    random = np.random.default_rng(seed)
    hours = block_resamples(found["costs"][PLAIN].shape[1], max(1, WEEK // stride), random)
    picks = random.integers(len(runs), size=(len(hours), len(runs)))

    def estimate(values: np.ndarray) -> list[float]:
        return [values.mean(), *interval(values[picks[..., None], hours[:, None]].mean((1, 2)))]

    return {
        name: {
            "cost": estimate(costs),
            "over_no_layer": estimate(costs - found["costs"][PLAIN + ", online" * name.endswith("online")]),
            "breach_rate": estimate(found["breaches"][name]),
        }
        for name, costs in found["costs"].items()
    }


def _format_summary(title: str, summary: dict[str, dict[str, Any]]) -> str:
    forms = "{:.2f} ({:.2f} to {:.2f})", "{:+.2f} ({:+.2f} to {:+.2f})", "{:.1%} ({:.1%} to {:.1%})"
    rows = [
        [name, *(form.format(*each) for form, each in zip(forms, own.values(), strict=True))]
        for name, own in summary.items()
    ]
    return format_table([title, "Cost", "Over no layer", "Hours short"], rows)


def _draw(path: Path, summaries: dict[str, dict[str, Any]]) -> None:
    with drawing(path, 9, 3.4) as figure:
        panels = figure.subplots(1, len(summaries), sharex=True, sharey=True, squeeze=False)[0]
        for axes, (length, summary) in zip(panels, summaries.items(), strict=True):
            for name, own in summary.items():
                (rate, *rates), (cost, *costs) = 100 * np.array(own["breach_rate"]), own["cost"]
                spreads = np.abs(np.array([rates]).T - rate), np.abs(np.array([costs]).T - cost)
                fixed = name.removesuffix(", online")
                style = {"fmt": "o" if name == fixed else "^", "color": f"C{[*summary].index(fixed)}", "label": name}
                axes.errorbar(rate, cost, xerr=spreads[0], yerr=spreads[1], markersize=4, linewidth=0.7, **style)
            axes.axvline(100 * ALPHA, color="grey", linestyle=":")
            axes.set(title=f"Trained on a {length}", xlabel="Hours short, % (limit dotted)")
        panels[0].set(ylabel="Cost of an hour")
        panels[-1].legend(loc="center left", bbox_to_anchor=(1, 0.5))


def run(config: Config, folder: Path) -> float:
    (steps, limited_steps, repeats, stride) = read_counts(config, steps=0, limited_steps=0, repeats=1, stride=1)
    options = config["experiment"]
    frame = pd.read_csv(str(options["path"]))
    frame = frame.iloc[: len(frame) // 2] if options["develop"] else frame
    numeric = all(kind.kind in "iuf" for kind in frame.dtypes) and not frame.isna().any(axis=None)
    if len(frame) < 4 * WEEK or frame.shape[1] < ZONES or not numeric:
        raise dr.InputError(f"experiment.path needs only numbers: {4 * WEEK} rows or more, of {ZONES} farms or more.")
    half = len(frame) // 2 - LAGS
    hours, deviations = prepare(frame.to_numpy(float), half)
    journal = Journal(folder, {key: config[key] for key in ("seed", "experiment")})
    print(journal.status(), flush=True)

    # The trial has no limits, and is tested on every hour. A short history is taken from another season each time.
    cases = {"trial": (False, half, 1)} | {
        name: (True, min(half, LENGTHS[name]), stride) for name in options["lengths"]
    }
    work = [(name, repeat) for name in cases for repeat in range(repeats)]
    for name, repeat in tqdm(work, "Wind", disable=not config["progress"]):
        (limited, length, every), saved = cases[name], journal.units.get(f"{name} {repeat}", {})
        if (f"{BALL}, online" if limited else BALL) not in saved:  # older progress has only the fixed rules
            end = half - (half - length) * repeat // repeats
            parts = hours.take(slice(end - length, end)), hours.take(slice(half, None, every))
            most = limited_steps if limited else steps
            found = _compare(Grid(deviations, limited), *parts, most, config["seed"] + repeat)
            journal.add(f"{name} {repeat}", found | saved)

    runs = {name: [journal.units[f"{name} {repeat}"] for repeat in range(repeats)] for name in cases}
    summaries = {name: _summarise(runs[name], cases[name][2], config["seed"]) for name in cases}
    for name, summary in summaries.items():
        print(f"\n{_format_summary('Without limits' if name == 'trial' else f'With limits, from a {name}', summary)}")
    if options["lengths"]:
        _draw(folder / "wind.png", {name: summaries[name] for name in options["lengths"]})
    objective = summaries["trial"][BALL]["cost"][0]
    files.write_json(folder / "result.json", {"objective": objective, "summaries": summaries, "config": config})
    print(f"\nBrackets are 95% intervals. Wrote result.json{' and wind.png' * bool(options['lengths'])} to {folder}")
    return objective
