"""The adversary that moves the samples, at a transport cost and inside a region.

A piece's slope g splits into ζ, which transport pays for, and η, which the region bounds. With the samples z, the
radius's dual variable λ and each sample's level y, the linear equations (2) of a block are

    η = Pᵀ(g − ζ)        ℓ = y − h − ζ·z − fee        e = Pq − πz        Σ_j π = supply      Σ weight·spending = R0/p

where P maps the region's coordinates to the data's.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...._problem.program import DUAL_NORMS, Expectation, Plan, identity
from ...._problem.program.maps import dense
from ...._safeguards.interior import REGULARISATION
from ..algebra import dot, interpolate, largest, magnitude, weighted_sum
from ..cones import Lengths, Target
from ..matrix_free.operator import Operator, WholeSystem
from ..regions.base import Region, Start
from ..regions.kinds import REGIONS
from ..transport.norms import NORMS
from ..transport.pinned import PinnedNorm
from ..transport.squared import SquaredCost
from .base import Duals
from .elimination import Blocks, Elimination, Reduced, Residuals, State
from .focus import Focus
from .masses import measure_deficit, scale_by_multiplier, share_barrier


class Moving(NamedTuple):
    blocks: Blocks
    constants: Tensor  # of h and g, (B, (1 + K)·J, 1)
    supply: Tensor  # a sample's weight over its weight in the barrier, which its masses sum to, (B, 1, N)
    radius: Tensor
    order: int
    norm: float
    region: Region
    pinned: Tensor | None  # zero for a coordinate that moves, and one over its size for one that may not, (B, K, 1)
    focused: bool

    @staticmethod
    def of(part: Expectation, focused: bool, matrix_free: bool) -> "Moving":
        (batch, count), transport = part.pieces.shape[:2], part.transport
        assert transport
        pieces = dense(part.pieces).transpose(1, 2).flatten(1, 2)
        given = part.weights[:, None]
        sample_weights, supply = share_barrier(given)
        weights = sample_weights.repeat(1, 1, count)
        members = identity(count, pieces).repeat_interleave(sample_weights.shape[2], 1).repeat(batch, 1, 1)
        region = REGIONS[type(transport.region)].of(transport.region, count, matrix_free)
        if least := region.least_supply():
            supply = supply + (least - supply.detach()).relu()
        samples, pool = part.samples.mT.repeat(1, 1, count), (members * weights).mT.contiguous()
        return Moving(
            Blocks(pieces[..., 1:].contiguous(), samples, sample_weights, weights, members, pool),
            pieces[..., :1],
            supply,
            transport.radius[:, None, None],
            transport.order,
            transport.norm,
            region,
            None if part.certain is None else _find_pins(part.certain, part.samples.detach(), given.detach()),
            focused,
        )

    def intercepts_and_slopes(self, variables: Tensor) -> tuple[Tensor, ...]:
        """h and g of each block."""
        by_piece = self.constants.baddbmm(self.blocks.pieces, variables).view(
            len(variables), -1, self.blocks.members.shape[1]
        )
        return by_piece.bmm(self.blocks.members).split_with_sizes([1, self.blocks.samples.shape[1]], 1)

    def start(self, variables: Tensor, least_barrier: Tensor, multiplier: Tensor | None = None) -> tuple[State, Tensor]:
        # Transport starts by paying for the whole slope, which is feasible however wide the region is.
        (intercept, slope), count = self.intercepts_and_slopes(variables), self.blocks.members.shape[1]
        paid = slope if self.pinned is None else slope * (1 - self.pinned.sgn())
        radius_dual = 1 + 2 * largest(torch.linalg.vector_norm(paid, DUAL_NORMS[self.norm], 1, keepdim=True))
        barrier = (radius_dual * (0.2 + self.radius) / count).maximum(least_barrier)
        # This keeps the central spending within the budget.
        radius_dual = radius_dual.maximum(barrier * count / self.radius)
        return self.centre(intercept, slope, radius_dual, barrier, multiplier), barrier

    def centre(
        self, intercept: Tensor, slope: Tensor, radius_dual: Tensor, barrier: Tensor, multiplier: Tensor | None
    ) -> State:
        """The central state with this λ."""
        own, count = scale_by_multiplier(self.supply, multiplier), self.blocks.members.shape[1]
        bounds, supply = radius_dual.expand_as(self.blocks.weights), own.repeat(1, 1, count)
        level = (intercept + dot(slope, self.blocks.samples)).view(len(slope), count, -1).mean(1, keepdim=True)
        return State(
            level + barrier * count / own,
            radius_dual,
            NORMS[self.norm].start(bounds, slope, barrier)
            if self.pinned is None
            else PinnedNorm.start(NORMS[self.norm], bounds, slope, barrier, self.pinned.sgn()),
            SquaredCost.start(bounds, barrier, self.supply.repeat(1, 1, count)) if self.order == 2 else None,
            self.region.start(
                Start(supply / count, self.blocks.samples, self.blocks.weights, count, self.radius, barrier, multiplier)
            ),
        )

    def export(self, state: State) -> State:
        return state._replace(region=self.region.export(state.region))

    def blend(self, exported: State, start: State, share: Tensor) -> State:
        region = self.region.blend(exported.region, start.region, share, self.blocks.weights)
        return interpolate(exported._replace(region=None), start, share)._replace(region=region)

    def read_duals(self, state: State) -> Duals:
        return Duals(state.radius_dual.flatten(), self.region.read_dual(state.region))

    def at(self, state: State, multiplier: Tensor | None = None) -> "MovingSystem":
        return MovingSystem(self, state, multiplier)


def _find_pins(certain: Tensor, samples: Tensor, weights: Tensor) -> Tensor:
    return (certain[:, None] * weights.bmm(samples.square()).clamp_min(REGULARISATION.least_pinned_size**2).rsqrt()).mT


class MovingSystem:
    def __init__(self, data: Moving, state: State, multiplier: Tensor | None) -> None:
        self.multiplier = multiplier
        self.data, self.blocks, self.state, self.count = data, data.blocks, state, data.blocks.members.shape[1]
        self.region = data.region.at(state.region, self.blocks.weights, self.count)
        kind, mass = NORMS[data.norm], self.region.mass
        self.norm: Any = kind(state.norm) if data.pinned is None else PinnedNorm(kind, state.norm, data.pinned, mass)
        self.squared = SquaredCost(state.squared, data.radius) if state.squared else None
        self.cones = [self.norm.cone, self.squared.cone] if self.squared else [self.norm.cone]
        self.degree = self.region.degree + self.count * (self.norm.degree + data.order - 1)
        self.idle_degree = self.region.idle_degree
        self.budget = data.radius / data.order
        self.focus = Focus(self.norm.cone.gap(), self.region.mass, self.blocks.sample_weights) if data.focused else None

    def cost(self) -> Tensor:
        return self._own_cost(self.state) + self.region.cost()

    def cost_change(self, step: State) -> Tensor:
        return self._own_cost(step) + self.region.cost_change(step.region)

    def _own_cost(self, point: State) -> Tensor:
        return weighted_sum(point.level, self.blocks.sample_weights * self.data.supply).addcmul(
            point.radius_dual, self.budget
        )

    def gap(self) -> Tensor:
        return sum((weighted_sum(cone.gap(), self.blocks.weights) for cone in self.cones), self.region.gap())

    def off_centre(self, barrier: Tensor) -> Tensor:
        barrier = self.focus.keep(barrier) if self.focus else barrier
        parts = (weighted_sum(cone.off_centre(barrier), self.blocks.weights) for cone in self.cones)
        return sum(parts, self.region.off_centre(barrier))

    def residuals(self, variables: Tensor) -> tuple[Residuals, Tensor]:
        data, region, norm, squared = self.data, self.region, self.norm, self.squared
        intercept, slope = data.intercepts_and_slopes(variables)
        moment = region.to_data(region.moment)
        level = (
            self.state.level.repeat(1, 1, self.count) - intercept - dot(norm.slope, self.blocks.samples) - region.level
        )
        residuals = Residuals(
            slope=region.from_data(slope - norm.slope) - region.slope,
            level=level - squared.fee if squared else level,
            move=moment.addcmul(region.mass, self.blocks.samples, value=-1) - norm.move,
            mass=measure_deficit(region.mass, scale_by_multiplier(data.supply, self.multiplier)),
            budget=scale_by_multiplier(self.budget, self.multiplier)
            - weighted_sum(squared.spending if squared else norm.length, self.blocks.weights),
            region=region.residual(self.multiplier),
            squared=squared.residual(region.mass, norm.length) if squared else None,
        )
        by_piece = torch.cat([region.mass, moment], 1).bmm(self.blocks.pool)
        return residuals, self.blocks.pieces.mT.bmm(by_piece.view(len(slope), -1, 1))

    def infeasibility(self, residuals: Residuals) -> Tensor:
        # Each is relative to the terms that it is a difference of. A block counts as much as its sample does.
        reach, share = 1 + self.data.radius, self.data.supply.repeat(1, 1, self.count) / (1 + self.state.radius_dual)
        errors = [
            magnitude(share * residuals.slope / self.region.stretch()),
            magnitude(share * residuals.level / (1 + self.region.level.abs() + magnitude(self.state.level))),
            weighted_sum(residuals.move.abs().amax(1, keepdim=True), self.blocks.weights) / reach,
            magnitude(residuals.mass),
            residuals.budget.abs() / reach,
            self.region.infeasibility(residuals.region),
        ]
        if self.data.pinned is not None:  # its slope may be huge, and then the least move gains much
            gain = residuals.move.abs() * (self.data.pinned + self.state.norm.slope.abs() / (1 + self.cost().abs()))
            errors.append(weighted_sum(gain.amax(1, keepdim=True), self.blocks.weights) / reach)
        if residuals.squared is not None:
            errors.append(magnitude(residuals.squared) / reach)
        return largest(torch.cat(errors, 1))

    def schur_complement(self) -> Tensor:
        self.elimination = Elimination(self.blocks, self.region, self.norm, self.squared)
        return self.elimination.schur_complement()

    def operator(self) -> Operator:
        assert isinstance(self.region, WholeSystem)
        self.elimination = operator = Operator(self.blocks, self.region, self.norm, self.squared)
        return operator

    def reduce(self, residuals: Residuals, target: Target | None, affine: State | None) -> tuple[Tensor, Reduced]:
        if self.focus and target:
            target = self.focus.aim(target, affine.region.mass if affine else None)
        return self.elimination.reduce(residuals, target, affine)

    def cost_row(self) -> tuple[Tensor, Tensor]:
        balance, supply = self.elimination.balance, self.data.supply
        row = self.elimination.sum_of_mass_rows(
            (balance.share * supply).view_as(self.blocks.weights) * self.blocks.weights
        )
        row[:, self.blocks.pieces.shape[2] :].add_(torch.cat([self.budget, *self.region.cost_row()], 1))
        return row, balance.give(supply, self.blocks.sample_weights)

    def cost_offset(self, reduced: Reduced) -> Tensor:
        level = self.elimination.balance.level(reduced.mass_rhs, reduced.residuals.mass)
        return weighted_sum(level, self.blocks.sample_weights * self.data.supply)

    def load(self, reduced: Reduced, multiplier_step: Tensor) -> Reduced:
        mass = reduced.residuals.mass.addcmul(self.data.supply, multiplier_step)
        return reduced._replace(residuals=reduced.residuals._replace(mass=mass))

    def expand(self, reduced: Reduced, change: Tensor) -> State:
        step, state = self.elimination.expand(reduced, change), self.state
        norm_bound = state.squared.primal[:, 2:] if state.squared else state.radius_dual
        return step._replace(norm=step.norm._replace(primal=self.norm.cancel_drift(step.norm.primal, norm_bound)))

    def rates(self, step: State) -> list[Lengths]:
        rates = [*self.region.rates(step.region), self.norm.cone.rates(step.norm)]
        return [*rates, self.squared.cone.rates(step.squared)] if self.squared and step.squared else rates

    def shorten(self, step: State, lengths: Lengths, fraction: Tensor) -> Lengths:
        return self.region.shorten(step.region, lengths, fraction)

    def add_step(self, step: State, lengths: Lengths) -> State:
        state = self.state
        return State(
            state.level.addcmul(step.level, lengths.primal),
            state.radius_dual.addcmul(step.radius_dual, lengths.primal),
            state.norm.add_step(step.norm, lengths),
            state.squared.add_step(step.squared, lengths) if state.squared and step.squared else None,
            self.region.add_step(step.region, lengths),
        )

    def plan(self) -> Plan:
        mass = self.region.mass / self.data.supply.repeat(1, 1, self.count)
        atoms = self.region.atoms().unflatten(2, (self.count, -1))
        return Plan(atoms.permute(0, 3, 2, 1), mass.view(len(mass), self.count, -1).mT)
