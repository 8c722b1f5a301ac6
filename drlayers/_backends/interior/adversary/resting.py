"""The adversary that leaves the samples where they are, and only picks each one's worst piece."""

from typing import NamedTuple, NoReturn

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._problem.program import Expectation, Plan
from ...._problem.program.maps import dense, widen
from ...._records import map_tensors
from ...._safeguards.interior import STEPPING
from ..algebra import interpolate, largest, magnitude, weighted_sum
from ..cones import Lengths, Orthant, Pair, Target
from .base import Duals
from .focus import Focus
from .masses import MassBalance, measure_deficit, scale_by_multiplier


class State(NamedTuple):
    level: Tensor  # y, (B, 1, N)
    blocks: Pair  # each block's slack s and mass π

    def add_step(self, step: "State", lengths: Lengths) -> "State":
        return State(self.level.addcmul(step.level, lengths.primal), self.blocks.add_step(step.blocks, lengths))


class Residuals(NamedTuple):
    level: Tensor
    mass: Tensor


class Reduced(NamedTuple):
    rhs: Tensor
    mass_rhs: Tensor
    deficit: Tensor


class Resting(NamedTuple):
    rows: Tensor  # each block's loss as a function of v, (B, n, M)
    constants: Tensor  # (B, 1, M)
    weights: Tensor  # (B, 1, N)
    samples: Tensor
    pieces: int
    focused: bool
    passes_light: bool  # whether steps pass over the samples that weigh next to nothing

    @staticmethod
    def of(part: Expectation, focused: bool, passes_light: bool = True) -> "Resting":
        losses = torch.einsum("bjkv,bik->bvji", dense(part.pieces), pad(part.samples, (1, 0), value=1.0))
        if part.by_sample is not None:
            losses = losses + dense(widen(part.by_sample, losses.shape[1])).mT[:, :, None]
        rows, constants = losses.flatten(2)[:, 1:].contiguous(), losses.flatten(2)[:, :1]
        own = part.weights[:, None], part.samples, part.pieces.shape[1]
        return Resting(rows, constants, *own, focused, passes_light)

    def losses(self, variables: Tensor) -> Tensor:
        return self.constants.baddbmm(variables.mT, self.rows)

    def start(self, variables: Tensor, least_barrier: Tensor, multiplier: Tensor | None = None) -> tuple[State, Tensor]:
        losses = self.losses(variables).view(len(variables), self.pieces, -1)
        highest = losses.amax(1, keepdim=True)
        barrier = 1 + weighted_sum(highest - losses.amin(1, keepdim=True), self.weights) / self.pieces
        barrier = barrier.maximum(least_barrier)
        margin = barrier * self.pieces / scale_by_multiplier(torch.full_like(barrier, 2), multiplier)
        slack = (highest - losses + margin).view_as(self.constants)  # in this order, a huge loss cannot swallow it
        return State(highest + margin, Pair(slack, barrier / slack)), barrier

    def export(self, state: State) -> State:
        return state

    def blend(self, exported: State, start: State, share: Tensor) -> State:
        return interpolate(exported, start, share)

    def read_duals(self, state: State) -> Duals:
        return Duals(None, None)

    def at(self, state: State, multiplier: Tensor | None = None) -> "RestingSystem":
        return RestingSystem(self, state, multiplier)


class RestingSystem:
    idle_degree: Tensor | float = 0.0

    def __init__(self, data: Resting, state: State, multiplier: Tensor | None) -> None:
        self.multiplier = multiplier
        self.data, self.state, self.degree = data, state, float(data.pieces)
        self.cone = Orthant(state.blocks)
        self.weights = data.weights.repeat(1, 1, data.pieces)
        self.barrier = self.gap() / self.degree
        self.focus = Focus(self.cone.gap(), state.blocks.dual, data.weights) if data.focused else None
        self.may_shorten = data.weights * data.weights.shape[2] >= STEPPING.light_sample * self.barrier.clamp_max(1)

    def cost(self) -> Tensor:
        return self.cost_change(self.state)

    def cost_change(self, step: State) -> Tensor:
        return weighted_sum(step.level, self.data.weights)

    def gap(self) -> Tensor:
        return weighted_sum(self.cone.gap(), self.weights)

    def off_centre(self, barrier: Tensor) -> Tensor:
        return weighted_sum(self.cone.off_centre(self.focus.keep(barrier) if self.focus else barrier), self.weights)

    def residuals(self, variables: Tensor) -> tuple[Residuals, Tensor]:
        data, (slack, mass) = self.data, self.state.blocks
        level = self.state.level.repeat(1, 1, data.pieces) - data.losses(variables) - slack
        return Residuals(
            level, measure_deficit(mass, scale_by_multiplier(torch.ones_like(data.weights), self.multiplier))
        ), self._gradient(mass)

    def _gradient(self, mass: Tensor) -> Tensor:
        return self.data.rows.bmm((mass * self.weights).mT)

    def infeasibility(self, residuals: Residuals) -> Tensor:
        size = 1 + self.state.blocks.primal + magnitude(self.state.level)
        return largest(residuals.level.abs() / size).maximum(magnitude(residuals.mass))

    def schur_complement(self) -> Tensor:
        rows = self.data.rows
        matrix = rows.new_zeros(len(rows), rows.shape[1], rows.shape[1])
        self.balance = MassBalance(self.cone.scaling, self.data.pieces)
        self.balance.add_curvature(matrix, rows, self.data.weights)
        return matrix

    def operator(self) -> NoReturn:
        raise NotImplementedError("Samples at rest have no dual variables, so their matrix is small.")

    def reduce(self, residuals: Residuals, target: Target | None, affine: State | None) -> tuple[Tensor, Reduced]:
        if self.focus and target:
            target = self.focus.aim(target, affine.blocks.dual if affine else None)
        rhs = self.cone.rhs(target, affine.blocks if affine else None)
        reduced = Reduced(rhs, rhs - residuals.level, residuals.mass)
        mass = self.balance.masses(reduced.mass_rhs, reduced.deficit)
        return self._gradient(mass), reduced

    def cost_row(self) -> tuple[Tensor, Tensor]:
        give = self.balance.give(torch.ones_like(self.data.weights), self.data.weights)
        return self._gradient(self.balance.share.view_as(self.weights)), give

    def cost_offset(self, reduced: Reduced) -> Tensor:
        return weighted_sum(self.level_offsets(reduced), self.data.weights)

    def load(self, reduced: Reduced, multiplier_step: Tensor) -> Reduced:
        return reduced._replace(deficit=reduced.deficit + multiplier_step)

    def levels(self, step: State | None = None) -> Tensor:
        """Each sample's, or its step."""
        return (step or self.state).level

    def level_rows(self) -> tuple[Tensor, Tensor]:
        """How each level follows v, (B, n, N), and how far it falls when its sample's mass must grow by one."""
        by_piece = self.data.rows.unflatten(2, (self.data.pieces, -1))
        return (by_piece * self.balance.share[:, None]).sum(2), self.balance.whole.reciprocal()

    def level_offsets(self, reduced: Reduced) -> Tensor:
        return self.balance.level(reduced.mass_rhs, reduced.deficit)

    def expand(self, reduced: Reduced, change: Tensor) -> State:
        mass_rhs = reduced.mass_rhs.baddbmm(change.mT, self.data.rows)
        mass, level = self.balance.masses(mass_rhs, reduced.deficit), self.balance.level(mass_rhs, reduced.deficit)
        return State(level, Pair(self.cone.respond(reduced.rhs, mass), mass))

    def rates(self, step: State) -> list[Lengths]:
        if not self.data.passes_light:
            return [self.cone.rates(step.blocks)]
        may_shorten = self.may_shorten.repeat(1, 1, self.data.pieces)
        return [self.cone.rates(Pair(step.blocks.primal * may_shorten, step.blocks.dual * may_shorten))]

    def shorten(self, step: State, lengths: Lengths, fraction: Tensor) -> Lengths:
        return lengths

    def add_step(self, step: State, lengths: Lengths) -> State:
        state, before = self.state.add_step(step, lengths), self.state.blocks
        if not self.data.passes_light:
            return state
        left = (state.blocks.primal / before.primal).minimum(state.blocks.dual / before.dual)
        kept = self.may_shorten | (self._by_piece(left).amin(1, keepdim=True) > STEPPING.recentre_below)
        return map_tensors(
            lambda own, other: own.view_as(other).where(kept, other).view_as(own), state, self._recentred(state)
        )

    def _recentred(self, state: State) -> State:
        """Each sample near its centre, with its residual as it was. The blocks come by piece."""
        slack, whole = self._by_piece(state.blocks.primal), torch.ones_like(self.barrier)
        if self.multiplier is not None:  # as the step leaves it
            whole = weighted_sum(state.blocks.dual, self.weights).maximum(STEPPING.recentre_below * self.multiplier)
        least, margin = slack.amin(1, keepdim=True), self.barrier / whole
        slack = slack - least + margin  # in this order, rounding cannot leave zero
        mass = slack.reciprocal()
        return State(state.level - least + margin, Pair(slack, whole * mass / mass.sum(1, keepdim=True)))

    def _by_piece(self, blocks: Tensor) -> Tensor:
        return blocks.view(len(blocks), self.data.pieces, -1)

    def plan(self) -> Plan:
        return Plan(self.data.samples[:, :, None], torch.ones_like(self.data.weights).mT)
