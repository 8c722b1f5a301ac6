"""Learning one setting across the windows of a history.

The earlier windows are cut into runs, and each run's latest gradient is kept. Their mean is the gradient of the whole,
and their scatter gives its standard error. Every entry follows its own ratio of the two, t, against a pull back to its
start: it stays there while |t| is below `caution`, and otherwise ends about as far away as t exceeds that.
"""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._layers.layer import RobustDecision
from .._problem.ambiguity.base import TransportSet
from .._problem.component import Component, Values
from .descent import Options
from .grid import search_grid
from .study import Learned, Trace, learned_arguments
from .windows import Windows

HELD_OUT = 0.25  # the share of the windows, the latest, that only judge
# A standard error needs this many runs at least. There are that many, or more if each would pass so many windows.
LEAST_RUNS, RUNS, MOST_IN_A_RUN = 4, 8, 32
# Each pass's steps are this much shorter than the last one's.
SLOWING = 0.85
# A gradient below this share of the loss's scale is the solver's tolerance, and no evidence.
LEAST_ERROR = 1e-4


class Result(NamedTuple):
    losses: Tensor  # (T,)
    parameters: dict[str, Tensor]  # each (T, ...)
    best: int
    summary: str


def make_radius_relative(windows: Windows) -> None:
    """A learned radius keeps its size in the typical window, and follows each window's spread from now on."""
    ambiguity = windows.layer.ambiguity
    if isinstance(ambiguity, TransportSet) and "radius" in ambiguity.learn and not ambiguity.relative:
        whole = windows.spreads(seen=True).median() * windows.past.shape[2] ** (1 / ambiguity.norm)
        ambiguity.get_buffer("start_radius").sub_(math.log(whole))
        ambiguity.relative = True


def _moving(layer: RobustDecision) -> dict[nn.Parameter, float]:
    """Each parameter to learn, with the size of a large step in it."""
    found = {getattr(part, f"raw_{name}"): 1.0 for part in layer.components() for name in part.learn}
    if layer.estimator is not None and not isinstance(layer.estimator, Component):
        found |= {
            each: 0.3 * max(0.1, float(each.detach().square().mean().sqrt())) for each in layer.estimator.parameters()
        }
    return {parameter: unit for parameter, unit in found.items() if parameter.requires_grad}


def learns_something(layer: RobustDecision) -> bool:
    return bool(_moving(layer))


def _natural(layer: RobustDecision) -> Values:
    return {name: getattr(part, name).detach().clone() for part in layer.components() for name in part.learn}


def _runs(first: int, last: int, count: int) -> list[range]:
    return [range(*ends) for ends in pairwise(first + (last - first) * index // count for index in range(count + 1))]


class _Descent:
    def __init__(self, windows: Windows, runs: list[range], caution: float) -> None:
        self.windows, self.runs, self.caution, self.units = windows, runs, caution, _moving(windows.layer)
        self.starts = [parameter.detach().clone() for parameter in self.units]
        self.gradients: dict[range, tuple[Tensor, ...]] = {}
        self.scales = windows.spreads() * windows.steepness()

    def step(self, run: range, length: float) -> None:
        with torch.enable_grad():
            # In units of its own scale, a calm decade has as much to say as a crisis.
            loss = self.windows.loss(run) / self.scales[run.start : run.stop].mean()
            if loss.requires_grad:
                found = torch.autograd.grad(loss, list(self.units), materialize_grads=True)
                self.gradients[run] = tuple(gradient.nan_to_num(0.0, 0.0, 0.0) for gradient in found)
        if (count := len(self.gradients)) < LEAST_RUNS:
            return
        by_parameter = zip(self.units.items(), self.starts, zip(*self.gradients.values(), strict=True), strict=True)
        for (parameter, unit), start, gradients in by_parameter:
            table, offset = unit * torch.stack(gradients), (parameter - start) / unit
            # Few runs understate their own scatter, by the deviation of Student's t.
            error = table.std(0) * math.sqrt((count - 1) / (count * (count - 3))) + LEAST_ERROR
            pull = table.mean(0) / error + self.caution * offset
            rate = length / pull.abs().clamp_min(1 + self.caution)
            moved = offset - rate * pull
            parameter.copy_(start + unit * moved.sign() * (moved.abs() - rate * self.caution).relu())


@torch.no_grad()
def descend_history(
    windows: Windows, options: Options, caution: float, seed: int, deadline: float, tick: Callable[[float], None]
) -> Result:
    layer, count = windows.layer, len(windows)
    training = count - math.ceil(HELD_OUT * count)
    later = range(training, count)
    parameters = list(_moving(layer))
    losses, natural, states = [], [], []

    def judge() -> None:
        losses.append(windows.loss(later, in_turn=True))
        natural.append(_natural(layer))
        states.append([parameter.detach().clone() for parameter in parameters])
        tick(float(min(losses)))

    began = time.monotonic()
    judge()
    judging, reason = time.monotonic() - began, "every pass was made"
    runs = _runs(0, training, min(training, max(RUNS, math.ceil(training / MOST_IN_A_RUN)))) if training else []
    descent, generator = _Descent(windows, runs, caution), torch.Generator().manual_seed(seed)
    try:
        for epoch in range(options.steps * (training >= LEAST_RUNS)):
            for index in torch.randperm(len(runs), generator=generator, device="cpu").tolist():
                if out_of_time := time.monotonic() + judging > deadline:
                    break
                descent.step(runs[index], 2 * options.step_size * SLOWING**epoch / len(runs))
            if not (rests := all(map(torch.equal, parameters, states[-1]))):
                judge()
            if out_of_time or rests or len(losses) - 1 - int(torch.stack(losses).argmin()) >= options.patience:
                reason = "the time budget ran out" if out_of_time else "nothing moved" if rests else "the gains stopped"
                break
    finally:  # Ctrl-C too leaves the best setting so far
        best = int(torch.stack(losses).argmin())
        for parameter, value in zip(parameters, states[best], strict=True):
            parameter.copy_(value)

    if training < LEAST_RUNS:
        summary = (
            f"{count} window{'s are' if count > 1 else ' is'} too little to learn from, so the starting values stay."
        )
    else:
        outcome = (
            f"Their loss fell from {losses[0]:.4g} to {losses[best]:.4g}."
            if best
            else "No move had the evidence of both, so the starting values stay."
        )
        summary = f"Learned on {training} windows and judged on the {len(later)} after them, until {reason}. {outcome}"
    return Result(
        torch.stack(losses), {name: torch.stack([each[name] for each in natural]) for name in natural[0]}, best, summary
    )


class _Grid:
    """What `search_grid` needs: every candidate is judged on all the windows."""

    def __init__(self, windows: Windows, deadline: float) -> None:
        self.windows, self.deadline = windows, deadline
        self.arguments = learned_arguments(
            windows.layer, windows.spreads().mean()[None], windows.past.shape[1:], windows.arguments
        )

    def learned(self) -> list[Learned]:
        return self.arguments

    def store(self, raws: Values) -> None:
        for each in self.arguments:
            each.owner._store(each.name, raws[each.name][0])

    def _losses(self, raws: Values) -> Iterator[Tensor]:
        for candidate in zip(*raws.values(), strict=True):
            if self.windows.solves and time.monotonic() > self.deadline:
                yield self.arguments[0].start.new_tensor(torch.nan)
            else:
                self.store(dict(zip(raws, candidate, strict=True)))
                yield self.windows.loss(range(len(self.windows)), in_turn=True)

    def losses(self, raws: Values) -> Tensor:
        return torch.stack(list(self._losses(raws)))[:, None]


def search_history(
    windows: Windows, values: Mapping[str, Any], deadline: float, tick: Callable[[float], None]
) -> Result:
    grid = _Grid(windows, deadline)
    trace: Trace = search_grid(grid, values, lambda trace: tick(float(trace.losses.nan_to_num(torch.inf).min())))
    grid.store(trace.best_raws())
    tried = int(trace.evaluations())
    natural = {each.name: each.owner._decode(each.name, trace.raws[each.name][:tried, 0]) for each in grid.learned()}
    summary = f"Took the best of {tried} settings on {len(windows)} windows."
    return Result(trace.losses[:tried, 0], natural, int(trace.best()), summary)
