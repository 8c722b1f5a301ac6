"""Three ways to spend a budget of solves on Linear-CRSO's parameters. They start alike and lower the same loss."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

import drlayers as dr

from .building import Config, build_layer

SIZES = {"pair": ("radius", "gamma"), "metric": ("radius", "gamma", "metric"), "sigma0": ("radius", "metric", "sigma0")}
PARTS = 5  # a trial of TPE is scored on this many stretches of the history, and may be pruned after each
ROUGH = {"smoothing": 1e-3, "tolerance": 1e-3, "on_failure": "mask"}  # as in dr.tune

Found = Iterator[tuple[dr.LinearCRSO, float]]  # for each budget, the result and its solves


@dataclass
class Task:
    config: Config
    history: Tensor
    names: tuple[str, ...]
    passes: list[int]  # the budgets, rising

    def __post_init__(self) -> None:
        self.size, deviations = self.config["data"]["samples"], self.history.std(0)
        self.windows = len(self.history) // self.size - 1
        # Σ0 starts with the assets' scales but no correlations, and so large that no window's set is empty.
        self.factor = torch.diag(deviations * math.sqrt(3 * len(deviations)))
        starts = {"radius": 0.01, "gamma": 1.2, "metric": torch.ones_like(deviations), "sigma0": self.factor.square()}
        self.start: dict[str, Any] = {name: starts[name] for name in self.names}
        # The searches get the descent's reach in R0 and γ − 1.
        self.box = {"radius": deviations.norm().item() * np.array([0.0025, 7.5]), "gamma": np.array([0.1, 400])}

    def tuner(self, **options: Any) -> dr.Tuner:
        return dr.Tuner(window=self.size, hold=self.size, caution=0, **options)

    def _tuned(self, **options: Any) -> tuple[Any, float]:
        layer = build_layer(self.config, dr.LinearCRSO(**self.start, learn=self.names))
        return layer.ambiguity, self.tuner(**options).tune(layer, self.history).solves

    def gradient(self) -> Found:
        return (self._tuned(steps=count - 2) for count in self.passes)

    def grid(self) -> Found:
        for count in self.passes:
            columns = max(1, round(math.sqrt(count / 2.5)))  # the loss changes faster with R0
            radii, excesses = (
                np.geomspace(self.box[name][0], self.box[name][1], 2 * points + 1)[1::2]
                for name, points in (("radius", count // columns), ("gamma", columns))
            )
            yield self._tuned(method="grid", grid={"radius": radii, "gamma": 1 + excesses})

    def _suggested(self, trial: Any) -> dr.LinearCRSO:
        def drawn(name: str, low: float, high: float, count: int) -> Tensor:
            return self.factor.new_tensor([trial.suggest_float(f"{name} {place}", low, high) for place in range(count)])

        count, values = len(self.factor), {"radius": trial.suggest_float("radius", *self.box["radius"], log=True)}
        if "gamma" in self.names:
            values["gamma"] = 1 + trial.suggest_float("gamma", *self.box["gamma"], log=True)
        if "metric" in self.names:
            values["metric"] = drawn("metric", -1.5, 1.5, count).exp()
        if "sigma0" in self.names:
            factor = torch.diag(drawn("diagonal", -3, 1, count).exp())
            factor[tuple(torch.tril_indices(count, count, -1))] = drawn("below", -1, 1, count * (count - 1) // 2)
            values["sigma0"] = self.factor @ factor @ factor.T @ self.factor
        return dr.LinearCRSO(**values)

    def tpe(self) -> Found:
        import optuna

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        sampler = optuna.samplers.TPESampler(seed=self.config["seed"])
        study = optuna.create_study(sampler=sampler, pruner=optuna.pruners.MedianPruner(n_startup_trials=3))
        zeros = {
            f"{name} {place}": 0.0 for name in ("metric", "diagonal", "below") for place in range(self.factor.numel())
        }
        study.enqueue_trial({"radius": self.start["radius"], "gamma": 0.2} | zeros)
        stretches, solves = np.array_split(np.arange(self.windows), min(PARTS, self.windows)), 0
        best: tuple[float, dr.LinearCRSO] = math.inf, dr.LinearCRSO(**self.start)
        for count in self.passes:
            while solves < count * self.windows:  # the last trial may go over, which favours TPE
                trial, loss = study.ask(), 0.0
                layer = build_layer(self.config, ambiguity := self._suggested(trial), **ROUGH)
                for step, stretch in enumerate(stretches):
                    rows = self.history[stretch[0] * self.size : (stretch[-1] + 2) * self.size]
                    loss += self.tuner().validation_loss(layer, rows) * len(stretch) / self.windows
                    solves += len(stretch)
                    trial.report(loss, step)
                    if loss == math.inf or (step + 1 < len(stretches) and trial.should_prune()):
                        study.tell(trial, state=optuna.trial.TrialState.PRUNED)
                        break
                else:
                    study.tell(trial, loss)
                    best = min(best, (loss, ambiguity), key=lambda pair: pair[0])
            yield best[1], solves
