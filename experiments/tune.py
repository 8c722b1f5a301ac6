"""The main job: tune a layer on the returns, and explain the portfolio that it gives for the latest window."""

import copy
import math
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from hydra.core.hydra_config import HydraConfig
from torch import Tensor

import drlayers as dr
from drlayers import Tuner

from .helpers.across import Across
from .helpers.building import Config, layer_of, parameters_of, returns_of, tuner_of, window_of
from .helpers.reports import files
from .helpers.reports.plots import drawing
from .helpers.reports.summary import summary
from .helpers.reports.text import label, listing, printable


def _whole_rows(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.drop(frame.index[frame.attrs.get("ragged", [])])


def latest_window(frame: pd.DataFrame, length: int | None, chosen: bool = False) -> tuple[pd.DataFrame, list[str]]:
    """The last rows, with only the assets that have a return in each, and the names of the others.

    With `chosen` the user named the assets, so one alone is no mistake.
    """
    frame = _whole_rows(frame)
    window = frame if length is None else frame.iloc[-length:]
    whole, names = window.notna().all(), list(frame.columns)
    least = max(math.ceil(len(names) / 2), 1 if chosen and len(names) == 1 else 2)
    if len(names) < least:
        raise dr.InputError(
            f"There is only one asset, {names[0]}, so there is nothing to choose. Set data.path to a folder or a "
            f"pattern of such files, or confirm it with data.assets=[{names[0]}]."
        )
    if whole.sum() < least:
        raise dr.InputError(
            f"Only {whole.sum()} of {len(names)} assets have a return in each of the last {len(window)} periods. "
            f"{listing(list(window.columns[~whole]))} do not. {_cure(frame, whole, least)}"
        )
    return window.loc[:, whole], list(window.columns[~whole])


def _cure(frame: pd.DataFrame, whole: pd.Series, least: int) -> str:
    recent = np.sort(frame.notna().to_numpy()[::-1].cumprod(0).sum(0))[-least]  # the periods that enough assets share
    cures = [f"data.window={recent} for a shorter window"] if recent >= 10 else []
    if any("To join the calendars" in note for note in frame.attrs["notes"]):
        cures.insert(0, "data.gaps=merge to join the calendars")
    if whole.any():
        cures.append(f"data.assets=[{listing(list(frame.columns[whole])).replace(', ', ',')}] to go on with these")
    return f"Set {', or '.join(cures)}." if cures else "Fill the gaps, or delete their rows."


def _binding(layer: dr.RobustPortfolio, returns: Tensor, solution: dr.Solution, names: list[str]) -> dict[str, Any]:
    """An ambiguity set's argument binds if loosening it a little raises the worst case."""
    scale, binding = 1e-6 * max(abs(float(solution.value)), float(returns.std())), {}
    least_steps = {
        "radius": 1e-3 * float(returns.std()),
        "gamma": 0,
        "mean_radius": 1e-3,
        "rank_radius": 1 / len(returns),
    }
    for name, value in layer.ambiguity.arguments().items():
        if name in least_steps:
            looser: dict[str, Any] = {name: 1.05 * value + least_steps[name]}
            warm_start = solution if solution.backend == "torch" else None
            binding[name] = bool(layer.solve(returns, warm_start=warm_start, **looser).value - solution.value > scale)
    limits: dict[str, Any] = {}
    for name in ("lower", "upper"):
        if name in solution.multipliers:
            bound = getattr(layer.constraints, name)
            at_bound = (solution.decision - (0 if bound is None else bound)).abs() < 1e-5
            limits[name] = [asset for asset, there in zip(names, at_bound.tolist(), strict=True) if there]
    if "gross" in solution.multipliers:
        limits["gross"] = bool(solution.decision.abs().sum() > layer.constraints.gross - 1e-5)
    return binding | limits


def _validation(config: Config, layer: dr.RobustPortfolio, tuner: Tuner, returns: Tensor) -> dict[str, float]:
    equal = (float(layer.constraints.arguments().get("budget", 0)) or 1.0) / returns.shape[1]
    layers = {
        "tuned": layer,
        "equal_weights": dr.RobustDecision(dr.Empirical(), layer.loss, dr.Constraints(lower=equal, upper=equal)),
        "sample_average": layer_of(config, dr.Empirical()),
    }
    return {name: tuner.validation_loss(each, returns) for name, each in layers.items()}


def _expected_time(layer: dr.RobustPortfolio, returns: Tensor, tuner: Tuner, across: Across | None) -> str:
    """From one solve as tuning makes it. An exact one takes about twice as long."""
    pilot, began = copy.copy(layer), time.monotonic()
    pilot.smoothing, pilot.tolerance, pilot.on_failure = 1e-3, 1e-3, "mask"
    with torch.no_grad():
        native = pilot.solve(returns).native
    each = max(0.0, time.monotonic() - began - 0.25 * native)  # less the recording of a new shape
    settings = 28 if tuner.method == "grid" else tuner.starts + tuner.steps
    if across:
        seconds = min(across.seconds, each * settings * len(across.seen) / across.hold) + each * (3 * across.unseen + 8)
    else:
        seconds = each * (0.6 * tuner.folds * (settings + 3) + 8)
    return f"This should take {f'about {seconds / 60:.0f} minutes' if seconds >= 90 else 'a minute or less'}."


def _starting_points(layer: dr.RobustPortfolio, tuner: Tuner, given: set[str]) -> list[str]:
    """A note for each value on the command line that tuning will replace."""
    role = (
        "is only one of the tuner's starting points"
        if tuner.method == "gradient"
        else "is replaced by the grid, and is not a start"
    )
    return [
        f"{group}.{name} is learned, so the value given {role}. To fix it, leave it out of {group}.learn."
        for group in ("ambiguity", "loss", "constraints")
        for name in getattr(layer, group).learn
        if f"{group}.{name}" in given
    ]


def _plot(path: Path, history: dr.History | None, weights: dict[str, float]) -> None:
    curves = {} if history is None else {"validation loss": history.losses, **history.parameters}
    curves = {
        name: values.cpu() for name, values in curves.items() if values.ndim == 1 and name not in dr.Estimator.domains
    }
    held = dict(sorted(weights.items(), key=lambda pair: -abs(pair[1]))[:20])
    with drawing(path, 3.2 * (len(curves) + 1), 3.2) as figure:
        *panels, bars = figure.subplots(1, len(curves) + 1, squeeze=False)[0]
        for axes, (name, values) in zip(panels, curves.items(), strict=True):
            assert history is not None
            axes.plot(values, ".-")
            axes.plot(history.best, values[history.best], "o", color="C3", label="kept")
            axes.set(title=name, xlabel="candidate", yscale="log" if name.endswith("radius") else "linear")
            axes.locator_params("x", integer=True)
            axes.legend()
        bars.barh(range(len(held)), list(held.values()), tick_label=[printable(name)[:30] for name in held])
        bars.set(title="weights")
        bars.invert_yaxis()


def run(config: Config, folder: Path) -> float:
    layer, tuner, length = layer_of(config), tuner_of(config), window_of(config)
    frame = returns_of(config)
    window, left_out = latest_window(
        frame, length, config["data"]["name"] == "market" or bool(config["data"]["assets"])
    )
    names, dated, notes = list(window.columns), isinstance(window.index, pd.DatetimeIndex), list(frame.attrs["notes"])
    span = f", {label(window.index[0])} to {label(window.index[-1])}" if dated else ""
    which = f"the last {len(window):,} of {len(frame):,}" if len(window) < len(frame) else f"all {len(frame):,}"
    notes.append(f"Using {which} {frame.attrs['period']}s{span}, and {len(names)} assets.")
    if left_out:
        notes.append(f"Left out, for lack of a return in every one of them: {listing(left_out, len(left_out))}.")
    given = {override.lstrip("+").partition("=")[0] for override in HydraConfig.get().overrides.task}
    notes += _starting_points(layer, tuner, given)
    learns, returns = (
        any(part.learn for part in layer.components()),
        torch.tensor(window.to_numpy(), device=config["device"]),
    )
    across = Across.of(config, _whole_rows(frame)[names], len(window), tuner) if learns else None
    if across:
        layer = across.layer(config, given)
        notes.append(
            f"Learning across the first {len(across.seen):,} {frame.attrs['period']}s, with each portfolio held for "
            f"{across.hold}. The last {across.unseen * across.hold:,} are kept for a test."
        )
    print("\n".join(map(printable, notes)), flush=True)

    history, untuned = None, copy.deepcopy(layer)
    tuner = across.tuner(tuner) if across else replace(tuner, split=tuner.split_for(window))
    if learns:
        print(_expected_time(layer, returns, tuner, across), flush=True)
        history = tuner.tune(layer, returns.new_tensor(across.seen) if across else returns, progress=config["progress"])
    with torch.no_grad():
        solution = layer.solve(returns)
        nominal = layer.nominal_loss(solution.decision, returns)
        validation = across.losses(config, layer, untuned) if across else _validation(config, layer, tuner, returns)
        result = {
            "objective": validation["tuned"],
            "weights": dict(zip(names, solution.decision.tolist(), strict=True)),
            "parameters": parameters_of(layer),
            "relative_radius": getattr(layer.ambiguity, "relative", False),
            "backend": solution.backend,
            "period": frame.attrs["period"],
            "mean_return": float(returns.mean(0) @ solution.decision),
            "nominal_loss": float(nominal),
            "worst_case_loss": float(solution.value),
            "binding": _binding(layer, returns, solution, names),
            "validation": validation,
            "left_out": left_out,
            "notes": notes,
            "warnings": frame.attrs.get("warnings", []),
            "history": history and vars(history),
            "config": config,
        }
    _plot(folder / "descent.png", history, result["weights"])
    files.write_csv(folder / "weights.csv", ["asset", "weight"], result["weights"].items())
    files.write_json(folder / "result.json", result)
    print(f"\n{summary(result, 'history' if across else tuner.split)}")
    print(f"\nWrote result.json, weights.csv and descent.png to {folder}")
    return validation["tuned"]
