"""The adversary that moves the samples: a transport cost and a region, acting on each block like springs in series.

A piece's slope g splits into ζ, which transport pays for, and η, which the region bounds. With the samples z, the
radius's price λ and each sample's level y, the linear equations of a block are

    η = Pᵀ(g − ζ)        ℓ = y − h − ζ·z − fee        e = Pq − πz        Σ_j π = supply      Σ weight·spending = R0/p

where P maps the region's coordinates to the data's. docs/solver.md derives the elimination with the names used here.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._problem.program import DUAL_NORMS, Box, MomentBound, Plan, Program, Transport, identity
from .algebra import dot, largest, magnitude, weighted_sum
from .box import Walls
from .cones import Lengths, Pair, Target
from .masses import MassBalance, deficit
from .moment import Ellipsoid
from .norms import NORMS, Motion
from .region import Region, RegionOffsets, Start
from .squared import SquaredCost


# A sample's share of the barrier is at least this much of an equal share. A far lighter one, which the Newton step
# would ignore, could lie far outside the moment bound and block every step.
LEAST_WEIGHT = 0.3


class State(NamedTuple):
    level: Tensor  # y, (B, 1, N)
    price: Tensor  # λ, (B, 1, 1)
    norm: Pair
    squared: Pair | None
    region: Any


class Residuals(NamedTuple):
    slope: Tensor
    level: Tensor
    move: Tensor
    mass: Tensor
    budget: Tensor
    region: Tensor
    squared: Tensor | None


class Reduced(NamedTuple):
    """The blocks' steps while θ stands still, and the aims behind them."""

    residuals: Residuals
    region: RegionOffsets
    norm_aim: Tensor
    squared_aim: Tensor | None
    slope_offset: Tensor
    length_offset: Tensor
    shift: Tensor
    pull: Tensor
    pressure: Tensor


class Moving(NamedTuple):
    pieces: Tensor  # h and g as functions of v, (B, (1 + K)·J, n)
    constants: Tensor  # (B, (1 + K)·J, 1)
    samples: Tensor  # z of each block, (B, K, M)
    sample_weights: Tensor  # in the barrier, (B, 1, N)
    supply: Tensor  # the sample's own weight over that, which its blocks' masses sum to, (B, 1, N)
    weights: Tensor  # of each block, (B, 1, M)
    members: Tensor  # one where a block belongs to a piece, (B, J, M)
    pool: Tensor  # the same with weights, (B, M, J)
    radius: Tensor
    order: int
    norm: float
    region: Region

    @staticmethod
    def of(program: Program, transport: Transport) -> "Moving":
        batch, count = program.pieces.shape[:2]
        pieces = program.pieces.transpose(1, 2).flatten(1, 2)
        given = program.weights[:, None]
        raised = given.clamp_min(LEAST_WEIGHT / given.shape[2])
        sample_weights, supply = raised * (given > 0), torch.where(given > 0, given / raised, 1.0)
        weights = sample_weights.repeat(1, 1, count)
        members = identity(count, pieces).repeat_interleave(sample_weights.shape[2], 1).repeat(batch, 1, 1)
        region = transport.region
        assert isinstance(region, Box | MomentBound)
        return Moving(
            pieces[..., 1:].contiguous(),
            pieces[..., :1],
            program.samples.mT.repeat(1, 1, count),
            sample_weights,
            supply,
            weights,
            members,
            (members * weights).mT,
            transport.radius[:, None, None],
            transport.order,
            transport.norm,
            Walls.of(region, count) if isinstance(region, Box) else Ellipsoid(region.factor, region.bound, region.whitener),
        )

    def intercepts_and_slopes(self, variables: Tensor) -> list[Tensor]:
        """h and g of each block."""
        by_piece = self.constants.baddbmm(self.pieces, variables).view(len(variables), -1, self.members.shape[1])
        return by_piece.bmm(self.members).split_with_sizes([1, self.samples.shape[1]], 1)

    def start(self, variables: Tensor) -> tuple[State, Tensor]:
        # Transport starts by paying for the whole slope, which is feasible however wide the region is.
        intercept, slope = self.intercepts_and_slopes(variables)
        count = self.members.shape[1]
        price = 1 + 2 * largest(torch.linalg.vector_norm(slope, DUAL_NORMS[self.norm], 1, keepdim=True))
        barrier = price * (0.2 + self.radius) / count
        price = price.maximum(barrier * count / self.radius)  # so that the central spending is within the budget
        prices, supply = price.expand_as(self.weights), self.supply.repeat(1, 1, count)
        level = (intercept + dot(slope, self.samples)).view(len(slope), count, -1).mean(1, keepdim=True)
        state = State(
            level + barrier * count / self.supply,
            price,
            NORMS[self.norm].start(prices, slope, barrier),
            SquaredCost.start(prices, barrier, supply) if self.order == 2 else None,
            self.region.start(Start(supply / count, self.samples, self.weights, count, self.radius, barrier)),
        )
        return state, barrier

    def at(self, state: State) -> "MovingSystem":
        return MovingSystem(self, state)


class MovingSystem:
    def __init__(self, data: Moving, state: State) -> None:
        self.data, self.state, self.count = data, state, data.members.shape[1]
        self.region = data.region.at(state.region, data.weights, self.count)
        self.norm = NORMS[data.norm](state.norm)
        self.squared = SquaredCost(state.squared, data.radius) if state.squared else None
        self.cones = [self.norm.cone, self.squared.cone] if self.squared else [self.norm.cone]
        self.degree = self.region.degree + self.count * (self.norm.degree + data.order - 1)
        self.budget = data.radius / data.order

    def cost(self) -> Tensor:
        return self._own_cost(self.state) + self.region.cost()

    def cost_change(self, step: State) -> Tensor:
        return self._own_cost(step) + self.region.cost_change(step.region)

    def _own_cost(self, point: State) -> Tensor:
        return weighted_sum(point.level, self.data.sample_weights * self.data.supply).addcmul(point.price, self.budget)

    def gap(self) -> Tensor:
        return sum((weighted_sum(cone.gap(), self.data.weights) for cone in self.cones), self.region.gap())

    def off_centre(self, barrier: Tensor) -> Tensor:
        parts = (weighted_sum(cone.off_centre(barrier), self.data.weights) for cone in self.cones)
        return sum(parts, self.region.off_centre(barrier))

    def residuals(self, variables: Tensor) -> tuple[Residuals, Tensor]:
        data, region, norm, squared = self.data, self.region, self.norm, self.squared
        intercept, slope = data.intercepts_and_slopes(variables)
        moment = region.to_data(region.moment)
        level = self.state.level.repeat(1, 1, self.count) - intercept - dot(norm.slope, data.samples) - region.level
        residuals = Residuals(
            slope=region.from_data(slope - norm.slope) - region.slope,
            level=level - squared.fee if squared else level,
            move=moment.addcmul(region.mass, data.samples, value=-1) - norm.move,
            mass=deficit(region.mass, data.supply),
            budget=self.budget - weighted_sum(squared.spending if squared else norm.length, data.weights),
            region=region.residual(),
            squared=squared.residual(region.mass, norm.length) if squared else None,
        )
        by_piece = torch.cat([region.mass, moment], 1).bmm(data.pool)
        return residuals, data.pieces.mT.bmm(by_piece.view(len(slope), -1, 1))

    def infeasibility(self, residuals: Residuals) -> Tensor:
        reach = 1 + self.data.radius
        errors = [
            magnitude(residuals.slope / self.region.stretch()) / (1 + self.state.price),
            largest(residuals.level.abs() / (1 + self.region.level.abs() + magnitude(self.state.level))),
            weighted_sum(residuals.move.abs().amax(1, keepdim=True), self.data.weights) / reach,
            magnitude(residuals.mass),
            residuals.budget.abs() / reach,
            self.region.infeasibility(residuals.region),
        ]
        if residuals.squared is not None:
            errors.append(magnitude(residuals.squared) / reach)
        return largest(torch.cat(errors, 1))

    def _eliminate(self) -> tuple[Tensor, Tensor]:
        """Solve each block for its shift, pull and mass. Returns λ's entry in the mass row, and λ's curvature."""
        region, spring = self.region, self.norm.spring()
        self.spring, self.compliance = spring, region.linearise(spring.stiffness)
        self.centre = region.to_data(region.centre)
        self.reach = self.centre - self.data.samples

        # The pivots are small differences of large terms. As the energies of two relaxed moves, they are not.
        lean = self.compliance.of_data(spring.stiffness * self.reach)
        self.yielding = self.compliance.of_data(spring.heading)
        yielded = self.yielded = region.to_data(self.yielding)
        left, unyielded = self.reach - region.to_data(lean), spring.heading / spring.stiffness - yielded
        tension, pressure = spring.stiffness * left, region.stiffness * self.yielding
        softness = (tension * left).addcmul(region.stiffness * lean, lean).sum(1, keepdim=True)
        slant = (tension * unyielded).addcmul(pressure, lean).sum(1, keepdim=True)
        self.grip = spring.stiffness * unyielded
        resistance = (pressure * self.yielding).addcmul(self.grip, unyielded).sum(1, keepdim=True)
        self.echo = dot(spring.heading, yielded)
        pivot = spring.margin.addcmul(spring.relief, resistance)
        softness = softness + region.softness
        if self.squared:
            tariff = self.squared.tariff(spring.give)
            self.pivot = pivot.addcmul(tariff.rise, self.echo)
            self.relief = (spring.relief - tariff.rise) / self.pivot
            self.drag = (self.relief * slant).addcdiv(tariff.cross, self.pivot)
            self.carry = slant.addcmul(tariff.cross, self.echo) / self.pivot
            self.follow, give = tariff.follow / self.pivot, tariff.give.addcmul(tariff.follow.square(), self.echo / self.pivot)
            softness = softness + tariff.softness - tariff.cross * self.carry
            price_row = tariff.toll - tariff.follow * self.carry
        else:
            self.follow = pivot.reciprocal()
            self.relief = spring.relief * self.follow
            self.drag, give = self.relief * slant, spring.give.addcmul(self.echo, self.follow)
            price_row = -slant * self.follow
        self.lean, self.left = lean.addcmul(self.yielding, self.drag, value=-1), left.addcmul(yielded, self.drag)
        # Rounding must not take the softness below the region's own, which is a lower bound.
        self.balance = MassBalance(softness.addcmul(slant, self.drag, value=-1).maximum(region.softness), self.count)
        return price_row, give

    def matrix(self) -> Tensor:
        data, region = self.data, self.region
        price_row, give = self._eliminate()
        batch, size, _ = data.samples.shape
        intercepts, slopes = data.pieces.split_with_sizes([self.count, size * self.count], 1)
        self.slopes = region.from_data(slopes.reshape(batch, size, -1)).view(batch, size, self.count, -1)
        by_piece = self.slopes.permute(0, 2, 3, 1)

        def in_variables(vector: Tensor) -> Tensor:
            blocks = vector.view(batch, size, self.count, -1).transpose(1, 2)
            return (by_piece @ blocks).transpose(1, 2).flatten(2)

        mass_prices, advance_prices = region.price_rows(self.lean, self.yielding)
        mass_variables = in_variables(region.centre - self.lean).baddbmm(intercepts.mT, data.members)
        self.mass_rows = torch.cat([mass_variables, *mass_prices, price_row], 1)
        self.advance_rows = torch.cat([in_variables(self.yielding), *advance_prices, torch.zeros_like(give)], 1)

        matrix = (self.advance_rows * (self.relief * data.weights)).bmm(self.advance_rows.mT)
        self.balance.add_curvature(matrix, self.mass_rows, data.sample_weights)
        variables = intercepts.shape[2]
        matrix[:, :variables, :variables] += self.compliance.pooled(self.slopes, data.pool)
        region.add_price_curvature(matrix, self.slopes, data.pool)
        matrix[:, -1:].sub_((self.follow * data.weights).bmm(self.advance_rows.mT))
        matrix[:, -1:, -1:].add_(weighted_sum(give, data.weights))
        return matrix

    def reduce(self, residuals: Residuals, target: Target | None, guess: State | None) -> tuple[Tensor, Reduced]:
        data, region, spring = self.data, self.region, self.spring
        offsets = region.offsets(residuals.region, target, guess.region if guess else None)
        norm_aim = self.norm.cone.aim(target, guess.norm if guess else None)
        slope_offset, length_offset = self.norm.offsets(spring, norm_aim)
        tension = slope_offset.addcmul(spring.stiffness, residuals.move)
        force = residuals.slope - offsets.slope
        shift = self.compliance(force) - self.compliance.of_data(tension)
        advance = (self.yielding * force).addcmul(self.yielded, slope_offset, value=-1)
        advance = advance.addcmul(self.grip, residuals.move).sum(1, keepdim=True)
        work = (region.centre * residuals.slope).addcmul(self.left, tension, value=-1)
        work = work.addcmul(self.lean, force, value=-1).sum(1, keepdim=True)
        pressure = (work + offsets.level - residuals.level).addcmul(self.drag, dot(spring.heading, residuals.move))
        pull = -self.relief * advance
        squared_aim = None
        if self.squared and residuals.squared is not None:
            squared_aim = self.squared.cone.aim(target, guess.squared if guess else None)
            price_offset, fee, spending = self.squared.offsets(squared_aim, residuals.squared, length_offset)
            pull = pull.addcdiv(price_offset, self.pivot)
            pressure = pressure + fee - self.carry * price_offset
            spending = spending.addcmul(self.follow, advance - self.echo * price_offset)
        else:
            spending = length_offset.addcmul(self.follow, advance)

        mass, _ = self.balance.allocate(pressure, residuals.mass)
        shift = shift.addcmul(self.yielding, pull, value=-1)
        on_variables = shift.bmm(data.pool).view(len(mass), 1, -1).bmm(self.slopes.flatten(1, 2)).mT
        on_price = residuals.budget - weighted_sum(spending, data.weights)
        on_all = torch.cat([on_variables, *region.price_force(offsets, shift * data.weights), on_price], 1)
        reduced = Reduced(
            residuals, offsets, norm_aim, squared_aim, slope_offset, length_offset, shift, pull, pressure
        )
        return on_all + (mass * data.weights).bmm(self.mass_rows.mT).mT, reduced

    def expand(self, reduced: Reduced, change: Tensor) -> State:
        region, spring, residuals = self.region, self.spring, reduced.residuals
        batch, size, _, count = self.slopes.shape
        variables, prices, price = change.split_with_sizes([count, change.shape[1] - count - 1, 1], 1)
        mass, level = self.balance.allocate(reduced.pressure.baddbmm(change.mT, self.mass_rows), residuals.mass)
        pull = (self.follow * price).addcmul(self.relief, change.mT.bmm(self.advance_rows), value=-1)
        slopes = self.slopes.flatten(1, 2).bmm(variables).view(batch, size, -1)
        force, prices = region.push(slopes.bmm(self.data.members), prices)
        shift = (reduced.shift + self.compliance(force)).addcmul(self.yielding, pull, value=-1)
        shift = shift.addcmul(self.lean, mass, value=-1)

        move = (region.to_data(shift) + residuals.move).addcmul(self.reach, mass)
        pull = (reduced.pull + pull).addcmul(self.drag, mass, value=-1)
        slope = reduced.slope_offset.addcmul(spring.stiffness, move).addcmul(spring.heading, pull)
        advance = dot(spring.heading, move)
        block_price = pull.addcmul(spring.relief, advance) if self.squared else price.expand_as(mass)
        length = (reduced.length_offset + advance).addcmul(spring.give, block_price, value=-1)
        squared = None
        if self.squared and reduced.squared_aim is not None and residuals.squared is not None:
            squared = self.squared.step(reduced.squared_aim, residuals.squared, price, block_price, mass, length)
        norm = self.norm.step(reduced.norm_aim, Motion(block_price, slope, length, move))
        return State(level, price, norm, squared, region.step(reduced.region, mass, shift, prices))

    def rates(self, step: State) -> list[Lengths]:
        rates = [*self.region.rates(step.region), self.norm.cone.rates(step.norm)]
        return [*rates, self.squared.cone.rates(step.squared)] if self.squared and step.squared else rates

    def shorten(self, step: State, lengths: Lengths, fraction: Tensor) -> Lengths:
        return self.region.shorten(step.region, lengths, fraction)

    def moved(self, step: State, lengths: Lengths) -> State:
        state = self.state
        return State(
            state.level.addcmul(step.level, lengths.primal),
            state.price.addcmul(step.price, lengths.primal),
            state.norm.moved(step.norm, lengths),
            state.squared.moved(step.squared, lengths) if state.squared and step.squared else None,
            self.region.moved(step.region, lengths),
        )

    def prices(self) -> tuple[Tensor, Tensor | None]:
        return self.state.price.flatten(), self.region.price()

    def plan(self) -> Plan:
        mass = self.region.mass
        atoms = self.region.atoms().unflatten(2, (self.count, -1))
        return Plan(atoms.permute(0, 3, 2, 1), mass.view(len(mass), self.count, -1).mT)
