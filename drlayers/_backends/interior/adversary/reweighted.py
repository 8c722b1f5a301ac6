"""The adversary that changes the samples' probabilities, within a divergence ball.

It wraps an adversary at rest, and makes an unknown of the mass that each sample supplies. θ gains the dual variables η
of the total mass and λ of the radius. By (10) a sample's level is dy = (level row)·dv − κ·supply·dm + (its offset), so
with (16) and the *mass row* (level row, −1, −f),

    (κ·supply + h)·dm = (mass row)·θ + h·ρ·dν + (the level's offset) − b_y − (the level's residual)             (17)
"""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._problem.program import Expectation, Plan
from ..algebra import add_lower, interpolate, largest, magnitude, smallest, weighted_sum
from ..cones import Lengths, Orthant, Pair, Target
from .base import Adversary, Duals
from .divergences import DIVERGENCES, Move, Point
from .focus import Focus
from .masses import share_barrier


class State(NamedTuple):
    inner: Any
    masses: Tensor  # m, and m − ν, (B, 2, N)
    threshold: Tensor  # η, (B, 1, 1)
    budget: Pair  # λ, and what is left of the radius. They are times and over its unit
    walls: Pair | None  # the divergence's own


class Residuals(NamedTuple):
    inner: Any
    level: Tensor
    total: Tensor
    budget: Tensor
    walls: Tensor | None


class Reduced(NamedTuple):
    inner: Any
    excess: Tensor  # the right-hand side of (17) at θ = 0
    rhs: Tensor  # of the budget's (3)
    walls: tuple[Tensor | None, Tensor | None]
    multiplier_step: Tensor | float = 0.0


class Reweighted(NamedTuple):
    inner: Adversary
    weights: Tensor  # (B, 1, N)
    barrier_weights: Tensor
    supply: Tensor  # the first over the second
    radius: Tensor  # (B, 1, 1)
    unit: Tensor  # of the radius, such that λ times it is about one
    kind: str
    focused: bool

    @staticmethod
    def of(part: Expectation, focused: bool, adversary_of: Callable[[Expectation], Adversary]) -> "Reweighted":
        assert part.reweighting
        weights, radius = part.weights[:, None], part.reweighting.radius[:, None, None]
        barrier_weights, supply = share_barrier(weights)
        supply = supply.where(weights > 0, largest(supply.detach() * (weights > 0)))  # as the sample that it repeats
        inner = adversary_of(part._replace(weights=barrier_weights[:, 0], reweighting=None))
        unit = radius.detach().maximum(radius.detach().sqrt())
        return Reweighted(inner, weights, barrier_weights, supply, radius, unit, part.reweighting.kind, focused)

    def start(self, variables: Tensor, least_barrier: Tensor, multiplier: Tensor | None = None) -> tuple[State, Tensor]:
        """The price starts so high that the barrier's pull on the masses spends a part of the radius."""
        kind, whole = DIVERGENCES[self.kind], torch.ones_like(self.radius) if multiplier is None else multiplier
        even, barrier = self.inner.start(variables, least_barrier, multiplier)
        system: Any = self.inner.at(even, multiplier)
        pull, levels = barrier * (system.degree + kind.degree) / whole, system.levels()
        price = (2 * pull + largest(levels) - smallest(levels)) / self.radius
        excess = kind.guess_excess((pull / price).clamp_max(0.5) * (self.supply.reciprocal() - 1).relu())
        point, supply = Point(1 + excess, excess, self.supply, price, whole), whole * self.supply * (1 + excess)
        inner, walls = self.inner.start(variables, barrier, supply)[0], kind.start(point, barrier)
        system = self.inner.at(inner, supply)
        threshold = weighted_sum(system.levels() - kind(point, walls).level, self.weights)
        budget = Pair(price * self.unit, barrier / (price * self.unit))
        return State(inner, whole * torch.cat(point[:2], 1), threshold, budget, walls), barrier

    def export(self, state: State) -> State:
        return state._replace(inner=self.inner.export(state.inner))

    def blend(self, exported: State, start: State, share: Tensor) -> State:
        inner = self.inner.blend(exported.inner, start.inner, share)
        return interpolate(exported._replace(inner=None), start, share)._replace(inner=inner)

    def read_duals(self, state: State) -> Duals:
        return Duals((state.budget.primal / self.unit).flatten(), None)

    def at(self, state: State, multiplier: Tensor | None = None) -> "ReweightedSystem":
        return ReweightedSystem(self, state, multiplier)


class ReweightedSystem:
    idle_degree: Tensor | float = 0.0

    def __init__(self, data: Reweighted, state: State, multiplier: Tensor | None) -> None:
        self.data, self.state, self.weights = data, state, data.weights
        self.multiplier = 1.0 if multiplier is None else multiplier
        self.inner: Any = data.inner.at(state.inner, data.supply * state.masses[:, :1])
        self.price, self.cone = state.budget.primal / data.unit, Orthant(state.budget, find_dual=True)
        ratio, excess = (state.masses if multiplier is None else state.masses / multiplier).chunk(2, 1)
        self.point = Point(ratio, excess, data.supply, self.price, self.multiplier)
        self.divergence = DIVERGENCES[data.kind](self.point, state.walls)
        self.degree = self.inner.degree + 1 + self.divergence.degree
        self.focus = None
        if data.focused and (walls := state.walls):
            gaps = (walls.primal * walls.dual).view(len(ratio), 1, -1)
            self.focus = Focus(gaps, self._kept_and_lost(state), data.barrier_weights)

    def _kept_and_lost(self, point: State) -> Tensor:
        """Total variation has a kink between these parts of a sample's mass."""
        assert point.walls
        return torch.cat([self.data.supply * point.masses[:, :1], point.walls.dual[:, :1]], 2)

    def _aim(self, target: Target | None, affine: State | None) -> Target | None:
        """The barrier also goes to the few samples that take all the mass that moves."""
        if not (self.focus and target and self.state.walls):
            return target
        shares, gains = self.focus.share(target, affine and self._kept_and_lost(affine)), self.state.walls.dual[:, 1:]
        mixed = torch.add(shares, gains / weighted_sum(gains, self.data.barrier_weights)) / 2
        return target._replace(barrier=target.barrier * mixed.where(target.correction > 0, shares))

    def _mean(self, values: Tensor | float) -> Tensor:
        return (self.weights * values).sum(2, keepdim=True)

    def cost(self) -> Tensor:
        """η + λ·R + Σ w·(ρ·(y − η) − λ·φ), which is stationary in the ratios."""
        return self._cost_at(self.inner.levels(), self.state)

    def cost_change(self, step: State) -> Tensor:
        return self._cost_at(self.inner.levels(step.inner), step)

    def _cost_at(self, levels: Tensor, point: State) -> Tensor:
        own = self.divergence
        left = (self.data.radius - self._mean(own.value)) / self.data.unit
        return self._mean(own.ratio * levels - own.excess * point.threshold).addcmul(point.budget.primal, left)

    def gap(self) -> Tensor:
        gap, walls = self.inner.gap() + self.cone.gap(), self.divergence.cone
        return gap + weighted_sum(walls.gap(), self.data.barrier_weights) if walls else gap

    def off_centre(self, barrier: Tensor) -> Tensor:
        off, walls = self.inner.off_centre(barrier) + self.cone.off_centre(barrier), self.divergence.cone
        barrier = barrier * self.focus.shares if self.focus else barrier
        return off + weighted_sum(walls.off_centre(barrier), self.data.barrier_weights) if walls else off

    def residuals(self, variables: Tensor) -> tuple[Residuals, Tensor]:
        (inner, gradient), data, state, own = self.inner.residuals(variables), self.data, self.state, self.divergence
        level, total = state.threshold + own.level - self.inner.levels(), -self._mean(state.masses[:, 1:])
        budget = (self.multiplier * data.radius - self._mean(own.spending)) / data.unit - state.budget.dual
        return Residuals(inner, level, total, budget, own.residual()), gradient

    def infeasibility(self, residuals: Residuals) -> Tensor:
        """Each is relative to the terms that it is a difference of, or is what it changes the value by."""
        sizes = 1 + self.inner.levels().abs() + self.state.threshold.abs()
        errors = [residuals.level / sizes, residuals.total, residuals.budget]
        if residuals.walls is not None:
            errors += [residuals.walls[:, :1] / (1 + self.price), residuals.walls[:, 1:]]
        return torch.cat([self.inner.infeasibility(residuals.inner), *map(magnitude, errors)], 1).amax(1, keepdim=True)

    def schur_complement(self) -> Tensor:
        """In θ = (v, η, λ)."""
        matrix, own, unit = pad(self.inner.schur_complement(), (0, 2, 0, 2)), self.divergence, self.data.unit
        rows, gives = self.inner.level_rows()
        self.rows = torch.cat([rows, torch.full_like(gives, -1.0), -own.slope / unit], 1)
        self.gives = gives * self.data.supply
        self.ease = (self.gives + own.stiffness).reciprocal()
        add_lower(matrix, self.rows * (self.ease * self.weights), self.rows)
        matrix[:, -1:, -1:].add_(self.cone.scaling + self._mean(own.give) / unit.square())
        return matrix

    def operator(self) -> NoReturn:
        raise NotImplementedError("A divergence has two dual variables, so its matrix is small.")

    def _sum_rows(self, factors: Tensor) -> Tensor:
        return self.rows.bmm((factors * self.weights).mT)

    def reduce(self, residuals: Residuals, target: Target | None, affine: State | None) -> tuple[Tensor, Reduced]:
        aim = self._aim(target, affine)
        gradient, inner = self.inner.reduce(residuals.inner, aim, affine.inner if affine else None)
        guess = affine and Move(self._net_mass(affine), affine.budget.primal / self.data.unit)
        level, spending, walls = self.divergence.offsets(residuals.walls, aim, guess, affine and affine.walls)
        excess = self.inner.level_offsets(inner) - residuals.level - level
        rhs = self.cone.rhs(target, affine.budget if affine else None)
        budget = residuals.budget - rhs - self._mean(spending) / self.data.unit
        gradient = torch.cat([gradient, residuals.total, budget], 1) + self._sum_rows(self.ease * excess)
        return gradient, Reduced(inner, excess, rhs, (walls, residuals.walls))

    def _net_mass(self, step: State) -> Tensor:
        """dm − ρ·dν"""
        mass, excess = step.masses.chunk(2, 1)
        return excess - self.divergence.excess * (mass - excess)

    def _find_yield(self) -> Tensor:
        """The part of each ρ whose level gives way when ν grows."""
        return self.divergence.ratio * self.gives * self.ease

    def cost_row(self) -> tuple[Tensor, Tensor]:
        own, yielding, data = self.divergence, self._find_yield(), self.data
        in_variables = self._sum_rows(own.ratio * own.stiffness * self.ease)[:, :-2]
        in_price = (data.radius + self._mean(yielding * own.slope - own.value)) / data.unit
        row = torch.cat([in_variables, self._mean(yielding - own.excess), in_price], 1)
        return row, self._mean(yielding * own.stiffness * own.ratio)

    def cost_offset(self, reduced: Reduced) -> Tensor:
        levels = self.divergence.ratio * self.inner.level_offsets(reduced.inner)
        return self._mean(levels - self._find_yield() * reduced.excess)

    def load(self, reduced: Reduced, multiplier_step: Tensor) -> Reduced:
        return reduced._replace(multiplier_step=multiplier_step)

    def expand(self, reduced: Reduced, change: Tensor) -> State:
        own, whole, (variables, threshold, price) = (
            self.divergence,
            reduced.multiplier_step,
            change.split_with_sizes([change.shape[1] - 2, 1, 1], 1),
        )
        net = self.ease * reduced.excess.baddbmm(change.mT, self.rows) - self._find_yield() * whole
        masses = torch.cat([net + own.ratio * whole, net + own.excess * whole], 1)
        inner = self.inner.expand(self.inner.load(reduced.inner, self.data.supply * masses[:, :1]), variables)
        walls = own.step(*reduced.walls, Move(net, price / self.data.unit))
        return State(inner, masses, threshold, Pair(price, self.cone.respond(reduced.rhs, price)), walls)

    def rates(self, step: State) -> list[Lengths]:
        shrinking, walls = smallest(step.masses[:, :1] / self.state.masses[:, :1]), self.divergence.cone
        rates = [*self.inner.rates(step.inner), self.cone.rates(step.budget), Lengths(0 * shrinking, shrinking)]
        return [*rates, walls.rates(step.walls)] if walls and step.walls else rates

    def shorten(self, step: State, lengths: Lengths, fraction: Tensor) -> Lengths:
        return lengths

    def add_step(self, step: State, lengths: Lengths) -> State:
        state = self.state
        return State(
            self.inner.add_step(step.inner, lengths),
            state.masses.addcmul(step.masses, lengths.dual),
            state.threshold.addcmul(step.threshold, lengths.primal),
            state.budget.add_step(step.budget, lengths),
            state.walls and step.walls and state.walls.add_step(step.walls, lengths),
        )

    def plan(self) -> Plan:
        weights = (self.weights * self.point.ratio)[:, 0]
        return self.inner.plan()._replace(weights=weights / weights.sum(1, keepdim=True))
