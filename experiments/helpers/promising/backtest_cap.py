"""A backtest's cap on the CVaR, and the radius that is to keep it."""

from typing import Any

import numpy as np
import torch

import drlayers as dr
from drlayers.extend import choice, number

from ..building import Config, build_layer, load_defaults, tracks
from ..reports.journal import Journal
from .caps import allow_cash

SIMULATED_HISTORY = 400  # periods before the first trade, to calibrate on
_OPTIONS = {"cap_alpha": 0.1, "calibrate": None, "confidence": 0.9, "step": 0.01}


def prepare_cap(config: Config) -> tuple[Config, list[str]]:
    """The checked config, and notes for the user."""
    options = _OPTIONS | config["experiment"]
    if options.get("cap") is None:
        if changed := [name for name, default in _OPTIONS.items() if options[name] != default]:
            raise dr.InputError(f"experiment.{changed[0]} needs a cap on the CVaR, as in experiment.cap=0.02.")
        return config, []
    cap = number("experiment.cap", options["cap"], 0, ends=False)
    alpha = number("experiment.cap_alpha", options["cap_alpha"], 0, 1, ends=False)
    if tracks(config):
        raise dr.InputError("experiment.cap keeps cash, so it does not go with loss.benchmark.")
    if options["calibrate"] is not None:
        choice("experiment.calibrate", options["calibrate"], ("history", "online"))
        if not config["ambiguity"].get("radius"):
            raise dr.InputError(
                "experiment.calibrate needs a set with a radius above zero, as in ambiguity=wasserstein."
            )
    notes = [f"The mean loss in the worst {100 * alpha:g}% of periods is capped at {100 * cap:g}%. The rest is cash."]
    if config["loss"]["name"] == "MeanCVaR" and config["loss"] == load_defaults(config, "loss"):
        config = config | {"loss": config["loss"] | {"c": 0}}
        notes.append("The default loss would hold only cash, so the portfolios seek the most mean return: loss.c=0.")
    return config | {"experiment": options}, notes


def impose_cap(config: Config, size: int) -> Config:
    """For a portfolio of this many assets."""
    options, limits = config["experiment"], config["constraints"]
    if options.get("cap") is None:
        return config
    return config | {"constraints": limits | allow_cash(size, options["cap"], options["cap_alpha"], limits["budget"])}


class CalibratedRadius:
    """Found once on the periods before the first trade, or following each period's loss."""

    def __init__(self, config: Config, earlier: np.ndarray, window: int, journal: Journal) -> None:
        options, self.online = config["experiment"], None
        if options["calibrate"] == "online":
            start = config["ambiguity"]["radius"]
            self.online = dr.OnlineRadius(options["cap"], options["cap_alpha"], start, options["step"])
            return
        if "calibration" not in journal.units:
            layer, history = build_layer(impose_cap(config, earlier.shape[1])), torch.tensor(earlier)
            sizes = {"window": window, "hold": options["hold"], "confidence": options["confidence"]}
            try:
                report = dr.calibrate(layer, history.to(config["device"]), seed=config["seed"], **sizes)
            except dr.InputError as error:
                where = f"experiment.calibrate=history, on the {len(earlier):,} periods before the first trade"
                raise dr.InputError(f"{where}: {error}") from None
            journal.add("calibration", {"radius": report.radius, "report": str(report)})
        print(journal.units["calibration"]["report"], flush=True)
        self.radius = journal.units["calibration"]["radius"]

    def read(self) -> dict[str, Any]:
        return {"radius": self.online.radius.item() if self.online else self.radius}

    def observe(self, loss: float) -> None:
        if self.online:
            self.online.update(loss)
