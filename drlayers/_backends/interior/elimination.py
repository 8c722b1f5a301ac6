"""Eliminating the moving adversary's blocks from the Newton system. docs/solver.md derives it with these names.

Each block has three local unknowns: the *shift* δ, the *pull* m along the transport's heading, and its mass dπ.
With B the map from θ to the force on the block, they solve to

    δ = Δ⁻¹(Bθ + force) − yielding·m − lean·dπ          m = follow·dλ − relief·(advance row)·θ + constant

and dπ follows from the mass row. What is left for θ is BᵀΔ⁻¹B and a term of rank one for each of the two rows.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .algebra import dot, weighted_sum
from .cones import Pair, Target
from .masses import MassBalance
from .norms import Motion, Norm
from .region import RegionOffsets, RegionSystem
from .squared import SquaredCost


class Blocks(NamedTuple):
    """The data of the blocks."""

    pieces: Tensor  # h and g as functions of v, (B, (1 + K)·J, n)
    samples: Tensor  # z of each block, (B, K, M)
    sample_weights: Tensor  # in the barrier, (B, 1, N)
    weights: Tensor  # the same for each block, (B, 1, M)
    members: Tensor  # one where a block belongs to a piece, (B, J, M)
    pool: Tensor  # the same with weights, (B, M, J)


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
    """The blocks' steps while θ and the masses stand still, and the aims behind them."""

    residuals: Residuals
    region: RegionOffsets
    norm_aim: Tensor
    squared_aim: Tensor | None
    slope_offset: Tensor
    length_offset: Tensor
    shift: Tensor
    pull: Tensor
    pressure: Tensor


class Elimination:
    def __init__(self, blocks: Blocks, region: RegionSystem, norm: Norm, squared: SquaredCost | None) -> None:
        self.blocks, self.region, self.norm, self.squared = blocks, region, norm, squared
        self.spring = norm.spring()
        self.compliance = region.linearise(self.spring.stiffness)
        self.reach = region.to_data(region.centre) - blocks.samples
        self._solve_pull(*self._solve_shift())

    def _solve_shift(self) -> tuple[Tensor, Tensor, Tensor]:
        """Relax two moves against the springs: a unit of mass, and a unit of pull.

        The pivots are small differences of large terms. As the inner products of those moves' energies, they are not.
        """
        region, spring = self.region, self.spring
        self.lean, leant = self.compliance.both(spring.stiffness * self.reach)
        self.yielding, self.yielded = self.compliance.both(spring.heading)
        self.left = self.reach - leant
        self.grip = spring.heading.addcmul(spring.stiffness, self.yielded, value=-1)
        unyielded, tension = self.grip / spring.stiffness, spring.stiffness * self.left
        leaning, yielding = region.stiffness * self.lean, region.stiffness * self.yielding
        slant = (tension * unyielded).addcmul_(leaning, self.yielding).sum(1, keepdim=True)
        softness = tension.mul_(self.left).addcmul_(leaning, self.lean).sum(1, keepdim=True)
        resistance = unyielded.mul_(self.grip).addcmul_(yielding, self.yielding).sum(1, keepdim=True)
        return softness.add_(region.softness), slant, spring.margin.addcmul(spring.relief, resistance)

    def _solve_pull(self, softness: Tensor, slant: Tensor, pivot: Tensor) -> None:
        spring = self.spring
        self.echo = dot(spring.heading, self.yielded)
        if self.squared:
            tariff = self.squared.tariff(spring.give)
            self.pivot = pivot.addcmul_(tariff.rise, self.echo)
            self.follow, self.relief = tariff.follow / pivot, (spring.relief - tariff.rise) / pivot
            self.drag = (self.relief * slant).addcdiv_(tariff.cross, pivot)
            self.carry = slant.addcmul(tariff.cross, self.echo) / pivot
            self.give = tariff.give.addcmul(tariff.follow * self.follow, self.echo)
            self.price_row = tariff.toll.addcmul(tariff.follow, self.carry, value=-1)
            softness.add_(tariff.softness).addcmul_(tariff.cross, self.carry, value=-1)
        else:
            self.follow = pivot.reciprocal()
            self.relief = spring.relief * self.follow
            self.drag, self.give = self.relief * slant, spring.give.addcmul(self.echo, self.follow)
            self.price_row = -slant * self.follow
        self.lean.addcmul_(self.yielding, self.drag, value=-1)
        self.left.addcmul_(self.yielded, self.drag)
        # Rounding must not take the softness below the region's own, which is a lower bound.
        softness = softness.addcmul_(slant, self.drag, value=-1).maximum(self.region.softness)
        self.balance = MassBalance(softness, self.blocks.members.shape[1])

    def matrix(self) -> Tensor:
        """The curvature in θ = (v, λ, the region's prices)."""
        blocks, region = self.blocks, self.region
        (batch, size, _), pieces, price = blocks.samples.shape, blocks.members.shape[1], blocks.pieces.shape[2]
        intercepts, slopes = blocks.pieces.split_with_sizes([pieces, size * pieces], 1)
        slopes = region.from_data(slopes.view(batch, size, -1)).reshape(batch, size, pieces, -1)
        self.slopes, by_piece = slopes.flatten(1, 2), slopes.permute(0, 2, 3, 1).contiguous()

        self.mass_rows, self.advance_rows = region.rows(price + 1, self.lean, self.yielding)
        for rows, vector in ((self.mass_rows, region.centre - self.lean), (self.advance_rows, self.yielding)):
            product = by_piece @ vector.view(batch, size, pieces, -1).transpose(1, 2)
            rows[:, :price].view(batch, price, pieces, -1).copy_(product.transpose(1, 2))
        self.mass_rows[:, :price].add_(intercepts.mT.bmm(blocks.members))
        self.mass_rows[:, price : price + 1], self.advance_rows[:, price] = self.price_row, 0.0

        columns = self.advance_rows.mT
        matrix = (self.advance_rows * (self.relief * blocks.weights)).bmm(columns)
        self.balance.add_curvature(matrix, self.mass_rows, blocks.sample_weights)
        matrix[:, :price, :price].add_(self.compliance.pooled(slopes, blocks.pool))
        region.add_price_curvature(matrix, slopes, blocks.pool)
        cross = (self.follow * blocks.weights).bmm(columns)[:, 0]
        matrix[:, price].sub_(cross)
        matrix[:, :, price].sub_(cross)
        matrix[:, price, price].add_((self.give * blocks.weights).sum((1, 2)))
        return matrix

    def reduce(self, residuals: Residuals, target: Target | None, guess: State | None) -> tuple[Tensor, Reduced]:
        blocks, region, spring = self.blocks, self.region, self.spring
        offsets = region.offsets(residuals.region, target, guess.region if guess else None)
        norm_aim = self.norm.cone.aim(target, guess.norm if guess else None)
        slope_offset, length_offset = self.norm.offsets(spring, norm_aim)
        force, tension = residuals.slope - offsets.slope, slope_offset.addcmul(spring.stiffness, residuals.move)
        advance = (self.yielding * force).addcmul_(self.yielded, slope_offset, value=-1)
        advance = advance.addcmul_(self.grip, residuals.move).sum(1, keepdim=True)
        work = (spring.heading * residuals.move).mul_(self.drag).addcmul_(region.centre, residuals.slope)
        work = work.addcmul_(self.left, tension, value=-1).addcmul_(self.lean, force, value=-1).sum(1, keepdim=True)
        pressure, pull, squared_aim = work + offsets.level - residuals.level, -self.relief * advance, None
        if self.squared and residuals.squared is not None:
            squared_aim = self.squared.cone.aim(target, guess.squared if guess else None)
            price, fee, spending = self.squared.offsets(squared_aim, residuals.squared, length_offset)
            pull, pressure = pull.addcdiv_(price, self.pivot), pressure.add_(fee).addcmul_(self.carry, price, value=-1)
            spending = spending.addcmul(self.follow, advance.addcmul(self.echo, price, value=-1))
        else:
            spending = length_offset.addcmul(self.follow, advance)
        shift = self.compliance(force).sub_(self.compliance.of_data(tension)).addcmul_(self.yielding, pull, value=-1)

        mass = self.balance.masses(pressure, residuals.mass)
        on_variables = self.slopes.mT.bmm(shift.bmm(blocks.pool).view(mass.shape[0], -1, 1))
        on_price = residuals.budget - weighted_sum(spending, blocks.weights)
        on_all = torch.cat([on_variables, on_price, *region.price_force(offsets, shift)], 1)
        reduced = Reduced(residuals, offsets, norm_aim, squared_aim, slope_offset, length_offset, shift, pull, pressure)
        return on_all.add_((mass * blocks.weights).bmm(self.mass_rows.mT).mT), reduced

    def expand(self, reduced: Reduced, change: Tensor) -> State:
        region, spring, residuals = self.region, self.spring, reduced.residuals
        (batch, size, _), count, across = self.reach.shape, self.slopes.shape[2], change.mT
        variables, price, prices = change.split_with_sizes([count, 1, change.shape[1] - count - 1], 1)
        pressure = reduced.pressure.baddbmm(across, self.mass_rows)
        mass, level = self.balance.masses(pressure, residuals.mass), self.balance.level(pressure, residuals.mass)
        pull = (self.follow * price).addcmul_(self.relief, across.bmm(self.advance_rows), value=-1)
        force, prices = region.push(self.slopes.bmm(variables).view(batch, size, -1).bmm(self.blocks.members), prices)
        shift = self.compliance(force).add_(reduced.shift).addcmul_(self.yielding, pull, value=-1)
        shift = shift.addcmul_(self.lean, mass, value=-1)

        move = residuals.move.addcmul(self.reach, mass).add_(region.to_data(shift))
        pull = (reduced.pull + pull).addcmul_(self.drag, mass, value=-1)
        slope = reduced.slope_offset.addcmul(spring.stiffness, move).addcmul_(spring.heading, pull)
        advance = dot(spring.heading, move)
        block_price = pull.addcmul(spring.relief, advance) if self.squared else price.expand_as(mass)
        length = (reduced.length_offset + advance).addcmul_(spring.give, block_price, value=-1)
        squared = None
        if self.squared and reduced.squared_aim is not None and residuals.squared is not None:
            squared = self.squared.step(reduced.squared_aim, residuals.squared, price, block_price, mass, length)
        norm = self.norm.step(reduced.norm_aim, Motion(block_price, slope, length, move))
        return State(level, price, norm, squared, region.step(reduced.region, mass, shift, prices))
