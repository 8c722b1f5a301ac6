"""The main job: tune a layer on the returns, and explain the portfolio that it gives for the latest window."""

import copy
from pathlib import Path

import torch

import drlayers as dr

from .helpers.building import (
    Config,
    build_layer,
    build_tuner,
    learns,
    list_parameters,
    load_defaults,
    load_returns,
    order_limits,
    read_window,
    tracks,
)
from .helpers.job.binding import find_binding
from .helpers.job.bounding import read_confidence
from .helpers.job.latest import cut_latest_window, describe, keep_whole_rows
from .helpers.job.picture import draw_job
from .helpers.job.protocols import choose_protocol
from .helpers.job.summary import summarise
from .helpers.reports import files
from .helpers.reports.text import escape_controls


def _note_starting_points(config: Config, layer: dr.RobustPortfolio) -> list[str]:
    """A note for each value that the user changed and tuning will replace."""
    grid = config["tuner"]["method"] == "grid"
    role = "is replaced by the grid, and is not a start" if grid else "is only one of the tuner's starting points"
    return [
        f"{group}.{name} is learned, so the value given {role}. To fix it, leave it out of {group}.learn."
        for group in ("ambiguity", "loss", "constraints")
        for name in getattr(layer, group).learn
        if config[group].get(name) != load_defaults(config, group).get(name)
    ]


def run(config: Config, folder: Path) -> float:
    build_layer(config), build_tuner(config), read_confidence(config)  # a mistake in these shows before a long read
    length, chosen = read_window(config), config["data"]["name"] == "market" or bool(config["data"]["assets"])
    frame = load_returns(config)
    window, left_out = cut_latest_window(frame, length, chosen)
    names, returns = list(window.columns), torch.tensor(window.to_numpy(), device=config["device"])
    config = order_limits(config, frame, names)
    protocol = choose_protocol(config, keep_whole_rows(frame)[names], window)
    layer, untuned, history = protocol.layer, copy.deepcopy(protocol.layer), None
    notes = [*frame.attrs["notes"], *describe(frame, window, left_out, tracks(config)), *protocol.notes]
    notes += _note_starting_points(config, layer)
    print("\n".join(map(escape_controls, notes)), flush=True)
    if learns(config):
        history = protocol.tuner.tune(layer, protocol.rows, progress=config["progress"])
    with torch.no_grad():
        solution, comparison = layer.solve(returns), protocol.compare(untuned)
        result = {
            "objective": comparison["validation"]["tuned"],
            "weights": dict(zip(names[: len(names) - tracks(config)], solution.decision.tolist(), strict=False)),
            "parameters": list_parameters(layer),
            "start": list_parameters(untuned),
            "learned": [name for part in layer.components() for name in part.learn],
            "relative_radius": getattr(layer.ambiguity, "relative", False),
            "backend": solution.backend,
            "period": frame.attrs["period"],
            "mean_return": float(returns.mean(0) @ solution.decision),
            "nominal_loss": float(layer.nominal_loss(solution.decision, returns)),
            "worst_case_loss": float(solution.value),
            "binding": find_binding(layer, returns, solution, names, tracks(config)),
            **comparison,
            "bounds": protocol.bound(returns),
            "left_out": left_out,
            "notes": notes,
            "warnings": frame.attrs.get("warnings", []),
            "history": history and vars(history),
            "config": config,
        }
    draw_job(folder / "descent.png", protocol, history, result["weights"])
    files.write_csv(folder / "weights.csv", ["asset", "weight"], result["weights"].items())
    files.write_json(folder / "result.json", result)
    print(f"\n{summarise(result, protocol)}\n\nWrote result.json, weights.csv and descent.png to {folder}")
    return result["objective"]
