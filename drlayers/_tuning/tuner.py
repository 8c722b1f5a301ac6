"""The options that the gradient and grid tuners share, and the ways to use them."""

import copy
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._errors import InputError, SolverError
from .._layers.call import Call
from .._layers.layer import RobustDecision
from .._problem.checks import choice, number, whole_number
from .._problem.devices import fitting
from .._types import Method, Numeric, Split
from .descent import Options, descend
from .grid import search_grid
from .history import descend_history, learns_something, make_radius_relative, search_history
from .splits import SPLITS, make_folds
from .study import Study, Trace, learned_arguments
from .validation import Validation, scorer
from .windows import Windows

# What tuning smooths by if the layer does not. A linear program's exact solution has no gradient.
SMOOTHING = 1e-3
# Validation noise is far larger than this, and the digits past it cost the torch back end half of a solve.
TOLERANCE = 1e-3
NOTHING_TO_TUNE = 'The layer has nothing to tune. Name its arguments, as in learn=("radius", "gamma").'


@dataclass(frozen=True)
class History:
    """What `tune` tried, in order: the starting points and then the descent, or the grid.

    Across a history, a candidate is the setting after a pass, and its loss is that on the held-out windows.

    Attributes:
        losses: (T,), each candidate's validation loss, with the penalty of `caution`, or inf if a solve failed.
        parameters: each learned argument's values in natural units, (T, ...).
        best: the index of the candidate that the layer now holds.
        solves: how many problems were solved.
        split: what "auto" chose.
        validation: likewise.
        summary: what was learned, and on how much evidence, in words.
    """

    losses: Tensor
    parameters: dict[str, Tensor]
    best: int
    solves: int
    split: str
    validation: str
    summary: str = ""

    def __len__(self) -> int:
        return len(self.losses)


@dataclass(frozen=True)
class Tuner:
    """The options of `tune`, checked and kept. They have the same meanings here.

    Example:
        >>> import drlayers as dr
        >>> layer = dr.RobustPortfolio(dr.Wasserstein(0.01, learn=("radius",)), dr.MeanCVaR())
        >>> histories = dr.Tuner(folds=2, steps=1).each(layer, 0.05 * torch.randn(3, 20, 4))
        >>> len(histories)
        3
    """

    method: Method = "gradient"
    split: Split = "auto"
    folds: int = 5
    validation: Validation = "auto"
    seed: int = 0
    caution: float = 1.0
    steps: int = 9
    step_size: float = 0.7
    starts: int = 3
    patience: int = 4
    smoothing: float | None = None
    grid: Mapping[str, Numeric] = field(default_factory=dict)
    window: int | None = None
    hold: int | None = None
    seconds: float | None = None

    def __post_init__(self) -> None:
        choice("method", self.method, ("gradient", "grid"))
        choice("split", self.split, ("auto", *SPLITS))
        for name, least in (("folds", 2), ("seed", 0), ("steps", 0), ("starts", 0), ("patience", 1)):
            whole_number(name, getattr(self, name), least)
        number("caution", self.caution, 0)
        number("step_size", self.step_size, 0, ends=False)
        if self.smoothing is not None:
            number("smoothing", self.smoothing, 0)
        for name, least in (("window", 2), ("hold", 1)):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name), least)
        if self.seconds is not None:
            number("seconds", self.seconds, 0, ends=False)
        if self.window is None and (self.hold or self.seconds):
            raise InputError("hold and seconds are for learning across a history, so they need window=.")
        if self.grid and self.method != "grid":
            raise InputError('grid is for method="grid".')

    def split_for(self, samples: Numeric) -> Split:
        """The split that these samples get."""
        dated = _is_dated(samples)
        return self.split if self.split != "auto" else "walk_forward" if dated else "kfold"

    def tune(
        self,
        layer: RobustDecision,
        samples: Numeric,
        sample_weights: Numeric | None = None,
        *,
        progress: bool = False,
        **arguments: Numeric | None,
    ) -> History:
        """As the function `tune`."""
        if self.window:
            return self._across_history(layer, samples, sample_weights, progress, arguments)
        call, study = self._study(layer, samples, sample_weights, arguments, separate=False)
        trace = self._search(study, progress)
        (history,) = self._histories(call, study, trace, self.split_for(samples))
        for part in layer.components():
            for name in part.learn:
                part._store(name, trace.best_raws()[name][0])
        return history

    def each(
        self,
        layer: RobustDecision,
        samples: Numeric,
        sample_weights: Numeric | None = None,
        **arguments: Numeric | None,
    ) -> list[History]:
        """Tune on each of P sets of samples (P, ..., N, K) by itself, all in one batch. The layer stays as it is."""
        call, study = self._study(layer, samples, sample_weights, arguments, separate=True)
        return self._histories(call, study, self._search(study), self.split_for(samples))

    @torch.no_grad()
    def validation_loss(
        self,
        layer: RobustDecision,
        samples: Numeric,
        sample_weights: Numeric | None = None,
        **arguments: Numeric | None,
    ) -> float:
        """The cross-validated loss of the layer as it is, without the penalty of `caution`."""
        return float(self._study(layer, samples, sample_weights, arguments, separate=False)[1].losses({}))

    def _study(
        self, layer: RobustDecision, samples: Any, sample_weights: Any, arguments: dict[str, Any], separate: bool
    ) -> tuple[Call, Study]:
        """With `separate`, the first dimension lists sets of samples. Otherwise all are one set."""
        if self.window:
            raise InputError("With window=, a Tuner can only tune.")
        call = layer._call(samples, sample_weights, arguments)
        if len(call.samples) == 0 or (separate and not call.shape):
            raise InputError(f"{layer._data_name} has no windows to tune on.")
        shape = call.shape if separate else (1, *call.shape)
        data, weights = (part.detach().reshape(*shape, *part.shape[1:]) for part in (call.samples, call.weights))
        if call.device != data.device:  # the layer's device has no float64, so a copy of it is tuned beside the data
            arguments = {name: value.cpu() if isinstance(value, Tensor) else value for name, value in arguments.items()}
            layer = copy.deepcopy(layer).to(data.device)
        folds = make_folds(self.split_for(samples), data.shape[-2], self.folds, self.seed, data.device)
        return call, Study(
            layer, data, weights, folds, scorer(self.validation, layer.loss)[1], arguments, columns=call.columns
        )

    def _for_tuning(self, layer: RobustDecision) -> RobustDecision:
        """A layer with the same parameters, and the options that suit a search."""
        settings, other = layer._settings(), copy.copy(layer)
        other.smoothing = settings.smoothing or SMOOTHING if self.smoothing is None else self.smoothing
        other.tolerance = max(settings.tolerance, min(TOLERANCE, other.smoothing) * (settings.backend == "torch"))
        other.on_failure = "mask"
        return other

    def _across_history(
        self, layer: RobustDecision, history: Any, weights: Any, progress: bool, arguments: dict[str, Any]
    ) -> History:
        assert self.window
        deadline, (validation, score) = (
            time.monotonic() + (self.seconds or math.inf),
            scorer(self.validation, layer.loss),
        )
        if not learns_something(layer):
            raise InputError(NOTHING_TO_TUNE)
        _is_dated(history)
        hold = self.hold or max(1, self.window // 8)
        windows = Windows.of(self._for_tuning(layer), history, weights, self.window, hold, score, arguments)
        learned_arguments(layer, windows.spreads()[:1], windows.past.shape[1:], arguments)  # which checks them
        before = copy.deepcopy(layer.state_dict())
        make_radius_relative(windows)
        total = self.steps + 1 if self.method == "gradient" else None
        with tqdm(total=total, desc="Tuning", unit="pass", disable=not progress) as bar:

            def tick(best: float) -> None:
                bar.set_postfix(best=f"{best:.5g}", refresh=False)
                bar.update()

            if self.method == "grid":
                result = search_history(windows, self.grid, deadline, tick)
            else:
                options = Options(self.steps, self.step_size, self.starts, self.patience)
                result = descend_history(windows, options, self.caution, self.seed, deadline, tick)
            bar.total = bar.n
        if not result.losses.isfinite().any():
            layer.load_state_dict(before)
            windows.layer.on_failure = "raise"
            windows.loss(range(len(windows) - 1, len(windows)))
            raise SolverError("No candidate had a finite validation loss.")
        losses = _delivered(result.losses, windows.past.device)
        return History(losses, result.parameters, result.best, windows.solves, "history", validation, result.summary)

    def _search(self, study: Study, progress: bool = False) -> Trace:
        if not any(part.learn for part in study.layer.components()):
            raise InputError(NOTHING_TO_TUNE)
        study = replace(study, layer=self._for_tuning(study.layer))
        if self.caution:
            study = study.cautious(self.caution, self.seed)
        total = self.steps + 1 if self.method == "gradient" else None
        with tqdm(total=total, desc="Tuning", unit="step", disable=not progress) as bar:

            def tick(trace: Trace) -> None:
                if progress:
                    bar.set_postfix(best=f"{trace.losses.amin():.5g}", refresh=False)
                    bar.update()

            if self.method == "grid":
                return search_grid(study, self.grid, tick)
            trace = descend(study, Options(self.steps, self.step_size, self.starts, self.patience), tick)
            bar.total = bar.n
            return trace

    def _histories(self, call: Call, study: Study, trace: Trace, split: str) -> list[History]:
        if not trace.losses.isfinite().any(0).all():
            study.with_options(on_failure="raise").losses({name: raw[:1] for name, raw in trace.raws.items()})
            raise SolverError("No candidate had a finite validation loss.")

        def output(values: Tensor, index: int) -> Tensor:
            tried = ~trace.losses[:, index].isnan()
            return _delivered(values[tried, index], call.device)

        problems, natural = len(study.folds.training) * study.weights[0, ..., 0].numel(), study.natural(trace.raws)
        solves, validation = (
            (trace.evaluations() + bool(self.caution and any(each.span is not None for each in study.learned())))
            * problems,
            scorer(self.validation, study.layer.loss)[0],
        )
        return [
            History(
                output(trace.losses, index),
                {name: output(each, index) for name, each in natural.items()},
                best,
                int(solves[index]),
                split,
                validation,
                _summary(study, trace, index),
            )
            for index, best in enumerate(trace.best().tolist())
        ]


def _delivered(values: Tensor, device: torch.device) -> Tensor:
    return values.to(fitting(values.dtype, device)).to(device)


def _summary(study: Study, trace: Trace, index: int) -> str:
    best, evidence = trace.best_raws(), f"{study.weights[index].numel()} samples"
    if all(torch.allclose(best[each.name][index], each.middle()[0, index], atol=0.05) for each in study.learned()):
        return f"On {evidence}, nothing did clearly better than the middle of the ranges, so that is the result."
    return f"Took the best of {trace.evaluations()[index]} settings, cross-validated on {evidence}."


def _is_dated(data: Any) -> bool:
    index = getattr(data, "index", None)
    if getattr(index, "inferred_type", None) not in ("datetime64", "datetime", "date", "period"):
        return False
    if not data.index.is_monotonic_increasing:
        raise InputError("The dates must rise, so that no step sees its future. Sort them with .sort_index().")
    return True
