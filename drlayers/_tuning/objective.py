"""The loss of candidates on rows that their decisions have not seen."""

import math
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from .._layers.arguments.call import Call
from .._layers.arguments.collecting import build_call, collect_arguments, collect_domains, list_parts
from .._layers.base import Layer
from .._layers.variants import replace_parts
from .._problem.component import Values
from .._problem.constraints import Constraints
from .._problem.labels import Argument
from .._problem.units import compute_deviations
from .._solution import Status
from .costs import score_costs, weigh_breaches
from .learned import Learned, decode_candidates, find_own_estimator
from .rebalancing import rebalance
from .splits import Folds
from .validation import LEAST_HOLD, Score

RESAMPLES = 50
# To learn d numbers from n scored rows, a caution of one asks for √(ROWS · d/n) standard errors. With few rows for each
# number, a true gain is small beside the noise, so a candidate that stands out has far more likely been lucky.
# With more than ROWS it fades as 1/n, like a prior, so that an arbitrary start does not choose between two valleys.
AMPLE_ROWS = 400
LEAST_NOISE = 1e-6


@dataclass
class Objective:
    """It never changes the layer. Its methods take `picks`, the rising indices of some of the folds."""

    layer: Layer
    call: Call  # of the layer on all the rows
    samples: Tensor  # (P, ..., N, K). The dimensions between are windows that share one setting.
    weights: Tensor  # (P, ..., N)
    folds: Folds
    rolling: bool  # the folds are the windows of a history
    score: Score
    arguments: dict[str, Any]
    seed: int
    adds_costs: bool  # not to a user's own validation loss
    bar: tqdm = field(default_factory=partial(tqdm, disable=True))
    learned: list[Learned] = field(default_factory=list)
    solves: int = 0  # for each set
    failures: Any = 0  # (P,)
    too_wide: Any = False  # where the latest candidates failed chiefly because no decision met the limits, (C, P)
    errors: float = 0.0  # how many standard errors caution asks for, on one scored row
    reference: Tensor | None = None  # the decisions that caution measures from, (F, 1, P, ..., D)

    @cached_property
    def breach_penalties(self) -> list[float]:
        return weigh_breaches(self.layer, self.call)

    def all_folds(self) -> Tensor:
        return torch.arange(len(self.folds.training), device=self.samples.device)

    def labelled(self, samples: Tensor) -> Argument:
        return Argument(samples, () if self.call.columns is None else (self.call.columns,), placed=True)

    def windows(self, picks: Tensor) -> tuple[Tensor, Tensor]:
        """The rows to fit (F, 1, P, ..., T, K), and their weights."""
        rows = self.folds.training[picks]
        weights = self.weights[..., rows] * self.folds.present[picks]
        return self.samples[..., rows, :].movedim(-3, 0)[:, None], weights.movedim(-2, 0)[:, None]

    @torch.no_grad()
    def measure_spreads(self) -> Tensor:
        """The mean spread of each set's windows, (P,), as the ambiguity set measures it."""
        samples, weights = self.samples[None, None], self.weights[None, None]
        if self.rolling:
            samples, weights = self.windows(self.all_folds())
        call = build_call(self.layer, self.labelled(samples.nan_to_num(0.0)), weights, self.arguments)
        window = call.samples, call.weights
        axes = self.layer.ambiguity._choose_axes(call.values, *window, compute_deviations(*window))
        return axes.spread.view(call.shape).movedim(2, 0).flatten(1).mean(1)

    @torch.no_grad()
    def measure_scale(self) -> Tensor:
        """About how far the loss of each set varies with the outcome, (P,)."""
        scale, steepness = self.layer._find_scales(self.call)[0], self.layer.loss.steepness(self.call.values)
        return (scale if steepness is None else scale / steepness).view(len(self.samples), -1).mean(1)

    def decide(self, candidates: Values, picks: Tensor) -> tuple[Tensor, Tensor]:
        """The decisions (F, C, P, ..., D), and whether each candidate solved all its problems, (C, P)."""
        layer, module, values = self.layer, find_own_estimator(self.layer), decode_candidates(self.learned, candidates)
        if module is not None:
            if (count := max(map(len, candidates.values()), default=1)) > 1:  # a module takes one set of weights
                singles = ({name: raw[[place]] for name, raw in candidates.items()} for place in range(count))
                decisions, solved, wide = zip(
                    *((*self.decide(each, picks), self.too_wide) for each in singles), strict=True
                )
                self.too_wide = torch.cat(wide)
                return torch.cat(decisions, 1), torch.cat(solved)
            layer = self._with_weights(module, candidates)
        arguments, between = dict(self.arguments), [1] * (self.samples.ndim - 3)
        for name, _, owner, _, _, argument in self.learned:
            if owner is not None and owner is not module:
                value = values[name]
                if owner.domains[argument].axes and value.ndim == 2:  # one number that stands for every entry
                    value = value[..., None]
                value = value.reshape(*value.shape[:2], *between, *value.shape[2:])
                arguments[name] = Argument(value, owner._labels.get(argument, ()))
        samples, weights = self.windows(picks)
        if self.rolling:
            decision, status, _ = rebalance(layer, self.labelled(samples), weights, arguments)
        else:
            solution = layer.solve(self.labelled(samples), sample_weights=weights, **arguments)
            decision, status = solution.decision, solution.status
        statuses = status.movedim(0, 2).flatten(2)
        failed = (statuses != Status.SOLVED).sum(2)
        self.too_wide = (statuses == Status.INFEASIBLE).sum(2) > (statuses == Status.EMPTY_SET).sum(2)
        self.solves, self.failures = self.solves + status[:, :, 0].numel(), self.failures + failed.sum(0)
        self.bar.update(self.solves - self.bar.n)
        return decision, failed == 0

    def _with_weights(self, module: nn.Module, candidate: Values) -> Layer:
        """The layer with this candidate's weights in its estimator, which gets samples of the user's type."""
        raws = {each.parameter: candidate[each.name][0, 0] for each in self.learned}
        state = {name: raws[each].to(each) for name, each in module.named_parameters() if each in raws}
        state |= {name: each.clone() for name, each in module.named_buffers()}  # a forward pass may write to these
        estimate = partial(torch.func.functional_call, module, state)
        return replace_parts(
            self.layer, estimator=lambda *given: estimate(tuple(part.to(self.call.dtype) for part in given))
        )

    @torch.no_grad()
    def measure_from(self, reference: Values, caution: float) -> Tensor:
        """Make the loss ask for evidence against this candidate, and return its own loss, (1, P)."""
        decisions, solved = self.decide(reference, self.all_folds())
        if caution and solved.any():
            count, numbers = len(self.folds.owner), sum(each.parameter.numel() for each in self.learned)
            scarcity = AMPLE_ROWS * numbers / (count * self.weights[0, ..., 0].numel())
            self.errors = caution * min(scarcity, scarcity**0.5) / count**0.5
            self.reference = decisions
        return self._losses(decisions, solved, self.all_folds())

    def __call__(self, candidates: Values, picks: Tensor) -> Tensor:
        """Each candidate's loss (C, P), plus some standard errors of its difference from the reference's.

        On few rows the loss's lowest point is mostly noise. The noise in a difference grows with the distance from
        the reference, and shrinks with more rows. The loss is infinite where a solve failed, so that is never a gain.
        """
        decisions, solved = self.decide(candidates, picks)
        losses = self._losses(decisions, solved, picks)
        if self.reference is None:
            return losses
        draws = self._draws(picks).to(picks.device)
        base = self._scores(self.reference[picks], picks, draws)
        differences = torch.stack([self._scores(each, picks, draws) - base for each in decisions.split(1, 1)])
        noise = (differences - differences.mean(1, keepdim=True)).nan_to_num(0.0, 0.0, 0.0).norm(dim=1)
        # At the reference itself the noise is rounding, and its gradient would point anywhere.
        noise = noise.where(noise > LEAST_NOISE * base.std(0, correction=0), 0.0)
        return losses + self.errors * (draws.shape[1] / max(1, len(draws) - 1)) ** 0.5 * noise

    def _draws(self, picks: Tensor) -> Tensor:
        """Sets of the scored rows whose scores scatter as the loss does: resamples, or stretches of a history."""
        count = len(self.folds.owner)
        if not self.rolling:
            generator = torch.Generator().manual_seed(self.seed)
            return torch.randint(count, (RESAMPLES, count), generator=generator, device="cpu")
        hold = count // len(self.folds.training)
        windows = min(len(picks), max(len(picks) // RESAMPLES, math.ceil(LEAST_HOLD / hold)))
        return torch.arange(len(picks) % windows * hold, len(picks) * hold, device="cpu").view(-1, windows * hold)

    def _losses(self, decisions: Tensor, solved: Tensor, picks: Tensor) -> Tensor:
        losses, folds = self._scores(decisions, picks), self.all_folds()
        if len(picks) < len(folds):
            # Most of a minibatch's noise is its rows' luck. Its mean decision can be scored on every row without a
            # solve, and so shows how lucky they were.
            mean = decisions.mean(0, keepdim=True).expand(len(folds), *decisions.shape[1:])
            losses = losses + self._scores(mean, folds) - self._scores(mean[picks], picks)
        if self.rolling and "cost" in self.call.values and len(picks) > 1:
            losses = losses + (self.call.values["cost"][0].detach() * decisions.diff(dim=0).abs()).sum(-1).mean(0)
        return losses.where(solved & ~losses.isnan(), torch.inf)

    def _scores(self, decisions: Tensor, picks: Tensor, draws: Tensor | None = None) -> Tensor:
        """Of each candidate on the folds' pooled rows, or of one candidate on each of the `draws`."""
        scored = torch.isin(self.folds.owner, picks)
        rows, places = self.folds.validation[scored], torch.searchsorted(picks, self.folds.owner[scored])
        # An asset that stops trading is sold at its last price.
        samples, weights = self.samples[..., rows, :].nan_to_num(0.0), self.weights[..., rows]
        decisions = decisions[places].movedim(0, -2)
        if draws is not None:
            decisions, samples = (part[..., draws, :].movedim(-3, 0) for part in (decisions[0], samples))
            weights = weights[..., draws].movedim(-2, 0) + 1e-300  # a resample may draw only absent samples
        # The loss's own arguments stay as they were at the start. Learned ones could otherwise lower the yardstick.
        parts = list_parts(self.layer.loss, self.layer.constraints)
        own = {name: value for name, value in self.arguments.items() if name in collect_domains(parts)}
        with torch.no_grad():
            repeated = self.labelled(samples.expand(*decisions.shape[:-1], -1))
            given, domains = collect_arguments(parts, own, repeated)
            # A quadratic cost that is learned is a regulariser, and no part of the loss that it is learned for.
            counted = {"quadratic"} - {*self.layer.constraints.learn}
            given = {name: each for name, each in given.items() if name in counted or name not in Constraints.domains}
            call = Call.of("samples", repeated, weights, given, domains, per_column=self.layer.loss.per_column)
        scores = self.score(call.values, decisions.flatten(0, -3), call.samples, call.weights)
        if self.adds_costs:
            scores = scores + score_costs(self.layer, self.breach_penalties, call, decisions.flatten(0, -3))
        return scores.view(*decisions.shape[:2], -1).mean(2)
