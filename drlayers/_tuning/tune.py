"""`tune`, and the options that the gradient and grid tuners share."""

import copy
from dataclasses import dataclass, field, fields, replace
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._errors import InputError, SolverError
from .._layers.layer import RobustDecision
from .._problem.checks import choice, number, whole_number
from .._problem.devices import fitting
from .descent import Options, descend
from .grid import search_grid
from .splits import SPLITS, make_folds
from .study import Study, Trace
from .validation import Validation, scorer

# What tuning smooths by if the layer does not. A linear program's exact solution has no gradient.
SMOOTHING = 1e-3
# Validation noise is far larger than this, and the digits past it cost the torch back end half of a solve.
TOLERANCE = 1e-3


@dataclass(frozen=True)
class History:
    """What `tune` tried, in order: the starting points and then the descent, or the grid.

    Attributes:
        losses: (T,), each candidate's validation loss, with the penalty of `caution`, or inf if a solve failed.
        parameters: each learned argument's values in natural units, (T, ...).
        best: the index of the candidate that the layer now holds.
        solves: how many problems were solved.
        split, validation: what "auto" chose.
    """

    losses: Tensor
    parameters: dict[str, Tensor]
    best: int
    solves: int
    split: str
    validation: str

    def __len__(self) -> int:
        return len(self.losses)


@dataclass(frozen=True)
class Tuner:
    """The options of `tune`, checked."""

    method: str = "gradient"
    split: str = "auto"
    folds: int = 5
    validation: Validation = "auto"
    seed: int = 0
    caution: float = 1.0
    steps: int = 9
    step_size: float = 0.7
    starts: int = 3
    patience: int = 4
    smoothing: float | None = None
    grid: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        choice("method", self.method, ("gradient", "grid"))
        choice("split", self.split, ("auto", *SPLITS))
        for name, least in (("folds", 2), ("seed", 0), ("steps", 0), ("starts", 0), ("patience", 1)):
            whole_number(name, getattr(self, name), least)
        number("caution", self.caution, 0)
        number("step_size", self.step_size, 0, ends=False)
        if self.smoothing is not None:
            number("smoothing", self.smoothing, 0)
        if self.grid and self.method != "grid":
            raise InputError('grid is for method="grid".')

    def chosen_split(self, dated: bool) -> str:
        return self.split if self.split != "auto" else "walk_forward" if dated else "kfold"

    def study(
        self,
        layer: RobustDecision,
        samples: Tensor,
        dated: bool = False,
        weights: Tensor | None = None,
        arguments: dict[str, Any] | None = None,
    ) -> Study:
        """For samples (P, ..., N, K), with a setting to be found for each of the P."""
        folds = make_folds(self.chosen_split(dated), samples.shape[-2], self.folds, self.seed, samples.device)
        weights = torch.full_like(samples[..., 0], 1 / samples.shape[-2]) if weights is None else weights
        return Study(layer, samples, weights, folds, scorer(self.validation, layer.loss)[1], arguments or {})

    def search(self, study: Study, progress: bool = False) -> Trace:
        settings = study.layer._settings()
        smoothing = settings.smoothing or SMOOTHING if self.smoothing is None else self.smoothing
        tolerance = max(settings.tolerance, min(TOLERANCE, smoothing) * (settings.backend == "torch"))
        study = study.with_options(smoothing=smoothing, tolerance=tolerance, on_failure="mask")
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

    def solves(self, study: Study, trace: Trace) -> Tensor:
        """How many problems the search solved for each set."""
        return (trace.evaluations() + bool(self.caution)) * len(study.folds.training) * study.weights[0, ..., 0].numel()


def is_dated(data: Any) -> bool:
    index = getattr(data, "index", None)
    if getattr(index, "inferred_type", None) not in ("datetime64", "datetime", "date", "period"):
        return False
    if not data.index.is_monotonic_increasing:
        raise InputError("The dates must rise, so that no step sees its future. Sort them with .sort_index().")
    return True


def tune(
    layer: RobustDecision, samples: Any, sample_weights: Any = None, *, progress: bool = False, **options: Any
) -> History:
    """Learn the layer's `learn=` arguments in place, by cross-validation, and return the history.

    Args:
        samples: (..., N, K). Leading dimensions are windows, and one setting is learned for them all.
        progress: show a progress bar.
        method: `"gradient"` or `"grid"`.
        split: `"kfold"`, `"holdout"`, `"walk_forward"`, or `"auto"`: walk-forward for a DataFrame with dates, and
            k-fold otherwise.
        folds, seed: how many folds, and the seed of their shuffle.
        validation: `"empirical"`, `"normal"`, `"gini"`, `"auto"`, or a function from out-of-fold decisions (V, D)
            and their samples (V, K) to one number.
        caution: the penalty, in standard errors of the validation loss, for a parameter at an end of its range.
        steps, step_size, patience: at most this many steps, the first of this length in log units, stopping after
            `patience` without a gain.
        starts: how many starting points to try beside the layer's own values.
        smoothing: for the solves while tuning. By default the layer's, or a little if it has none.
        grid: for the grid, values by name in place of the default ranges.

    Any other keyword is passed to the layer on every call.
    """
    if not any(part.learn for part in layer._components()):
        raise InputError('The layer has nothing to tune. Name its arguments, as in learn=("radius", "gamma").')
    own = {each.name for each in fields(Tuner)}
    tuner, dated = Tuner(**{name: options.pop(name) for name in own & options.keys()}), is_dated(samples)
    call = layer._call(samples, sample_weights, options)
    if len(call.samples) == 0:
        raise InputError(f"{layer._data_name} has no windows to tune on.")
    data, weights = (part.detach().reshape(1, *call.shape, *part.shape[1:]) for part in (call.samples, call.weights))
    if call.device != data.device:  # the layer's device has no float64, so a copy of it is tuned beside the data
        options = {name: value.cpu() if isinstance(value, Tensor) else value for name, value in options.items()}
    tuned = layer if call.device == data.device else copy.deepcopy(layer).to(data.device)
    study = replace(tuner.study(tuned, data, dated, weights, options), columns=call.columns)
    trace = tuner.search(study, progress)
    if not trace.losses.isfinite().any():
        study.with_options(on_failure="raise").losses({name: raw[:1] for name, raw in trace.raws.items()})
        raise SolverError("No candidate had a finite validation loss.")
    for part in layer._components():
        for name in part.learn:
            part._store(name, trace.best_raws()[name][0])
    call = call._replace(shape=(len(trace.losses),), dtype=fitting(torch.float64, call.device))
    return History(
        call.unflatten(trace.losses[:, 0]),
        {name: call.unflatten(value[:, 0]) for name, value in study.natural(trace.raws).items()},
        int(trace.best()),
        int(tuner.solves(study, trace)),
        tuner.chosen_split(dated),
        scorer(tuner.validation, layer.loss)[0],
    )
