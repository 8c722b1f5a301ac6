"""Gradient descent from several starts.

The loss is flat in an argument wherever its constraint is slack, and has several valleys between those plateaus. So a
ladder of starts is screened first. Across a long history, the best few then race on minibatches of its windows.
"""

import math
from collections.abc import Iterator
from itertools import count

import torch
from torch import Tensor

from .._errors import InputError
from .learned import ACTIVE_SHARE, join_candidates, pick_candidates
from .rebalancing import has_trading
from .search import Search

BETAS, FADE = (0.5, 0.7), 0.8  # a descent has a few dozen updates, so Adam and the ranking must soon forget
# An argument is on a plateau if multiplying it by e would change the loss by less than this share of its scale.
PLATEAU_SLOPE = 1e-4
# How many a pass has, unless one would then have fewer or more windows.
MINIBATCHES = 12
FEWEST_WINDOWS = 4
MOST_WINDOWS = 32
RUNGS = 4  # a race screens this many points for each of its starts
FINALISTS = 2  # they run its second half, and are then judged on all the windows
# Until some candidate meets the limits, each step also strides to where they are easier: by one raw unit, and then by
# this many times more each time.
STRIDE_GROWTH, MOST_STRIDES = 1.3, 20
LEAST_WINDOWS = 6
LEAST_PASSES = 6  # a time budget must pay for this many, or the oldest windows are left out


class MultiStart:
    """Candidates that descend side by side, from the layer's own values, the reference and a ladder.

    On the ladder, the first argument with a range climbs through it and the others are loose. For Linear-CRSO that
    leads from the plain ball, past where both constraints bind, to the bound alone.
    """

    def __init__(self, search: Search, rungs: int, scale: Tensor) -> None:
        learned, self.search, self.scale = search.objective.learned, search, scale
        starts = [{each.name: each.start for each in learned}]
        if search.caution and not all(map(torch.equal, starts[0].values(), search.reference.values())):
            starts.append(search.reference)
        for first in [each for each in learned if each.span is not None][:1]:
            ladder = (
                first.interpolate_range(ACTIVE_SHARE).lerp(first.loose(), (rung + 0.5) / rungs) for rung in range(rungs)
            )
            starts += [{each.name: each.loose() for each in learned} | {first.name: value} for value in ladder]
        self.positions = join_candidates(*starts)
        self.optimiser = torch.optim.Adam(
            [{"params": raw} for raw in self.positions.values()], 1, BETAS, PLATEAU_SLOPE / 1000
        )
        self.alive = torch.arange(len(starts), device=scale.device)[:, None].expand(-1, len(scale))  # (C, P)
        self.recent = scale.new_zeros(self.alive.shape)  # a fading sum of each one's losses
        self.stranded = torch.ones_like(scale, dtype=torch.bool)  # no run of the set has yet met the limits

    def keep(self, places: Tensor | int) -> None:
        """The runs at these places, or this many of the best."""
        places = self.recent.argsort(dim=0, stable=True)[:places] if isinstance(places, int) else places
        self.alive, self.recent = self.alive.gather(0, places), self.recent.gather(0, places)

    def move(self, picks: Tensor, rate: float, descends: bool = True) -> Tensor:
        """Update every run on these folds, and return the losses that they had. Some moves need no gradient."""
        with torch.set_grad_enabled(descends):
            candidates = {
                name: raw.requires_grad_() for name, raw in pick_candidates(self.positions, self.alive).items()
            }
            losses = self.search.objective(candidates, picks)
            if descends and not losses.requires_grad:
                raise InputError("The validation loss has no gradient in the learned arguments.")
            total = (losses.where(losses.isfinite(), 0.0) / self.scale).sum()
            leaves = list(candidates.values())
            gradients = (
                torch.autograd.grad(total, leaves, materialize_grads=True)
                if descends
                else [0 * each for each in leaves]
            )
        self.search.moves.append((self.alive, candidates))
        places = self.alive, torch.arange(len(self.scale), device=self.scale.device)
        failed, too_wide = losses.isinf(), self.search.objective.too_wide
        self.stranded &= too_wide.all(0)
        strides = self.stranded * STRIDE_GROWTH ** min(len(self.search.moves) - 1, MOST_STRIDES)
        for each, slope, group in zip(
            self.search.objective.learned, gradients, self.optimiser.param_groups, strict=True
        ):
            raw, at, slope = self.positions[each.name], candidates[each.name], slope.nan_to_num(0.0, 0.0, 0.0)
            fails, eases = (mask.view(*mask.shape, *[1] * (at.ndim - 2)) for mask in (failed, too_wide))
            if each.span is not None:
                # A slack constraint tightens, and one too tight to matter loosens. Adam makes full steps of this pull.
                flat = (slope.abs() < PLATEAU_SLOPE) & ~eases
                at = raw[places] = at.clamp(each.span[0], each.loose()).where(flat, at)
                slope = (PLATEAU_SLOPE * (at - each.interpolate_range(ACTIVE_SHARE)).sign()).where(flat, slope)
            # What fails for another reason than the limits is most often a set so tight that it is empty.
            slope = (at - each.loose()).sign().where(fails, slope)
            if easing := each.find_easing():
                slope = slope.masked_fill(eases, -easing)
                raw.index_put_(places, at.detach() + easing * strides.view(-1, *[1] * (at.ndim - 2)))
            raw.grad, group["lr"] = torch.zeros_like(raw).index_put(places, slope), rate * each.measure_step()
        self.optimiser.step()
        # A run that had failed resumes in last place.
        worst = self.recent.nan_to_num(posinf=-torch.inf).amax(0).nan_to_num(neginf=0.0)
        self.recent = FADE * self.recent.where(self.recent.isfinite(), worst) + losses
        return losses.detach()


@torch.no_grad()
def descend(search: Search) -> None:
    """A step costs as many solves as there are folds."""
    objective, options, reserve = search.objective, search.options, _fit_to_budget(search)
    folds, scale = objective.all_folds(), objective.measure_scale()
    parts = max(min(MINIBATCHES, len(folds) // FEWEST_WINDOWS), math.ceil(len(folds) / MOST_WINDOWS))
    races = objective.rolling and min(parts, options.steps) > FINALISTS
    objective.bar.total = len(folds) * (options.steps + 2 + (0 if races else options.starts + 1))
    if search.caution or objective.rolling:
        loss = objective.measure_from(search.reference, search.caution)
        scale = scale.maximum(loss[0].abs().nan_to_num(posinf=0.0))
    if objective.rolling and (len(folds) < LEAST_WINDOWS or not options.steps):
        search.remark += f" Fewer than {LEAST_WINDOWS} windows are too little to learn from." * bool(options.steps)
        return search.record(search.reference, loss)
    rate, steps = (options.step_size / parts**0.5, 0) if races else (options.step_size, options.steps)
    if races:
        search.record(search.reference, loss)
    runs = _race(search, parts, rate, scale, reserve) if races else MultiStart(search, options.starts, scale)
    waited, step = torch.zeros_like(scale), 0
    for move in count():
        losses = runs.move(folds, rate * (1 - min(step, steps) / (steps + 1)), step < steps)
        losses = losses.where(waited < options.patience, torch.nan)
        stranded = runs.stranded & (move < MOST_STRIDES)
        waited = torch.where((losses[0] < search.lowest().values) | stranded, 0, waited + 1) if move else waited
        search.record(search.moves[-1][1], losses)
        runs.keep(1)
        # A race's winner may fail on a window that its last minibatches lacked. It then goes on until it does not.
        finished = step >= steps and not (races and losses.isinf().all()) and not stranded.any()
        if finished or (waited >= options.patience).all() or search.time_spent() > 1:
            break
        step += not stranded.all()


def _race(search: Search, parts: int, rate: float, scale: Tensor, reserve: float) -> MultiStart:
    """The layer's own values race the best rung from each stretch of the ladder. Returns the finalists."""
    objective, options = search.objective, search.options
    began, budget = objective.solves, (options.steps + 1 - FINALISTS) * len(objective.all_folds())
    rungs, batches = min(RUNGS, max(1, parts // max(1, options.starts))), _draw_minibatches(search, parts)
    runs = MultiStart(search, options.starts * rungs, scale)
    losses, places = runs.move(next(batches), rate), runs.alive[:, 0]
    runs.keep(torch.cat([places[:1], places[1::rungs] + losses[1:].view(-1, rungs).argmin(1)])[:, None])
    for picks in batches:
        done = max((objective.solves - began) / budget, search.time_spent() / (1 - reserve))
        runs.keep(FINALISTS if done > 0.5 else len(runs.alive))
        if done + len(picks) * len(runs.alive) / budget > 1:
            break
        runs.move(picks, rate * (1 - done))
    runs.keep(FINALISTS)
    return runs


def _draw_minibatches(search: Search, parts: int) -> Iterator[Tensor]:
    folds, generator = search.objective.all_folds(), torch.Generator().manual_seed(search.options.seed)
    while True:
        if has_trading(search.objective.call.values):  # a decision then needs the one before it
            yield from (
                folds.tensor_split(parts)[at] for at in torch.randperm(parts, generator=generator, device="cpu")
            )
        else:
            order = torch.randperm(len(folds), generator=generator, device="cpu").to(folds.device)
            yield from (part.sort().values for part in order.tensor_split(parts))


def _fit_to_budget(search: Search) -> float:
    """Keep the latest windows that the time budget pays for, and return the share of it that the finalists need."""
    objective, folds = search.objective, search.objective.all_folds()
    if search.options.seconds is None:
        return 0.0
    objective.decide(search.reference, pilot := folds[-LEAST_WINDOWS:])
    each = search.time_spent() / len(pilot)
    if (affordable := max(1, int((1 - search.time_spent()) / each / LEAST_PASSES))) < len(folds):
        objective.folds = objective.folds.latest(affordable)
        search.remark = f" The time budget paid for only the latest {affordable} of the {len(folds)} windows."
    return FINALISTS * min(each * len(folds), 1 / LEAST_PASSES)
