"""Gradient descent from several starts.

The loss is flat in an argument wherever its constraint is slack, and has several valleys between those plateaus. So a
ladder of starts is screened first. Across a long history, the best few then race on minibatches of its windows.
"""

import math
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import torch
from torch import Tensor

from .._problem.component import Values
from .learned import FELT, joined
from .search import Search
from .walkers import Walkers

MINIBATCHES, FEWEST, MOST = 12, 4, 32  # how many a pass has, unless one would then have fewer or more windows
RUNGS = 4  # a race screens this many points for each of its starts
FINALISTS = 2  # they run its second half, and are then judged on all the windows
LEAST_WINDOWS = 6
LEAST_PASSES = 6  # a time budget must pay for this many, or the oldest windows are left out


class Options(NamedTuple):
    steps: int
    step_size: float
    starts: int
    patience: int


@torch.no_grad()
def descend(search: Search, options: Options) -> None:
    """A step costs as many solves as there are folds."""
    objective, reserve = search.objective, _fit_to_budget(search)
    folds, scale = objective.all_folds(), objective.spreads(as_seen=False)
    parts = max(min(MINIBATCHES, len(folds) // FEWEST), math.ceil(len(folds) / MOST))
    races = objective.rolling and min(parts, options.steps) > FINALISTS
    search.bar.total = len(folds) * (options.steps + 2 + (0 if races else options.starts + 1))
    if search.caution or objective.rolling:
        loss = objective.measure_from(search.reference, search.caution)
        scale = scale.maximum(loss[0].abs().nan_to_num(posinf=0.0))
    if too_few := objective.rolling and len(folds) < LEAST_WINDOWS:
        search.remark += f" Fewer than {LEAST_WINDOWS} windows are too little to learn from."
    if too_few or races or (objective.rolling and not options.steps):
        search.record(search.reference, loss)
        if not races:
            return
    rate, steps = (options.step_size / parts**0.5, 0) if races else (options.step_size, options.steps)
    if races:
        walkers = _race(search, options, parts, rate, scale, reserve)
    else:
        walkers = Walkers(search, joined(*_starts(search), *_ladder(search, options.starts)), scale)
    waited = torch.zeros_like(scale)
    for step in count():
        candidates, losses = walkers.move(folds, rate * (1 - min(step, steps) / (steps + 1)))
        losses = losses.where(waited < options.patience, torch.nan)
        if step:
            waited = torch.where(losses[0] < search.lowest().values, 0, waited + 1)
        search.record(candidates, losses)
        walkers.keep_best(1)
        # A race's winner may fail on a window that its last minibatches lacked. It then goes on until it does not.
        finished = step >= steps and not (races and losses.isinf().all())
        if finished or (waited >= options.patience).all() or search.time_spent() > 1:
            break


def _starts(search: Search) -> list[Values]:
    """The layer's own values, and the reference if it is another."""
    own = {each.name: each.start for each in search.objective.learned}
    same = all(map(torch.equal, own.values(), search.reference.values()))
    return [own] if same or not search.caution else [own, search.reference]


def _ladder(search: Search, rungs: int) -> list[Values]:
    """The first argument with a range climbs through it, and the others are loose.

    For Linear-CRSO this leads from the plain ball, past where both constraints bind, to the bound alone.
    """
    learned = search.objective.learned
    first = next((each for each in learned if each.span is not None), None)
    values = [first.along(FELT).lerp(first.loose(), (rung + 0.5) / rungs) for rung in range(rungs)] if first else []
    return [{each.name: value if each is first else each.loose() for each in learned} for value in values]


def _race(search: Search, options: Options, parts: int, rate: float, scale: Tensor, reserve: float) -> Walkers:
    """The layer's own values race the best rung from each stretch of the ladder. Returns the finalists."""
    objective, rungs = search.objective, min(RUNGS, max(1, parts // max(1, options.starts)))
    batches = _minibatches(objective.all_folds(), parts, objective.chained(), objective.seed)
    began, budget = objective.solves, (options.steps + 1 - FINALISTS) * len(objective.all_folds())
    walkers = Walkers(search, joined(*_starts(search), *_ladder(search, options.starts * rungs)), scale)
    _, losses = walkers.move(next(batches), rate)
    places = torch.arange(len(losses), device=losses.device)
    walkers.keep(torch.cat([places[:1], places[1::rungs] + losses[1:].view(-1, rungs).argmin(1)])[:, None])
    for picks in batches:
        done = max((objective.solves - began) / budget, search.time_spent() / (1 - reserve))
        walkers.keep_best(FINALISTS if done > 0.5 else len(walkers.alive))
        if done + len(picks) * len(walkers.alive) / budget > 1:
            break
        walkers.move(picks, rate * (1 - done))
    walkers.keep_best(FINALISTS)
    return walkers


def _minibatches(folds: Tensor, parts: int, consecutive: bool, seed: int) -> Iterator[Tensor]:
    generator = torch.Generator().manual_seed(seed)
    while True:
        order = torch.randperm(parts if consecutive else len(folds), generator=generator, device="cpu")
        if consecutive:
            yield from (folds.tensor_split(parts)[place] for place in order.tolist())
        else:
            yield from (part.sort().values for part in folds[order.to(folds.device)].tensor_split(parts))


def _fit_to_budget(search: Search) -> float:
    """Keep the latest windows that the time budget pays for, and return the share of it that the finalists need."""
    objective, folds = search.objective, search.objective.all_folds()
    if search.seconds == math.inf:
        return 0.0
    objective.decide(search.reference, pilot := folds[-LEAST_WINDOWS:])
    each = search.time_spent() / len(pilot)
    affordable = max(1, int((1 - search.time_spent()) / each / LEAST_PASSES))
    if affordable < len(folds):
        objective.folds = objective.folds.latest(affordable)
        search.remark = f" The time budget paid for only the latest {affordable} of the {len(folds)} windows."
    return FINALISTS * min(each * len(folds), 1 / LEAST_PASSES)
