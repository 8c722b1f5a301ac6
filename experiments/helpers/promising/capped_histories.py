"""Promised against realised CVaR. Each rule is calibrated on a history's first half, and trades the second."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import SubFigure
from torch import Tensor
from tqdm import tqdm

import drlayers as dr
from drlayers.extend import number

from ..building import Config, read_counts
from ..intervals import block_resamples, split_cvar
from ..reports.journal import Journal
from ..reports.plots import make_legible
from ..reports.text import escape_controls, format_table
from .bounds import Windows
from .caps import Rule, calibrate_margins, list_rules, walk, walk_online

RULES = {
    "ball": "The ball",
    "average": "Sample average, with a margin",
    "equal": "Equal weights at a target volatility",
    "minimum_variance": "Minimum variance at a target volatility",
}
MODES = ("uncalibrated", "offline", "online")
BLOCK = 13  # periods, in the resamples for the standard errors


@torch.no_grad()
def _trade(config: Config, rule: Rule, returns: Tensor, caps: Tensor) -> dict[str, Tensor]:
    (window, hold), options, half = read_counts(config, window=2, hold=1), config["experiment"], len(returns) // 2
    first, confidence, seed = returns[(half - window) % hold : half], options["confidence"], config["seed"]
    if rule.layer:
        layers = map(rule.layer, caps.tolist())
        reports = (
            dr.calibrate(each, first, window=window, hold=hold, confidence=confidence, seed=seed) for each in layers
        )
        cautions = caps.new_tensor([each.radius for each in reports])
    else:
        cautions = calibrate_margins(rule, Windows.cut(first, window, hold), caps, options["alpha"], confidence, seed)
    second = Windows.cut(returns[half - window :], window, hold)
    return {
        "cautions": cautions,
        "uncalibrated": walk(rule, second, caps, torch.full_like(caps, rule.start)),
        "offline": walk(rule, second, caps, cautions),
        "online": walk_online(rule, second, caps, cautions, options["alpha"]),
    }


def _compare(units: dict[str, Any], caps: np.ndarray, alpha: float, random: np.random.Generator) -> dict[str, Any]:
    """Each figure under each cap, (C, 1 + R): as it came, and then in the same resamples for every rule."""
    count = len(units["ball"]["online"][0])
    rows, found = np.vstack([np.arange(count), block_resamples(count, BLOCK, random)]), {}
    for name, unit in units.items():
        losses = {mode: np.array(unit[mode])[:, rows] for mode in MODES}
        found[name] = {mode: split_cvar(each, alpha).mean(-1) / caps[:, None] for mode, each in losses.items()}
        found[name]["return"] = -losses["online"].mean(-1) / found[name]["online"]  # as if scaled to meet the cap
    return {name: each | {"over_ball": each["return"] - found["ball"]["return"]} for name, each in found.items()}


def measure(config: Config, journal: Journal) -> dict[str, Any]:
    options, histories, compared = config["experiment"], [], []
    alpha = number("experiment.alpha", options["alpha"], 0, 1, ends=False)
    if any({"path", "cap"} - {*each} for each in options["files"]):
        raise dr.InputError("Give the histories, as in 'experiment.files=[{path: a.csv, cap: 0.02}]'.")
    for place, given in enumerate(options["files"]):
        returns, name = dr.read_returns(str(given["path"])).to_numpy(), str(given.get("name", Path(given["path"]).stem))
        if np.isnan(returns).any():
            raise dr.InputError(f"{given['path']} has gaps, but this experiment needs every asset in every period.")
        caps = number("cap", given["cap"], 0, ends=False) * np.array(options["multiples"], dtype=float)
        digest, units = hashlib.sha256(returns.round(12).tobytes() + caps.tobytes()).hexdigest()[:16], {}
        rules = list_rules(returns.shape[1], alpha)
        for rule in tqdm(rules, escape_controls(name), disable=not config["progress"]):
            if (key := f"{digest} {rule}") not in journal.units:
                journal.add(key, _trade(config, rules[rule], torch.tensor(returns), torch.tensor(caps)))
            units[rule] = journal.units[key]
        compared.append(_compare(units, caps, alpha, np.random.default_rng([config["seed"], place])))
        ratios = {rule: {mode: each[mode][:, 0] for mode in MODES} for rule, each in compared[-1].items()}
        cautions = {rule: each["cautions"] for rule, each in units.items()}
        histories.append({"name": name, "caps": caps, "ratios": ratios, "cautions": cautions})

    def pool(rule: str, key: str) -> list[float]:
        means = np.mean([each[rule][key] for each in compared], (0, 1))
        return [means[0], means[1:].std()]

    pooled = {rule: {key: pool(rule, key) for key in each} for rule, each in (compared[0] if compared else {}).items()}
    return {"histories": histories, "pooled": pooled} if histories else {}


def describe(found: dict[str, Any]) -> str:
    rows = [
        [
            RULES[rule],
            *("{:.2f} ({:.2f})".format(*each[mode]) for mode in MODES),
            f"{1e4 * each['return'][0]:.1f}",
            "{:+.1f} ({:.1f})".format(*1e4 * np.array(each["over_ball"])),
        ]
        for rule, each in found["pooled"].items()
    ]
    header = ["Realised CVaR over the cap", *map(str.capitalize, MODES), "Online return, bp", "Less the ball's"]
    return format_table(header, rows)


def draw(figure: SubFigure, found: dict[str, Any]) -> None:
    histories, panels = found["histories"], figure.subplots(1, len(MODES), sharex=True, sharey=True)
    names, font = make_legible([escape_controls(each["name"]) for each in histories])
    for axes, mode in zip(panels, MODES, strict=True):
        for place, (name, history) in enumerate(zip(names, histories, strict=True)):
            caps = 100 * history["caps"]
            for rule, ratios in history["ratios"].items():
                style = (
                    {"marker": "o", "label": name} if rule == "ball" else {"marker": "x", "linestyle": "", "alpha": 0.4}
                )
                axes.plot(caps, caps * ratios[mode], color=f"C{place}", markersize=4, linewidth=0.8, **style)
        axes.axline((0, 0), slope=1, color="grey", linestyle=":")
        axes.set(title=mode.capitalize(), xlabel="Promised CVaR, %")
    panels[0].set(ylabel="Realised CVaR, %")
    panels[-1].legend(title="The ball (×: simple rules)", prop=font, loc="center left", bbox_to_anchor=(1, 0.5))
