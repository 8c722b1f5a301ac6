"""Several adversaries as one: the objective's, and one for each limit.

A limit holds its adversary's cost, plus a cost in v, at or below zero, with a slack s and a multiplier ν. That
adversary's dual variables sum to ν where the objective's sum to one. Once its blocks are eliminated, the limit is one
more inequality in θ, with the row of `cost_row` and some extra give κ:

    (s/ν + κ)·dν = row·θ + (the cost's step at θ = 0) − residual + (the right-hand side of (3))             (15)
"""

from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from ...._problem.program import LimitDuals, Plan
from ...._safeguards.interior import STARTING
from ..algebra import Affine, add_lower, interpolate, largest
from ..cones import Lengths, Orthant, Pair, Target
from .base import Adversary, Duals


class State(NamedTuple):
    adversaries: tuple[Any, ...]
    limits: Pair  # s and ν, (B, L, 1)


class Residuals(NamedTuple):
    adversaries: tuple[Any, ...]
    limits: Tensor


class Reduced(NamedTuple):
    adversaries: tuple[Any, ...]
    rhs: Tensor
    excess: Tensor  # the right-hand side of (15) at θ = 0


class Limited(NamedTuple):
    adversaries: tuple[Adversary, ...]  # the objective's comes first
    costs: Affine  # the limits' own, in v

    def start(self, variables: Tensor, least_barrier: Tensor, multiplier: Tensor | None = None) -> tuple[State, Tensor]:
        """A barrier above the usual one is shared between each limit's slack and its multiplier."""
        usual = STARTING.limit_headroom * largest(
            torch.cat([each.start(variables, 0 * least_barrier)[1] for each in self.adversaries], 1)
        )
        barrier = usual.maximum(least_barrier)
        multiplier = (barrier / usual).sqrt()
        own, *others = self.adversaries
        states = own.start(variables, barrier)[0], *(each.start(variables, barrier, multiplier)[0] for each in others)
        multipliers = multiplier.expand_as(self.costs.constant)
        return State(states, Pair(STARTING.limit_headroom * barrier / multipliers, multipliers.clone())), barrier

    def export(self, state: State) -> State:
        return state._replace(adversaries=self._each("export", state.adversaries))

    def blend(self, exported: State, start: State, share: Tensor) -> State:
        states = self._each("blend", exported.adversaries, start.adversaries, [share] * len(self.adversaries))
        return State(states, interpolate(exported.limits, start.limits, share))

    def read_duals(self, state: State) -> Duals:
        own, *others = self._each("read_duals", state.adversaries)
        limits = (LimitDuals(state.limits.dual[:, place, 0], *each[:2]) for place, each in enumerate(others))
        return own._replace(limits=tuple(limits))

    def at(self, state: State, multiplier: Tensor | None = None) -> "LimitedSystem":
        return LimitedSystem(self, state)

    def _each(self, method: str, *arguments: Any) -> tuple[Any, ...]:
        return _each(self.adversaries, method, *arguments)


def _each(parts: Any, method: str, *arguments: Any) -> tuple[Any, ...]:
    """Call the method of each part, on its own entry of each argument."""
    return tuple(getattr(part, method)(*own) for part, *own in zip(parts, *arguments, strict=True))


class LimitedSystem:
    def __init__(self, data: Limited, state: State) -> None:
        self.costs, self.cone, self.count = data.costs, Orthant(state.limits), data.costs.matrix.shape[2]
        self.systems = data._each("at", state.adversaries, [None, *state.limits.dual.split(1, 1)])
        self.objective, *self.limits = self.systems
        self.degree = sum(each.degree for each in self.systems) + len(self.limits)
        self.idle_degree = sum(each.idle_degree for each in self.systems)

    def cost(self) -> Tensor:
        return self.objective.cost()

    def cost_change(self, step: State) -> Tensor:
        return self.objective.cost_change(step.adversaries[0])

    def gap(self) -> Tensor:
        return sum(_each(self.systems, "gap"), self.cone.gap())

    def off_centre(self, barrier: Tensor) -> Tensor:
        return sum((each.off_centre(barrier) for each in self.systems), self.cone.off_centre(barrier))

    def residuals(self, variables: Tensor) -> tuple[Residuals, Tensor]:
        residuals, gradients = zip(*(each.residuals(variables) for each in self.systems), strict=True)
        slack, multipliers = self.cone.pair
        unmet = -self.costs(variables) - torch.cat(_each(self.limits, "cost"), 1) - slack
        return Residuals(residuals, unmet), sum(gradients, self.costs.matrix.mT.bmm(multipliers))

    def infeasibility(self, residuals: Residuals) -> Tensor:
        own = residuals.limits.abs() / (1 + self.cone.pair.primal + self.costs.constant.abs())
        return largest(torch.cat([own, *_each(self.systems, "infeasibility", residuals.adversaries)], 1))

    def schur_complement(self) -> Tensor:
        """In θ = (v, each adversary's dual variables in turn)."""
        parts, count = _each(self.systems, "schur_complement"), self.count
        ends = [sum(part.shape[1] - count for part in parts[:place]) + count for place in range(len(parts) + 1)]
        self.places = list(map(slice, ends, ends[1:]))
        matrix = parts[0].new_zeros(len(parts[0]), ends[-1], ends[-1])
        for part, place in zip(parts, self.places, strict=True):
            matrix[:, :count, :count].add_(part[:, :count, :count])
            matrix[:, place, :count], matrix[:, place, place] = part[:, count:, :count], part[:, count:, count:]
        rows, gives = zip(*_each(self.limits, "cost_row"), strict=True)
        self.rows = matrix.new_zeros(len(matrix), ends[-1], len(rows))
        self.rows[:, :count] = self.costs.matrix.mT
        for column, row, place in zip(self.rows.split(1, 2), rows, self.places[1:], strict=True):
            column[:, :count].add_(row[:, :count])
            column[:, place] = row[:, count:]
        self.stiffness = (self.cone.scaling + torch.cat(gives, 1)).reciprocal()
        add_lower(matrix, self.rows * self.stiffness.mT, self.rows)
        return matrix

    def operator(self) -> NoReturn:
        raise NotImplementedError("Several adversaries share a dense matrix.")

    def reduce(self, residuals: Residuals, target: Target | None, affine: State | None) -> tuple[Tensor, Reduced]:
        guesses = affine.adversaries if affine else [None] * len(self.systems)
        found = _each(self.systems, "reduce", residuals.adversaries, [target] * len(self.systems), guesses)
        (gradients, reduced), count = zip(*found, strict=True), self.count
        shared = torch.stack([each[:, :count] for each in gradients]).sum(0)
        gradient = torch.cat([shared, *(each[:, count:] for each in gradients)], 1)
        rhs = self.cone.rhs(target, affine.limits if affine else None)
        excess = torch.cat(_each(self.limits, "cost_offset", reduced[1:]), 1) - residuals.limits + rhs
        return gradient.baddbmm(self.rows, self.stiffness * excess), Reduced(reduced, rhs, excess)

    def expand(self, reduced: Reduced, change: Tensor) -> State:
        multipliers = self.stiffness * reduced.excess.baddbmm(self.rows.mT, change)
        loaded = reduced.adversaries[0], *_each(self.limits, "load", reduced.adversaries[1:], multipliers.split(1, 1))
        changes = [torch.cat([change[:, : self.count], change[:, place]], 1) for place in self.places]
        steps = _each(self.systems, "expand", loaded, changes)
        return State(steps, Pair(self.cone.respond(reduced.rhs, multipliers), multipliers))

    def rates(self, step: State) -> list[Lengths]:
        rates = (rate for rates in _each(self.systems, "rates", step.adversaries) for rate in rates)
        return [self.cone.rates(step.limits), *rates]

    def shorten(self, step: State, lengths: Lengths, fraction: Tensor) -> Lengths:
        for system, own in zip(self.systems, step.adversaries, strict=True):
            lengths = system.shorten(own, lengths, fraction)
        return lengths

    def add_step(self, step: State, lengths: Lengths) -> State:
        states = _each(self.systems, "add_step", step.adversaries, [lengths] * len(self.systems))
        return State(states, self.cone.pair.add_step(step.limits, lengths))

    def plan(self) -> Plan:
        return self.objective.plan()
