"""The main job where a file holds many windows: learn on the earlier ones, and compare on the rest."""

import copy
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

import drlayers as dr
from drlayers.extend import choice, number, whole_number

from .baselines import minimum_variance
from .building import Config, layer_of
from .trading import by_layer, equal_weights, trade

LEAST_WINDOWS, MOST_WINDOWS, UNSEEN = 12, 120, 0.25
# Digits past this would not show in a comparison.
TOLERANCE = 1e-5


class Across(NamedTuple):
    returns: np.ndarray
    window: int
    hold: int
    unseen: int  # how many of the latest windows are kept from tuning
    seconds: float

    @staticmethod
    def of(config: Config, frame: pd.DataFrame, window: int, tuner: dr.Tuner) -> "Across | None":
        """None unless the file has enough, and the config leaves the choice to us."""
        options = config["experiment"]
        wanted = choice("experiment.across", options.get("across", "history"), ("history", "window")) == "history"
        if any(isinstance(limit, list) for limit in config["constraints"].values()):  # these need every asset
            frame = frame.iloc[len(frame) - frame.notna().all(axis=1).to_numpy()[::-1].cumprod().sum() :]
        rows = len(frame) - window
        hold = options.get("hold") or max(1, window // 8, math.ceil(rows / MOST_WINDOWS))
        count = rows // whole_number("experiment.hold", hold, 1)
        if not wanted or config["data"]["name"] != "file" or tuner.split != "auto" or count < LEAST_WINDOWS:
            return None
        seconds = number("experiment.seconds", options.get("seconds", 100), 0, ends=False)
        return Across(frame.to_numpy(), window, hold, math.ceil(UNSEEN * count), seconds)

    @property
    def seen(self) -> np.ndarray:
        return self.returns[: -self.unseen * self.hold]

    def layer(self, config: Config, given: set[str]) -> dr.RobustPortfolio:
        """The recommended layer, but for what the config changes. `given` are the options on the command line."""
        default, own = dr.RobustPortfolio.default(), layer_of(config).ambiguity
        as_shipped = {
            "name": "LinearCRSO",
            "radius": 0.01,
            "gamma": 1.2,
            "order": 1,
            "norm": 2,
            "learn": ["radius", "gamma"],
        }
        plain = config["ambiguity"] == as_shipped and not {"ambiguity.radius", "ambiguity.gamma"} & given
        estimator = dr.Estimator() if config["tuner"]["method"] == "grid" else default.estimator
        return layer_of(config, default.ambiguity if plain else own, estimator=estimator)

    def tuner(self, tuner: dr.Tuner) -> dr.Tuner:
        return replace(tuner, window=self.window, hold=self.hold, seconds=self.seconds)

    def losses(self, config: Config, tuned: dr.RobustPortfolio, untuned: dr.RobustPortfolio) -> dict[str, float]:
        """On the unseen windows, without costs."""
        layers = {"tuned": tuned, "untuned": untuned, "minimum_variance": minimum_variance(tuned.constraints)}
        if all(map(torch.equal, tuned.parameters(), untuned.parameters())):
            del layers["untuned"]
        strategies = {"equal_weights": equal_weights(float(tuned.constraints.arguments().get("budget", 0)) or 1.0)}
        for name, layer in (layers | {"sample_average": layer_of(config, dr.Empirical())}).items():
            rough = copy.copy(layer)  # an early window may have too few assets for the limits, and then holds cash
            rough.tolerance, rough.on_failure = max(layer.tolerance, TOLERANCE), "mask"
            strategies[name] = by_layer(rough, config["device"])
        gains = {
            name: trade(self.returns, len(self.seen), self.window, self.hold, 0.0, each).returns
            for name, each in strategies.items()
        }
        judge = dr.RobustDecision(dr.Empirical(), untuned.loss)
        losses = {name: judge.nominal_loss([1.0], each[:, None]).item() for name, each in gains.items()}
        return {"untuned": losses["tuned"]} | losses
