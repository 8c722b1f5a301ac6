"""The options that the gradient and grid tuners share, and the ways to use them."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._errors import InputError, SolverError, warn
from .._layers.arguments.collecting import build_call
from .._layers.arguments.options import read_settings
from .._layers.base import Layer
from .._layers.variants import apply_risk_argument
from .._problem.checks import choice, number, unwrap, whole_number
from .._problem.devices import choose_dtype
from .._problem.labels import are_dates_out_of_order, is_dated
from .._types import Method, Numeric, Split
from .descent import descend
from .grid import search_grid
from .learned import decode_candidates, find_learned
from .objective import Objective
from .rebalancing import cut_windows
from .search import Options, Search
from .splits import SPLITS, make_folds
from .validation import Validation, choose_score

# What tuning smooths by if the layer does not. A linear program's exact solution has no gradient.
SMOOTHING = 1e-3
# Validation noise is far larger than this, and the digits past it cost the torch back end half of a solve.
TOLERANCE = 1e-3


@dataclass(frozen=True)
class History:
    """The T candidates that `tune` scored on all the folds or windows, in order.

    Attributes:
        losses: each candidate's validation loss with the penalty of `caution`, shape (T,). It is infinite if a solve
            failed.
        parameters: each learned argument's values by name, in natural units, shape (T, ...).
        best: the index of the candidate that the layer now holds.
        solves: how many problems were solved.
        split: the split that was used, or `"history"`.
        validation: the validation loss that was used.
        summary: what was learned, and on how much evidence, in words.
        paths: for each start of a descent, the values (steps, ...) that it went through. The winner's path comes first.
        failures: how many of the solves failed.
    """

    losses: Tensor
    parameters: dict[str, Tensor]
    best: int
    solves: int
    split: str
    validation: str
    summary: str = ""
    paths: tuple[dict[str, Tensor], ...] = field(default=(), repr=False)
    failures: int = 0

    def __len__(self) -> int:
        return len(self.losses)


@dataclass(frozen=True)
class Tuner:
    """The options of `tune` as an object, which can also tune on many data sets at once.

    Args:
        method: `"gradient"` (default) for gradient descent, or `"grid"`.
        split: how the samples are cut into folds: `"kfold"`, `"holdout"` or `"walk_forward"`. The default, `"auto"`,
            walks forward on a DataFrame with dates, and otherwise takes k-fold.
        folds: how many folds there are. The default is 5.
        validation: the loss on held-out rows: `"empirical"`, `"normal"`, `"gini"`, or a function from decisions (V, D)
            and their samples (V, K) to one number. The default, `"auto"`, takes `"gini"` for the CVaR losses and
            `"empirical"` for the others.
        seed: the seed of the shuffles. The default is 0.
        caution: how much evidence a parameter needs to leave its reference value. The default is 1. With 0, the lowest
            validation loss wins, noise and all.
        steps: the most steps of the descent. Each costs a solve for every fold or window. The default is 9.
        step_size: the first step's length, in log units. The default is 0.7.
        starts: how many starting points are tried besides the layer's own values. The default is 3.
        patience: the descent stops after this many steps without a gain. The default is 4.
        smoothing: the smoothing of the solves while tuning. By default it is the layer's, or 0.001 if that has none.
        grid: for the grid, the values to try by name, in natural units. By default they come from the data.
        window: how many rows a decision sees, for learning across a history. By default the samples are
            cross-validated.
        hold: for how many rows a decision is kept. By default it is an eighth of `window`.
        seconds: a time budget for learning across a history. By default there is none.

    Raises:
        InputError: if an option is not valid.

    Examples:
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
        object.__setattr__(self, "grid", unwrap(self.grid))
        choice("method", self.method, ("gradient", "grid"))
        choice("split", self.split, ("auto", *SPLITS))
        for name, least in {
            "folds": 2,
            "seed": 0,
            "steps": 0,
            "starts": 0,
            "patience": 1,
            "window": 2,
            "hold": 1,
        }.items():
            if getattr(self, name) is not None or getattr(Tuner, name) is not None:
                whole_number(name, getattr(self, name), least)
        number("caution", self.caution, 0)
        number("step_size", self.step_size, 0, ends=False)
        if self.smoothing is not None:
            number("smoothing", self.smoothing, 0)
        if self.seconds is not None:
            number("seconds", self.seconds, 0, ends=False)
        if self.window is None and (self.hold or self.seconds):
            raise InputError("hold and seconds are for learning across a history, so they need window=.")
        if self.grid and self.method != "grid":
            raise InputError('grid is for method="grid".')

    def split_for(self, samples: Numeric) -> Split:
        """Say which split some samples would get.

        Args:
            samples: a tensor, an array or a DataFrame.

        Returns:
            `"kfold"`, `"holdout"` or `"walk_forward"`.

        Raises:
            InputError: if the samples have dates that do not rise.
        """
        index: Any = getattr(samples, "index", None)
        if are_dates_out_of_order(index):
            raise InputError("The dates must rise, so that no step sees its future. Sort them with .sort_index().")
        return self.split if self.split != "auto" else "walk_forward" if is_dated(index) else "kfold"

    def tune(
        self,
        layer: Layer,
        samples: Numeric,
        sample_weights: Numeric | None = None,
        *,
        progress: bool = False,
        **arguments: Numeric | None,
    ) -> History:
        """Learn the layer's `learn=` arguments in place, as the function `tune` does.

        Args:
            layer: the layer, with the arguments to tune named in `learn=`.
            samples: shape (..., N, K). Leading dimensions are windows, and one setting serves them all. With `window`
                it is one history (T, K), oldest first, in which a portfolio's assets may enter and leave.
            sample_weights: the samples' relative probabilities, shape (..., N). By default they are equal.
            progress: whether to show a progress bar. The default is False.
            **arguments: numeric arguments that every call of the layer gets.

        Returns:
            The `History` of what was tried.

        Raises:
            InputError: if the layer learns nothing, or an argument has a wrong shape or value.
            SolverError: if no candidate could be solved on all the folds or windows.
        """
        layer, arguments = apply_risk_argument(layer, arguments)
        search = self._search(self._objective(layer, samples, sample_weights, arguments), progress)
        (history,) = self._histories(search, "history" if self.window else self.split_for(samples))
        # This is the only write to the layer, so a tuning that raises has changed nothing.
        result = search.best()
        originals = dict(zip(search.objective.layer.parameters(), layer.parameters(), strict=True))
        for each in search.objective.learned:
            originals[each.parameter].detach().copy_(result[each.name][0, 0].to(each.parameter.dtype))
        return history

    def each(
        self,
        layer: Layer,
        samples: Numeric,
        sample_weights: Numeric | None = None,
        **arguments: Numeric | None,
    ) -> list[History]:
        """Tune on each of P data sets by itself, all in one batch. The layer stays as it is.

        Args:
            layer: the layer, with the arguments to tune named in `learn=`.
            samples: shape (P, ..., N, K).
            sample_weights: the samples' relative probabilities, shape (..., N). By default they are equal.
            **arguments: numeric arguments that every call of the layer gets.

        Returns:
            A `History` for each data set.

        Raises:
            InputError: if the layer learns nothing, or an argument has a wrong shape or value.
            SolverError: if no candidate could be solved on all the folds or windows.
        """
        if self.window:
            raise InputError("With window=, a Tuner takes one history at a time. Use its method tune.")
        objective = self._objective(layer, samples, sample_weights, arguments, separate=True)
        return self._histories(self._search(objective, progress=False), self.split_for(samples))

    @torch.no_grad()
    def validation_loss(
        self,
        layer: Layer,
        samples: Numeric,
        sample_weights: Numeric | None = None,
        **arguments: Numeric | None,
    ) -> float:
        """Score a layer as it is, on all the folds or windows.

        Args:
            layer: the layer, which need not learn anything.
            samples: shape (..., N, K). Leading dimensions are windows, and one setting serves them all. With `window`
                it is one history (T, K), oldest first, in which a portfolio's assets may enter and leave.
            sample_weights: the samples' relative probabilities, shape (..., N). By default they are equal.
            **arguments: numeric arguments that every call of the layer gets.

        Returns:
            The validation loss, without the penalty of `caution`. It is infinite if a masked solve failed.

        Raises:
            InputError: if an argument has a wrong shape or value.
        """
        objective = self._objective(layer, samples, sample_weights, arguments)
        return float(objective({}, objective.all_folds()))

    def _objective(
        self, layer: Layer, samples: Any, weights: Any, arguments: dict[str, Any], separate: bool = False
    ) -> Objective:
        """With `separate`, the first dimension lists sets of samples. Otherwise all are one set."""
        layer, arguments = apply_risk_argument(layer, arguments)
        hold = self.hold or max(1, self.window // 8) if self.window else 0
        split, score = self.split_for(samples), choose_score(self.validation, layer.loss, hold)[1]
        if self.window:
            call, folds = cut_windows(layer, samples, weights, arguments, self.window, hold)
        else:
            call = build_call(layer, samples, weights, arguments)
            if len(call.samples) == 0 or (separate and not call.shape):
                raise InputError(f"{layer._data_name} has no windows to tune on.")
            folds = make_folds(split, call.samples.shape[1], self.folds, self.seed, call.samples.device)
        shape = call.shape if separate else (1, *call.shape)
        data, weights = (part.detach().reshape(*shape, *part.shape[1:]) for part in (call.samples, call.weights))
        if call.device != data.device:  # the layer's device has no float64, so a copy of it is tuned beside the data
            arguments = {name: value.cpu() if isinstance(value, Tensor) else value for name, value in arguments.items()}
            layer = copy.deepcopy(layer).to(data.device)
        return Objective(
            layer,
            call,
            data,
            weights,
            folds,
            bool(self.window),
            score,
            arguments,
            self.seed,
            not callable(self.validation),
        )

    def _search(self, objective: Objective, progress: bool) -> Search:
        # The copy has the same parameters, and the options that suit a search.
        settings, layer = read_settings(objective.layer), copy.copy(objective.layer)
        layer.smoothing = settings.smoothing or SMOOTHING if self.smoothing is None else self.smoothing
        layer.tolerance = max(settings.tolerance, min(TOLERANCE, layer.smoothing) * (settings.backend != "cvxpylayers"))
        layer.on_failure, objective.layer = "mask", layer
        spreads = objective.measure_spreads()
        shape = self.window or objective.samples.shape[-2], objective.samples.shape[-1]
        learned = objective.learned = find_learned(layer, spreads, shape, objective.arguments, objective.rolling)
        # A start in relative units or behind an estimator was chosen for any data. An absolute one may be far off, and
        # on one window there is too little evidence to leave it.
        trusted = objective.rolling or layer.estimator is not None or getattr(layer.ambiguity, "relative", False)
        reference = {each.name: each.start if trusted else each.interpolate_range(0.5) for each in learned}
        caution = self.caution * (objective.rolling or any(each.span is not None for each in learned))
        options = Options(*(getattr(self, each.name) for each in fields(Options)))
        search = Search(objective, options, reference, caution)
        with tqdm(desc="Tuning", unit="solve", disable=not progress) as objective.bar:
            (descend if self.method == "gradient" else search_grid)(search)
            objective.bar.total = objective.bar.n
        if not search.losses.isfinite().any(0).all():
            layer.on_failure = "raise"
            objective.decide(reference, objective.all_folds())
            raise SolverError("No candidate had a finite validation loss.")
        if failures := int(objective.failures.sum()):
            warn(f"{failures} solves failed while tuning. A setting that failed on any fold or window was not taken.")
        return search

    def _histories(self, search: Search, split: str) -> list[History]:
        objective, validation = search.objective, choose_score(self.validation, search.objective.layer.loss)[0]

        def delivered(values: Tensor) -> Tensor:
            return values.to(choose_dtype(values.dtype, objective.call.device)).to(objective.call.device)

        def arguments(candidates: dict[str, Tensor], *index: Any) -> dict[str, Tensor]:
            return {
                name: delivered(each[index]) for name, each in decode_candidates(objective.learned, candidates).items()
            }

        return [
            History(
                delivered(search.losses[tried, index]),
                arguments(search.tried, tried, index),
                int(search.lowest().indices[index]),
                objective.solves - int((~tried).sum()) * len(objective.folds.training),
                split,
                validation,
                search.summary(index),
                tuple(arguments(path, slice(None)) for path in search.paths_of(index)) if search.moves else (),
                int(objective.failures[index]),
            )
            for index, tried in enumerate(~search.losses.isnan().T)
        ]
