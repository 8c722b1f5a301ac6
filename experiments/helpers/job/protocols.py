"""What the main job learns from, and how it then compares: within a window, across a file, or across a simulation."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from tqdm import tqdm

import drlayers as dr
from drlayers.extend import number, whole_number

from ..baselines import build_minimum_variance
from ..building import BOTH_MATTER, Config, build_layer, build_market, build_tuner, load_defaults, tracks, wants_history
from ..promising.bounds import Windows
from ..trading import by_layer, equal_weights, spread_evenly, trade
from ..truth import Truth
from .bounding import calibrate_sets

LEAST_WINDOWS, MOST_WINDOWS, TESTED = 12, 120, 0.25
# A simulated portfolio is held for this many times its window. Rows cost nothing there, and solves do.
SIMULATED_HOLD = 5
# Digits past this would not show in a comparison.
TOLERANCE = 1e-5


def _loosen_tolerance(layer: dr.RobustPortfolio) -> dr.RobustPortfolio:
    rough = copy.copy(layer)
    rough.tolerance = max(layer.tolerance, TOLERANCE)
    return rough


def _read_budget(layer: dr.RobustPortfolio) -> float:
    return float(layer.constraints.arguments().get("budget", 0)) or 1.0


@dataclass
class WithinWindow:
    """Cross-validate within the latest window."""

    config: Config
    tuner: dr.Tuner
    layer: dr.RobustPortfolio
    rows: Tensor  # what tuning sees
    notes: list[str]

    def compare(self, untuned: dr.RobustPortfolio) -> dict[str, Any]:
        """The result's entries that compare the tuned layer with others."""
        equal = spread_evenly(_read_budget(self.layer), self.rows.shape[1], tracks(self.config))
        layers = {
            "tuned": self.layer,
            "equal_weights": dr.RobustDecision(
                dr.Empirical(), self.layer.loss, dr.Constraints(lower=equal, upper=equal)
            ),
            "sample_average": build_layer(self.config, dr.Empirical()),
        }
        return {"validation": {name: self.tuner.validation_loss(each, self.rows) for name, each in layers.items()}}

    def bound(self, latest: Tensor) -> dict[str, Any]:
        """Calibrated bounds on the next loss. One window cannot give any."""
        return {}


@dataclass
class AcrossFile(WithinWindow):
    """Learn on a file's earlier windows, and trade the rest."""

    returns: np.ndarray  # with the rows for the test

    def compare(self, untuned: dr.RobustPortfolio) -> dict[str, Any]:
        tracking = tracks(self.config)
        least = build_minimum_variance(untuned.constraints, -1 if tracking else None)
        layers = {"tuned": self.layer, "untuned": untuned, "minimum_variance": least}
        if all(map(torch.equal, self.layer.parameters(), untuned.parameters())):
            del layers["untuned"]
        strategies = {"equal_weights": equal_weights(_read_budget(self.layer), tracking)}
        for name, layer in (layers | {"sample_average": build_layer(self.config, dr.Empirical())}).items():
            rough = _loosen_tolerance(layer)
            rough.on_failure = "mask"  # an early window may have too few assets for the limits, and then holds cash
            strategies[name] = by_layer(rough, self.config["device"])
        judge, sizes = dr.RobustDecision(dr.Empirical(), untuned.loss), (self.tuner.window or 0, self.tuner.hold or 0)
        testing = tqdm(strategies.items(), "Testing", disable=not self.config["progress"])
        gains = {name: trade(self.returns, len(self.rows), *sizes, 0.0, each, tracking) for name, each in testing}
        losses = {
            name: judge.nominal_loss([1.0], each.returns[:, None], benchmark=None).item()
            for name, each in gains.items()
        }
        return {"validation": {"untuned": losses["tuned"]} | losses}

    def bound(self, latest: Tensor) -> dict[str, Any]:
        tested = latest.new_tensor(self.returns[len(self.rows) - len(latest) :])
        return calibrate_sets(self.config, self.rows, Windows.cut(tested, len(latest), self.tuner.hold or 0), latest)


@dataclass
class AcrossSimulation(WithinWindow):
    """Learn on a simulated history, and measure the true loss on fresh windows."""

    fresh: Tensor
    truth: Truth

    def learns_both(self) -> bool:
        return isinstance(self.layer.ambiguity, dr.LinearCRSO) and {*self.layer.ambiguity.learn} == {"radius", "gamma"}

    def _rivals(self, untuned: dr.RobustPortfolio) -> dict[str, tuple[dr.RobustPortfolio, dr.Tuner]]:
        """The same layer for a plain grid, and each of its two constraints alone for the same tuner."""
        own: Any = untuned.ambiguity
        ball = dr.Wasserstein(own.radius.item(), own.order, own.norm, relative=own.relative, learn=("radius",))
        moment = dr.Moment(own.gamma.item(), 0.01, learn=("gamma", "mean_radius"))
        alone = replace(self.tuner, grid={})
        rivals = {"ball": (build_layer(self.config, ball), alone), "moment": (build_layer(self.config, moment), alone)}
        if self.tuner.method != "grid":
            rivals["grid"] = copy.deepcopy(untuned), replace(self.tuner, method="grid", caution=0)
        return rivals

    def compare(self, untuned: dr.RobustPortfolio) -> dict[str, Any]:
        layers = {"untuned": untuned, "tuned": self.layer, "sample_average": build_layer(self.config, dr.Empirical())}
        solves, rivals = {}, self._rivals(untuned) if self.learns_both() else {}
        for name in tqdm(rivals, "Tuning the rivals", disable=not (rivals and self.config["progress"])):
            layers[name], tuner = rivals[name]
            solves[name] = tuner.tune(layers[name], self.rows).solves
        weights = {name: _loosen_tolerance(layer)(self.fresh) for name, layer in layers.items()}
        weights["equal_weights"] = torch.full_like(self.fresh[:1, 0], _read_budget(self.layer) / self.fresh.shape[2])
        losses = {name: float(self.truth.losses(each).mean()) for name, each in weights.items()}
        regrets = {name: loss - self.truth.least for name, loss in losses.items()}
        return {"validation": losses, "regret": regrets, "solves": solves}

    def bound(self, latest: Tensor) -> dict[str, Any]:
        """For as many periods as a window has, and on as many windows as tuning saw."""
        window, random = len(latest), np.random.default_rng([self.config["seed"], 2])
        counts = (len(self.rows) - window) // (self.tuner.hold or 1) + 1, len(self.fresh)
        history, future = (self.truth.market.sample(count * window, random).to(latest) for count in counts)
        return calibrate_sets(self.config, history, Windows(self.fresh, future.view_as(self.fresh)), latest)


def choose_protocol(config: Config, frame: pd.DataFrame, window: pd.DataFrame) -> WithinWindow:
    """`frame` has every row of the window's assets."""
    tuner, layer, options = build_tuner(config), build_layer(config), config["experiment"]
    latest = torch.tensor(window.to_numpy(), device=config["device"])
    if wants_history(config):
        hold = None if options.get("hold") is None else whole_number("experiment.hold", options["hold"], 1)
        seconds = number("experiment.seconds", options.get("seconds", 100), 0, ends=False)
        across = replace(tuner, window=len(window), hold=hold, seconds=seconds)
        if config["data"]["name"] == "market":
            return _prepare_simulation(config, across, layer, latest)
        if protocol := _prepare_file(config, across, layer, frame):
            return protocol
    return WithinWindow(config, replace(tuner, split=tuner.split_for(window)), layer, latest, [])


def _prepare_simulation(config: Config, tuner: dr.Tuner, layer: dr.RobustPortfolio, latest: Tensor) -> AcrossSimulation:
    market, random, options = build_market(config), np.random.default_rng([config["seed"], 1]), config["experiment"]
    count = whole_number("experiment.windows", options.get("windows", 100), 1)
    fresh = whole_number("experiment.fresh", options.get("fresh", 150), 1)
    hold = tuner.hold or SIMULATED_HOLD * len(latest)
    rows = torch.cat([market.sample(count * hold, random).to(latest), latest])
    windows = market.sample(fresh * len(latest), random).view(fresh, *latest.shape).to(latest)
    notes = [f"Learning across {count} earlier windows, with each portfolio held for {hold} periods."]
    if market.rho == BOTH_MATTER:
        notes.append("At that correlation both the radius and γ matter. At 0.7 a Wasserstein ball alone does as well.")
    truth = Truth(config, market, random)
    return AcrossSimulation(config, replace(tuner, hold=hold), layer, rows, notes, windows, truth)


def _prepare_file(config: Config, tuner: dr.Tuner, own: dr.RobustPortfolio, frame: pd.DataFrame) -> AcrossFile | None:
    """None if the file has too few windows."""
    if any(isinstance(limit, list) for limit in config["constraints"].values()):  # these need every asset
        frame = frame.iloc[len(frame) - frame.notna().all(axis=1).to_numpy()[::-1].cumprod().sum() :]
    window, returns, recommended = tuner.window or 0, frame.to_numpy(), dr.RobustPortfolio.default()
    hold = tuner.hold or max(1, window // 8, math.ceil((len(returns) - window) / MOST_WINDOWS))
    if (count := (len(returns) - window) // hold) < LEAST_WINDOWS:
        return None
    tested = math.ceil(TESTED * count) * hold
    notes = [
        f"Learning across the first {len(returns) - tested:,} {frame.attrs['period']}s, with each portfolio held for "
        f"{hold}. The last {tested:,} are kept for a test."
    ]
    ambiguity = own.ambiguity
    if config["ambiguity"]["name"] == "LinearCRSO" and config["ambiguity"] == load_defaults(config, "ambiguity"):
        ambiguity = recommended.ambiguity
        notes.append("The ambiguity options have their defaults, so the start is the recommended layer's.")
    layer = build_layer(
        config, ambiguity, estimator=dr.Estimator() if tuner.method == "grid" else recommended.estimator
    )
    rows = torch.tensor(returns[:-tested], device=config["device"])
    return AcrossFile(config, replace(tuner, hold=hold), layer, rows, notes, returns)
