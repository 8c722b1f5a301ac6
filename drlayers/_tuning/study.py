"""The cross-validated loss as a function of a layer's learned arguments.

A study holds P independent sets of data, which experiments use to tune many repetitions in one batch. Each set may
have further leading dimensions: windows that share one setting.
"""

import copy
from collections.abc import Container
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._errors import InputError
from .._layers.call import Call
from .._layers.gathering import gathered
from .._layers.layer import RobustDecision
from .._problem.component import Component, Values
from .._problem.labels import Argument, Axis
from .._problem.units import spread_of
from .._solution import Solution
from .splits import Folds
from .validation import Score

RESAMPLES = 50
# A caution of one asks for 1 + FEW/n standard errors on n validated samples. On few, a true gain is small beside
# the noise, so a candidate that stands out has far more likely been lucky.
FEW = 140
ROUNDING = 1e-6


class Learned(NamedTuple):
    """One learned argument. Its raw values have shape (candidates, P, ...)."""

    owner: Component
    name: str
    start: Tensor  # (1, P, ...)
    span: Tensor | None  # the raw ends of the range worth searching, (2, P)

    def middle(self) -> Tensor:
        return self.start if self.span is None else self.span.mean(0, keepdim=True)

    def along_span(self, fractions: Tensor) -> Tensor:
        assert self.span is not None
        return torch.lerp(self.span[0], self.span[1], fractions.to(self.span)[:, None])


def learned_arguments(
    layer: RobustDecision, spreads: Tensor, shape: torch.Size, passed: Container[str]
) -> list[Learned]:
    """For P sets of data with these spreads and windows of this shape."""
    ranges, found = [layer.ambiguity.ranges(spread, *shape) for spread in spreads.tolist()], []
    for owner in layer.components():
        for name in owner.learn:
            raw, span = getattr(owner, f"raw_{name}").detach().to(spreads.device).double(), None
            if raw.ndim > len(owner.domains[name].axes) or name in passed:
                raise InputError(f"tune learns one {name} for all windows, so it may be neither batched nor passed.")
            if name in ranges[0]:
                span = owner._encode(name, raw.new_tensor([each[name] for each in ranges]).T)
                # Behind an estimator, or in relative units, the start was chosen for any data. So it is the middle.
                if layer.estimator is not None or getattr(layer.ambiguity, "relative", False):
                    span = span - span.mean(0) + raw
            found.append(Learned(owner, name, raw.expand(1, len(spreads), *raw.shape), span))
    return found


class Trace(NamedTuple):
    """Every candidate that a search tried, in order. The loss is NaN where a set had stopped, and inf on failure."""

    raws: Values  # each (T, P, ...)
    losses: Tensor  # (T, P)

    def best(self) -> Tensor:
        return self.losses.nan_to_num(torch.inf, torch.inf).argmin(0)

    def best_raws(self) -> Values:
        sets = torch.arange(self.losses.shape[1], device=self.losses.device)
        return {name: raw[self.best(), sets] for name, raw in self.raws.items()}

    def evaluations(self) -> Tensor:
        return (~self.losses.isnan()).sum(0)

    def extended(self, raws: Values, losses: Tensor) -> "Trace":
        joined = {name: torch.cat([raw, raws[name].detach()]) for name, raw in self.raws.items()}
        return Trace(joined, torch.cat([self.losses, losses.detach()]))


class Caution(NamedTuple):
    """A candidate's loss is raised by some standard errors of its difference from the middle's."""

    errors: float
    draws: Tensor  # resamples of the validated samples, (RESAMPLES, V)
    middle: Tensor  # its loss on each, (RESAMPLES, P)


@dataclass(frozen=True)
class Study:
    layer: RobustDecision
    samples: Tensor  # (P, ..., N, K)
    weights: Tensor  # (P, ..., N)
    folds: Folds
    score: Score
    arguments: dict[str, Any]  # for every call of the layer
    caution: Caution | None = None
    columns: Axis | None = None  # the samples' labels

    def with_options(self, **options: Any) -> "Study":
        layer = copy.copy(self.layer)
        for name, value in options.items():
            setattr(layer, name, value)
        return replace(self, layer=layer)

    def subset(self, sets: Tensor) -> "Study":
        caution = self.caution and self.caution._replace(middle=self.caution.middle[:, sets])
        return replace(self, samples=self.samples[sets], weights=self.weights[sets], caution=caution)

    @torch.no_grad()
    def cautious(self, caution: float, seed: int) -> "Study":
        """Let a candidate beat the middle of the ranges only by more than its noise. This costs one evaluation.

        On few samples the validation loss's lowest point is mostly noise. The noise in a difference grows with the
        distance from the middle, and shrinks with more samples or windows.
        """
        if all(each.span is None for each in self.learned()):
            return self
        decisions = self._out_of_fold(self._solve({each.name: each.middle() for each in self.learned()}))
        count, generator = len(self.folds.validation), torch.Generator().manual_seed(seed)
        draws = torch.randint(count, (RESAMPLES, count), generator=generator, device="cpu").to(decisions.device)
        errors = caution * (1 + FEW / (count * self.weights[0, ..., 0].numel()))
        return replace(self, caution=Caution(errors, draws, self.losses_of(decisions, draws)))

    def learned(self) -> list[Learned]:
        spreads = spread_of(self.samples, self.weights).reshape(len(self.samples), -1).mean(1)
        return learned_arguments(self.layer, spreads, self.samples.shape[-2:], self.arguments)

    def natural(self, raws: Values) -> Values:
        owners = {name: owner for owner in self.layer.components() for name in owner.learn}
        return {name: owners[name]._decode(name, raw) for name, raw in raws.items()}

    def losses(self, raws: Values) -> Tensor:
        """The validation loss of each candidate on each set, with any penalty, (C, P)."""
        return self.evaluate(raws)[0]

    def evaluate(self, raws: Values, warm_start: Solution | None = None) -> tuple[Tensor, Solution]:
        """`losses`, and the solution behind them, with the batch shape (folds, C, P, ...)."""
        solution = self._solve(raws, warm_start)
        decisions, converged = self._out_of_fold(solution), solution.converged.all(0)
        losses = self.losses_of(decisions)
        if self.caution:
            errors, draws, middle = self.caution
            differences = torch.stack([self.losses_of(each[None], draws) - middle for each in decisions])
            noise = (differences - differences.mean(1, keepdim=True)).nan_to_num(0.0, 0.0, 0.0).norm(dim=1)
            # At the middle itself the noise is rounding, and its gradient would point anywhere.
            noise = noise.where(noise > ROUNDING * middle.std(0), 0.0)
            losses = losses + errors * noise / (RESAMPLES - 1) ** 0.5
        return losses.where(converged.reshape(*losses.shape, -1).all(2) & ~losses.isnan(), torch.inf), solution

    def _out_of_fold(self, solution: Solution) -> Tensor:
        """Each validated sample's decision, (C, P, ..., V, D)."""
        return solution.decision[self.folds.owner].movedim(0, -2)

    def _solve(self, raws: Values, warm_start: Solution | None = None) -> Solution:
        folds, windows = self.folds, self.samples.ndim - 3
        owners = {name: owner for owner in self.layer.components() for name in owner.learn}
        arguments = dict(self.arguments)
        for name, value in self.natural(raws).items():
            if owners[name].domains[name].axes and value.ndim == 2:  # one number that stands for every entry
                value = value[..., None]
            value = value.reshape(*value.shape[:2], *[1] * windows, *value.shape[2:])
            arguments[name] = Argument(value, owners[name]._labels.get(name, ()))
        training = self.samples[..., folds.training, :].movedim(-3, 0)[:, None]
        weights = (self.weights[..., folds.training] * folds.present).movedim(-2, 0)[:, None]
        return self.layer.solve(self._labelled(training), weights, warm_start=warm_start, **arguments)

    def _labelled(self, samples: Tensor) -> Argument:
        return Argument(samples, () if self.columns is None else (self.columns,), placed=True)

    def losses_of(self, decisions: Tensor, draws: Tensor | None = None) -> Tensor:
        """The validation loss of decisions (C, P, ..., V, D), or of one candidate on each resample in `draws`."""
        samples, weights = self.samples[..., self.folds.validation, :], self.weights[..., self.folds.validation]
        if draws is not None:
            decisions, samples = (part[..., draws, :].movedim(-3, 0) for part in (decisions[0], samples))
            weights = weights[..., draws].movedim(-2, 0) + 1e-300  # a resample may draw only absent samples
        # The loss's own arguments stay as they were at the start. Learned ones could otherwise lower the yardstick.
        own = {name: value for name, value in self.arguments.items() if name in self.layer.loss.domains}
        with torch.no_grad():
            repeated = self._labelled(samples.expand(*decisions.shape[:-1], -1))
            call = Call.of("samples", repeated, weights, *gathered([self.layer.loss], own))
        scores = self.score(call.values, decisions.flatten(0, -3), call.samples, call.weights)
        return scores.view(*decisions.shape[:2], -1).mean(2)
