"""The main job's picture: what tuning did, beside the weights."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

import drlayers as dr

from ..reports.plots import drawing, make_legible
from ..reports.text import escape_controls
from ..surface import compute_surface
from .protocols import AcrossSimulation, WithinWindow

RADII, GAMMAS, WINDOWS = 26, 13, 16  # of the surface
REGIONS = {(True, False): "only the radius binds", (True, True): "both bind", (False, True): "only the bound binds"}


def _draw_surface(axes: Axes, protocol: AcrossSimulation, history: dr.History) -> None:
    paths = history.paths or (history.parameters,)

    def around(name: str, low: float, count: int) -> np.ndarray:
        visited = torch.cat([path[name] for path in paths]) - low
        return np.geomspace(visited.min().item() / 2, 2 * visited.max().item(), count)

    radii, excesses = around("radius", 0, RADII), around("gamma", 1, GAMMAS)
    windows = protocol.fresh[:WINDOWS]
    decisions, binds = compute_surface(
        protocol.layer, windows, windows.new_tensor(radii), windows.new_tensor(1 + excesses)
    )
    regret = protocol.truth.losses(decisions).mean(2).T - protocol.truth.least
    logs = np.log(regret.clip(1e-3 * regret.max() + 1e-12))
    levels = np.linspace(logs.min() - 0.01, logs.max() + 0.01, 17)
    filled = axes.contourf(radii, excesses, logs, levels, cmap="YlGnBu_r")
    bar = axes.figure.colorbar(filled, label=f"true regret on {len(windows)} fresh windows")
    bar.set_ticks(levels[::4].tolist(), labels=[f"{level:.2g}" for level in np.exp(levels[::4])])
    shares = binds.double().mean(2).permute(2, 1, 0).cpu().numpy()
    for share in shares:
        axes.contour(radii, excesses, share, [0.5], colors="black", linestyles="dashed", linewidths=0.8)
    outline: dict[str, Any] = {"path_effects": [withStroke(linewidth=2.5, foreground="white")]}
    for (radius, bound), name in REGIONS.items():
        rows, columns = (((shares[0] > 0.5) == radius) & ((shares[1] > 0.5) == bound)).nonzero()
        if len(rows):
            row = rows[len(rows) // 2]
            column = np.median(columns[rows == row]).astype(int)
            axes.text(radii[column], excesses[row], name, ha="center", **outline)
    _draw_paths(axes, history)
    axes.set(
        xscale="log", yscale="log", xlabel="R0", ylabel="γ − 1", title="The descent" if history.paths else "The grid"
    )
    axes.legend(loc="lower right", frameon=True)


def _draw_paths(axes: Axes, history: dr.History) -> None:
    def draw(points: dict[str, Any], style: str, index: Any = slice(None), **options: Any) -> None:
        axes.plot(points["radius"][index].cpu(), points["gamma"][index].cpu() - 1, style, **options)

    for place, path in reversed(list(enumerate(history.paths))):
        colour, label = ("C3", "the path that won") if place == 0 else ("C1", "other starts" if place == 1 else None)
        draw(path, ".-", color=colour, markersize=3, linewidth=1, label=label)
        draw(path, "o", 0, color=colour, markersize=5)
    if history.paths:
        draw(history.parameters, "s", 0, color="white", markeredgecolor="black", label="start")
    else:
        draw(history.parameters, ".", color="C1", label="tried")
    draw(history.parameters, "*", history.best, color="white", markeredgecolor="black", markersize=13, label="result")


def _list_curves(history: dr.History) -> dict[str, torch.Tensor]:
    shown = {key: each for key, each in history.parameters.items() if key not in dr.Estimator.domains}
    return {key: each.cpu() for key, each in ({"tuning loss": history.losses} | shown).items() if each.ndim == 1}


def draw_job(path: Path, protocol: WithinWindow, history: dr.History | None, weights: dict[str, float]) -> None:
    surface = isinstance(protocol, AcrossSimulation) and protocol.learns_both()
    curves = {} if history is None or surface else _list_curves(history)
    widths = [7.0] * surface + [3.2] * (len(curves) + 1)
    held = dict(sorted(weights.items(), key=lambda pair: -abs(pair[1]))[:20])
    with drawing(path, sum(widths), 4.8 if surface else 3.2) as figure:
        *panels, bars = figure.subplots(1, len(widths), squeeze=False, width_ratios=widths)[0]
        if history is not None and surface:
            assert isinstance(protocol, AcrossSimulation)
            _draw_surface(panels.pop(), protocol, history)
        for axes, (name, values) in zip(panels, curves.items(), strict=True):
            assert history is not None
            axes.plot(values, ".-")
            axes.plot(history.best, values[history.best], "o", color="C3", label="kept")
            axes.set(title=name, xlabel="candidate", yscale="log" if name.endswith("radius") else "linear")
            axes.locator_params("x", integer=True)
            axes.legend()
        labels, font = make_legible([escape_controls(name)[:30] for name in held])
        bars.barh(range(len(held)), list(held.values()))
        bars.set_yticks(range(len(held)), labels, **font)
        bars.set(title="Weights")
        bars.invert_yaxis()
