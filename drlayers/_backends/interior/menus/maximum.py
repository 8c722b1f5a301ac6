"""The node of a maximum. Each option has a slack s below the level, and a mass π."""

from typing import Any, NamedTuple

from torch import Tensor

from ...._safeguards.interior import FOCUSING
from ..adversary.masses import MassBalance, measure_deficit
from ..algebra import largest, magnitude, weighted_sum
from ..cones import Lengths, Orthant, Pair, Target


class State(NamedTuple):
    level: Tensor  # (B, 1, N)
    options: Pair  # s and π, (B, 1, M), with the samples of an option side by side
    inner: Any


class Residuals(NamedTuple):
    level: Tensor
    mass: Tensor
    inner: Any


class Reduced(NamedTuple):
    rhs: Tensor
    mass_rhs: Tensor
    deficit: Tensor
    inner: Any


class Maximum(NamedTuple):
    """An option is worth an affine function of θ, plus the level of any `inner` node, whose samples the options are."""

    rows: Tensor  # (B, size of θ, M)
    constants: Tensor | None
    weights: Tensor  # of the samples in the barrier, (B, 1, N)
    shares: Tensor  # of a sample's barrier, for each option, (B, 1, M)
    degree: float  # what a sample's shares sum to
    inner: Any
    focused: bool = False  # whether an exact solve moves the barrier to the options that have mass

    @property
    def options(self) -> int:
        return self.shares.shape[2] // self.weights.shape[2]

    def for_options(self, samples: Tensor) -> Tensor:
        return samples.repeat(1, 1, self.options)

    def by_option(self, options: Tensor) -> Tensor:
        return options.view(len(options), self.options, -1)

    def affine(self, variables: Tensor) -> Tensor:
        values = variables.mT.bmm(self.rows)
        return values if self.constants is None else values + self.constants

    def start(self, variables: Tensor, barrier: Tensor, supply: Tensor) -> tuple[State, Tensor]:
        """A central state, and its levels."""
        values, even = self.affine(variables), self.for_options(supply) * self.shares / self.degree
        values = self.by_option(values + self.inner.start(variables, barrier, even)[1] if self.inner else values)
        highest, margin = values.amax(1, keepdim=True), barrier * self.degree / supply
        slack = (highest - values + margin).view_as(self.shares)
        mass, level = barrier * self.shares / slack, highest + margin
        return State(level, Pair(slack, mass), self.inner and self.inner.start(variables, barrier, mass)[0]), level

    def at(self, state: State, supply: Tensor) -> "MaximumSystem":
        return MaximumSystem(self, state, supply)


class MaximumSystem:
    def __init__(self, data: Maximum, state: State, supply: Tensor) -> None:
        self.data, self.state, self.supply, self.weights = data, state, supply, data.for_options(data.weights)
        self.cone, self.inner = Orthant(state.options), data.inner and data.inner.at(state.inner, state.options.dual)
        self.degree = data.degree + (self.inner.degree if self.inner else 0)

    def gap(self) -> Tensor:
        gap = weighted_sum(self.cone.gap(), self.weights)
        return gap + self.inner.gap() if self.inner else gap

    def _normalised(self, factors: Tensor) -> Tensor:
        return factors / weighted_sum(factors * self.data.shares, self.weights)

    def _present_focus(self) -> Tensor:
        return self._normalised(self.cone.gap() / self.data.shares)

    def _aim(self, target: Target) -> Target:
        """Under fixed shares, the many idle options would pull the path across a kink between each two of them."""
        wanted = self._normalised((self.state.options.dual / self.data.shares).sqrt())
        factors = ((1 - FOCUSING.least_share) * wanted + FOCUSING.least_share).where(
            target.correction > 0, self._present_focus()
        )
        return target._replace(barrier=target.barrier * factors)

    def off_centre(self, barrier: Tensor) -> Tensor:
        barrier = barrier * self._present_focus() if self.data.focused else barrier
        off = weighted_sum(self.cone.off_centre(barrier * self.data.shares), self.weights * self.data.shares)
        return off + self.inner.off_centre(barrier) if self.inner else off

    def levels(self, step: State | None = None) -> Tensor:
        return (step or self.state).level

    def residuals(self, variables: Tensor) -> tuple[Residuals, Tensor]:
        data, (slack, mass) = self.data, self.state.options
        level = data.for_options(self.state.level) - data.affine(variables) - slack
        residuals = Residuals(level, measure_deficit(mass, self.supply), None)
        gradient = data.rows.bmm((mass * self.weights).mT)
        if not self.inner:
            return residuals, gradient
        inner, more = self.inner.residuals(variables)
        return residuals._replace(level=level - self.inner.levels(), inner=inner), gradient + more

    def infeasibility(self, residuals: Residuals) -> Tensor:
        size = 1 + self.state.options.primal + magnitude(self.state.level)
        own = largest(residuals.level.abs() / size).maximum(magnitude(residuals.mass))
        return own.maximum(self.inner.infeasibility(residuals.inner)) if self.inner else own

    def schur_complement(self) -> Tensor:
        self.rows, pivot, matrix = self.data.rows, self.cone.scaling, None
        if self.inner:
            matrix, (rows, gives) = self.inner.schur_complement(), self.inner.level_rows()
            self.rows, pivot = self.rows + rows, pivot + gives
        self.balance = MassBalance(pivot, self.data.options)
        by_option = self.rows.unflatten(2, (self.data.options, -1))
        self.mean_rows = (by_option * self.balance.share[:, None]).sum(2)
        contrasts = (by_option - self.mean_rows[:, :, None]).flatten(2)
        own = (contrasts * (self.weights / pivot)).bmm(contrasts.mT)
        return own if matrix is None else own + matrix

    def level_rows(self) -> tuple[Tensor, Tensor]:
        """The rows and the κ of (18)."""
        return self.mean_rows, self.balance.whole.reciprocal()

    def level_offsets(self, reduced: Reduced) -> Tensor:
        return self.balance.level(reduced.mass_rhs, reduced.deficit)

    def reduce(self, residuals: Residuals, target: Target | None, affine: State | None) -> tuple[Tensor, Reduced]:
        target = self._aim(target) if target and self.data.focused else target
        aim = target and target._replace(barrier=target.barrier * self.data.shares)
        rhs, gradient, inner = self.cone.rhs(aim, affine and affine.options), None, None
        mass_rhs = rhs - residuals.level
        if self.inner:
            gradient, inner = self.inner.reduce(residuals.inner, target, affine and affine.inner)
            mass_rhs = mass_rhs + self.inner.level_offsets(inner)
        own = self.rows.bmm((self.balance.masses(mass_rhs, residuals.mass) * self.weights).mT)
        return own if gradient is None else own + gradient, Reduced(rhs, mass_rhs, residuals.mass, inner)

    def load(self, reduced: Reduced, supply_step: Tensor) -> Reduced:
        return reduced._replace(deficit=reduced.deficit + supply_step)

    def expand(self, reduced: Reduced, change: Tensor) -> State:
        mass_rhs = reduced.mass_rhs.baddbmm(change.mT, self.rows)
        mass, level = self.balance.masses(mass_rhs, reduced.deficit), self.balance.level(mass_rhs, reduced.deficit)
        inner = self.inner and self.inner.expand(self.inner.load(reduced.inner, mass), change)
        return State(level, Pair(self.cone.respond(reduced.rhs, mass), mass), inner)

    def rates(self, step: State) -> list[Lengths]:
        return [self.cone.rates(step.options), *(self.inner.rates(step.inner) if self.inner else ())]

    def add_step(self, step: State, lengths: Lengths) -> State:
        state, inner = self.state, self.inner and self.inner.add_step(step.inner, lengths)
        level = state.level.addcmul(step.level, lengths.primal)
        return State(level, state.options.add_step(step.options, lengths), inner)

    def chances(self) -> Tensor:
        """Of each option, given its sample, (B, options, N)."""
        mass = self.data.by_option(self.state.options.dual)
        return mass / mass.sum(1, keepdim=True)
