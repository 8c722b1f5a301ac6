"""Gradient descent on the cross-validated loss."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._errors import InputError
from .._layers.resuming import part_of
from .._problem.component import Values
from .._problem.units import spread_of
from .._solution import Solution
from .study import Learned, Study, Trace

GROWTH, SHRINKAGE = 1.2, 0.5
LEAST_STRIDE = 0.03
# A parameter is on a plateau if multiplying it by e would change the loss by less than this share of its scale.
FLAT = 1e-4
# How far past its range a parameter may go, in raw units.
OVERSHOOT = 1.0


class Options(NamedTuple):
    steps: int
    step_size: float
    starts: int
    patience: int


class Walker:
    """One parameter's descent. It follows the gradient's direction, and not its size, with a stride that grows
    while the direction holds and halves when it turns. So no learning rate depends on the data's scale."""

    def __init__(self, learned: Learned, raw: Tensor, stride: float) -> None:
        self.span, self.shape = learned.span, raw.shape
        self.position = raw.reshape(len(raw), -1)
        self.direction, self.stride = torch.zeros_like(self.position), torch.full_like(self.position[:, :1], stride)

    def raw(self) -> Tensor:
        return self.position.view(1, *self.shape)

    def step(self, gradient: Tensor, flat: Tensor, failed: Tensor) -> None:
        gradient = gradient.reshape(self.position.shape)
        size = gradient.norm(dim=1, keepdim=True)
        direction = -gradient / size.clamp_min(1e-300)
        if self.span is not None:
            # A slack constraint gives no gradient, so tighten it. Near the bottom of its range, loosen it instead.
            low, high = self.span[..., None]
            direction = direction.where(size > flat, (torch.lerp(low, high, 0.25) - self.position).sign())
        direction = torch.where(failed, -self.direction, direction)
        turn = (direction * self.direction).sum(1, keepdim=True)
        self.stride = self.stride * torch.where(turn < 0, SHRINKAGE, torch.where(turn > 0, GROWTH, 1.0))
        position = self.position + self.stride * direction
        if self.span is not None:
            position = position.clamp(self.position.minimum(low - OVERSHOOT), self.position.maximum(high + OVERSHOOT))
        self.direction, self.position, self.moved = direction, position, (position - self.position).norm(dim=1)


def _starts(learned: list[Learned], count: int, cautious: bool) -> Values:
    """The layer's own values, then points spread along the diagonal of the ranges."""
    count = count if any(each.span is not None for each in learned) else 0
    fractions = (torch.arange(count, device=learned[0].start.device) + 1) / (count + 1)
    if cautious and count % 2 == 0:  # the middle is what every other candidate has to beat
        fractions, count = torch.cat([fractions, fractions.new_tensor([0.5])]), count + 1
    return {
        each.name: torch.cat([each.start, each.along_span(fractions)])
        if each.span is not None
        else each.start.repeat_interleave(count + 1, 0)
        for each in learned
    }


def _with_gradients(study: Study, raws: Values, warm_start: Solution | None) -> tuple[Tensor, Values, Solution]:
    with torch.enable_grad():
        leaves = {name: raw.detach().clone().requires_grad_() for name, raw in raws.items()}
        losses, solution = study.evaluate(leaves, warm_start)
        if not losses.requires_grad:
            raise InputError("The validation loss has no gradient in the learned arguments.")
        total = losses.where(losses.isfinite(), 0.0).sum()
        gradients = torch.autograd.grad(total, list(leaves.values()), materialize_grads=True)
    return (
        losses.detach(),
        {name: gradient.nan_to_num(0.0, 0.0, 0.0) for name, gradient in zip(leaves, gradients, strict=True)},
        solution,
    )


def descend(study: Study, options: Options, tick: Callable[[Trace], None]) -> Trace:
    learned = study.learned()
    raws = _starts(learned, options.starts, study.caution is not None)
    losses, gradients, solution = _with_gradients(study, raws, None)
    trace = Trace(raws, losses)
    tick(trace)
    walkers = {each.name: Walker(each, trace.best_raws()[each.name], options.step_size) for each in learned}
    gradients, lowest = Trace(gradients, losses).best_raws(), losses.amin(0)
    spread = spread_of(study.samples, study.weights).reshape(len(lowest), -1).mean(1)
    flat = FLAT * lowest.abs().nan_to_num(posinf=0.0).maximum(spread)[:, None]
    waited, latest, active = torch.zeros_like(lowest), lowest, lowest.isfinite()
    solved, candidates = torch.ones_like(active), trace.best()
    for _ in range(options.steps):
        for name, walker in walkers.items():
            walker.step(gradients[name], flat, latest.isinf()[:, None])
        moving = torch.stack([walker.moved for walker in walkers.values()]).amax(0) > LEAST_STRIDE * options.step_size
        active &= moving & (waited < options.patience)
        if not active.any():
            break
        raws, latest = {name: walker.raw() for name, walker in walkers.items()}, torch.full_like(lowest, torch.nan)
        warm_start = part_of(solution, (slice(None), candidates[active], active[solved].nonzero()[:, 0]))
        tried = {name: raw[:, active] for name, raw in raws.items()}
        losses, found, solution = _with_gradients(study.subset(active), tried, warm_start)
        solved, candidates = active.clone(), torch.zeros_like(candidates)
        latest[active] = losses[0]
        for name, gradient in found.items():
            gradients[name][active] = gradient[0]
        trace = trace.extended(raws, latest[None])
        tick(trace)
        waited, lowest = torch.where(latest < lowest, 0, waited + 1), lowest.fmin(latest)
    return trace
