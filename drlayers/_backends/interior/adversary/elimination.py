"""Eliminating the moving adversary's blocks from the Newton system.

docs/internals/solver.md derives each step, and lists these names with their symbols and shapes. A block has three
local unknowns, which go in this order: the shift δ, the multiplier m and the mass dπ.

    δ = Δ⁻¹(Bθ + r̃ − Pᵀτ) − u_m·m − u_π·dπ                                                    (7)
    m = m_λ·dλ − m_ψ·(Bᵀu_m)·θ − m_π·dπ + m₀                                                  (8)
    σ̃·dπ = (mass row)·θ − dy + b_π                                                            (9)
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..algebra import add_lower, dot, weighted_sum
from ..cones import Pair, Target
from ..regions.base import RegionOffsets, RegionSystem
from ..transport.norms import Norm, NormStep
from ..transport.squared import SquaredCost
from .masses import MassBalance


class Blocks(NamedTuple):
    """The data of the blocks."""

    pieces: Tensor  # h and g as functions of v, (B, (1 + K)·J, n)
    samples: Tensor  # z of each block, (B, K, M)
    sample_weights: Tensor  # ω, in the barrier, (B, 1, N)
    weights: Tensor  # the same for each block, (B, 1, M)
    members: Tensor  # one where a block belongs to a piece, (B, J, M)
    pool: Tensor  # the same with weights, (B, M, J)


class State(NamedTuple):
    level: Tensor  # y, (B, 1, N)
    radius_dual: Tensor  # λ, (B, 1, 1)
    norm: Any  # a Pair, or a PinnedPair
    squared: Pair | None
    region: Any


class Residuals(NamedTuple):
    """Of the equations (2)."""

    slope: Tensor
    level: Tensor
    move: Tensor
    mass: Tensor
    budget: Tensor
    region: Tensor
    squared: Tensor | None


class Reduced(NamedTuple):
    """The blocks' steps while θ and the masses stand still, and the right-hand sides behind them."""

    residuals: Residuals
    region: RegionOffsets
    norm_rhs: Tensor
    squared_rhs: Tensor | None
    slope_offset: Tensor  # b_ζ
    length_offset: Tensor  # b_t
    shift: Tensor  # δ₀
    multiplier: Tensor  # m₀
    mass_rhs: Tensor  # b_π


class Elimination:
    def __init__(self, blocks: Blocks, region: RegionSystem, norm: Norm, squared: SquaredCost | None) -> None:
        self.blocks, self.region, self.norm, self.squared = blocks, region, norm, squared
        self.transport = norm.scaling()
        self.block_inverse = region.linearise(self.transport.diagonal)
        self.displacement = region.to_data(region.centre) - blocks.samples
        (batch, size, _), (_, pieces, _) = blocks.samples.shape, blocks.members.shape
        slopes = region.from_data(blocks.pieces[:, pieces:].view(batch, size, -1))
        self.slopes = slopes.view(batch, -1, blocks.pieces.shape[2])  # Pᵀ·G, (B, K·J, n)
        self.response = squared.response(self.transport.length_by_bound) if squared else None
        self._eliminate_multiplier(*self._eliminate_shift())
        self.balance = MassBalance(self._net_pivot(), pieces)

    def _eliminate_shift(self) -> tuple[Tensor, Tensor]:
        """Equation (7). Returns the coupling χ, and the pivot 1 − r·ε of order 1.

        Each is a small difference of large terms. Written as a sum of products in d and Q, as here, it is not.
        """
        scaling, transport = self.region.scaling, self.transport
        self.shift_by_mass, absorbed = self.block_inverse.both(transport.diagonal * self.displacement)
        self.shift_by_multiplier, self.move_by_multiplier = self.block_inverse.both(transport.direction)
        self.move_by_mass = self.displacement - absorbed
        self.slope_by_multiplier = transport.direction.addcmul(transport.diagonal, self.move_by_multiplier, value=-1)
        remainder, slope_by_mass = self.slope_by_multiplier / transport.diagonal, transport.diagonal * self.move_by_mass
        region_by_mass, region_by_multiplier = scaling * self.shift_by_mass, scaling * self.shift_by_multiplier

        def total(first: Tensor, second: Tensor, third: Tensor, fourth: Tensor) -> Tensor:
            return dot(first, second).add_(dot(third, fourth))

        coupling = total(slope_by_mass, remainder, region_by_mass, self.shift_by_multiplier)
        excess = total(remainder, self.slope_by_multiplier, region_by_multiplier, self.shift_by_multiplier)
        return coupling, transport.margin.addcmul(transport.rank_one, excess)

    def _eliminate_multiplier(self, coupling: Tensor, pivot: Tensor) -> None:
        """Equation (8), and what it changes in (9)."""
        transport = self.transport
        self.self_projection = dot(transport.direction, self.move_by_multiplier)
        if response := self.response:
            self.pivot = pivot.addcmul(response.bound_by_projection, self.self_projection)
            self.multiplier_by_radius_dual = response.bound_by_radius_dual / self.pivot
            self.multiplier_by_projection = (transport.rank_one - response.bound_by_projection) / self.pivot
            self.multiplier_by_mass = (self.multiplier_by_projection * coupling).addcdiv_(
                response.bound_by_mass, self.pivot
            )
            self.level_by_radius_dual = coupling.addcmul(response.bound_by_mass, self.self_projection) / self.pivot
            through_multiplier = response.bound_by_radius_dual * self.multiplier_by_radius_dual
            self.radius_dual_curvature = response.spending_by_radius_dual.addcmul(
                through_multiplier, self.self_projection
            )
            self.radius_dual_entry = response.fee_by_radius_dual.addcmul(
                response.bound_by_radius_dual, self.level_by_radius_dual, value=-1
            )
        else:
            self.multiplier_by_radius_dual = pivot.reciprocal()
            self.multiplier_by_projection = transport.rank_one * self.multiplier_by_radius_dual
            self.multiplier_by_mass = self.multiplier_by_projection * coupling
            self.radius_dual_curvature = transport.length_by_bound.addcmul(
                self.self_projection, self.multiplier_by_radius_dual
            )
            self.radius_dual_entry = -coupling * self.multiplier_by_radius_dual
        # From here on a change of mass includes the multiplier that it brings.
        self.net_shift_by_mass = self.shift_by_mass.addcmul(self.shift_by_multiplier, self.multiplier_by_mass, value=-1)
        self.net_move_by_mass = self.move_by_mass.addcmul(self.move_by_multiplier, self.multiplier_by_mass)

    def _net_pivot(self) -> Tensor:
        """σ̃ of (9), as a sum of squares. As a difference it is lost where a wall and the norm both hold a move."""
        transport, shift, move = self.transport, self.net_shift_by_mass, self.net_move_by_mass
        projection = dot(transport.direction, move)
        pull = transport.rank_one * projection
        slope = (transport.diagonal * move).addcmul_(transport.direction, pull, value=-1)
        pivot = dot(self.region.scaling * shift, shift).add_(dot(slope / transport.diagonal, slope))
        pivot.add_(self.region.mass_scaling).addcmul_(pull * transport.margin, projection)
        if response := self.response:
            bound = response.bound_by_mass.addcmul(response.bound_by_projection, projection, value=-1)
            pivot.add_(response.least_fee_by_mass).addcdiv_(bound.square(), response.bound_by_projection)
        return pivot

    def schur_complement(self) -> Tensor:
        """The adversary's part of (11), in θ = (v, λ, the region's dual variables)."""
        first = self.blocks.pieces.shape[2] + 1
        self.mass_rows, self.projection_rows = self.region.rows(first, self.net_shift_by_mass, self.shift_by_multiplier)
        self.fill_heads(self.mass_rows[:, :first], self.projection_rows[:, :first])
        matrix = self.curvature_of_rows(self.mass_rows, self.projection_rows)
        self.region.add_dual_curvature(matrix, self._slopes_by_piece(), self.blocks.pool)
        return matrix

    def _slopes_by_piece(self) -> Tensor:
        return self.slopes.unflatten(1, (-1, self.blocks.members.shape[1]))

    def fill_heads(self, mass_head: Tensor, projection_head: Tensor) -> None:
        """Write each block's mass row and projection row in (v, λ)."""
        pieces, by_piece = self.blocks.members.shape[1], self._slopes_by_piece().permute(0, 2, 3, 1).contiguous()
        vectors = self.region.centre - self.net_shift_by_mass, self.shift_by_multiplier
        for head, vector in zip((mass_head, projection_head), vectors, strict=True):
            product = by_piece @ vector.unflatten(2, (pieces, -1)).transpose(1, 2)
            head[:, :-1].unflatten(2, (pieces, -1)).copy_(product.transpose(1, 2))
        mass_head[:, :-1].add_(self.blocks.pieces[:, :pieces].mT.bmm(self.blocks.members))
        mass_head[:, -1:], projection_head[:, -1] = self.radius_dual_entry, 0.0

    def curvature_of_rows(self, mass_rows: Tensor, projection_rows: Tensor) -> Tensor:
        """The terms of (11) that the rows bring, and those in v and λ alone."""
        blocks, last, (batch, order, _) = self.blocks, self.slopes.shape[2], mass_rows.shape
        matrix = mass_rows.new_zeros(batch, order, order)
        add_lower(matrix, projection_rows * (self.multiplier_by_projection * blocks.weights), projection_rows)
        self.balance.add_curvature(matrix, mass_rows, blocks.sample_weights)
        matrix[:, :last, :last].add_(self.block_inverse.pooled(self._slopes_by_piece(), blocks.pool))
        cross = (self.multiplier_by_radius_dual * blocks.weights).bmm(projection_rows.mT)[:, 0]
        matrix[:, last].sub_(cross)
        matrix[:, :, last].sub_(cross)
        matrix[:, last, last].add_((self.radius_dual_curvature * blocks.weights).sum((1, 2)))
        return matrix

    def reduce(self, residuals: Residuals, target: Target | None, affine: State | None) -> tuple[Tensor, Reduced]:
        """The adversary's part of the right-hand side (12)."""
        blocks, region, transport = self.blocks, self.region, self.transport
        offsets = region.offsets(residuals.region, target, affine.region if affine else None)
        norm_rhs = self.norm.cone.rhs(target, affine.norm if affine else None)
        slope_offset, length_offset = self.norm.offsets(transport, norm_rhs)
        region_rhs = residuals.slope - offsets.slope
        transport_rhs = slope_offset.addcmul(transport.diagonal, residuals.move)

        projection = dot(self.shift_by_multiplier, region_rhs) + (
            (self.slope_by_multiplier * residuals.move)
            .addcmul_(self.move_by_multiplier, slope_offset, value=-1)
            .sum(1, keepdim=True)
        )
        in_data = (transport.direction * residuals.move * self.multiplier_by_mass).addcmul_(
            self.net_move_by_mass, transport_rhs, value=-1
        )
        in_region = (region.centre * residuals.slope).addcmul_(self.net_shift_by_mass, region_rhs, value=-1)
        mass_rhs = in_data.sum(1, keepdim=True) + in_region.sum(1, keepdim=True) + (offsets.level - residuals.level)
        multiplier, squared_rhs = -self.multiplier_by_projection * projection, None
        if self.squared and residuals.squared is not None:
            squared_rhs = self.squared.cone.rhs(target, affine.squared if affine else None)
            own = self.squared.offsets(squared_rhs, residuals.squared, length_offset)
            multiplier.addcdiv_(own.norm_bound, self.pivot)
            mass_rhs.add_(own.fee).addcmul_(self.level_by_radius_dual, own.norm_bound, value=-1)
            net_projection = projection.addcmul(self.self_projection, own.norm_bound, value=-1)
            spending = own.spending.addcmul(self.multiplier_by_radius_dual, net_projection)
        else:
            spending = length_offset.addcmul(self.multiplier_by_radius_dual, projection)
        shift = self.block_inverse(region_rhs).sub_(self.block_inverse.of_data(transport_rhs))
        shift.addcmul_(self.shift_by_multiplier, multiplier, value=-1)

        mass = self.balance.masses(mass_rhs, residuals.mass)
        in_variables = self.slopes.mT.bmm(shift.bmm(blocks.pool).view(mass.shape[0], -1, 1))
        in_radius_dual = residuals.budget - weighted_sum(spending, blocks.weights)
        gradient = torch.cat([in_variables, in_radius_dual, *region.dual_gradient(offsets, shift)], 1)
        reduced = Reduced(
            residuals, offsets, norm_rhs, squared_rhs, slope_offset, length_offset, shift, multiplier, mass_rhs
        )
        return gradient.add_(self.sum_of_mass_rows(mass * blocks.weights)), reduced

    def sum_of_mass_rows(self, weights: Tensor) -> Tensor:
        return weights.bmm(self.mass_rows.mT).mT

    def _along_rows(self, change: Tensor) -> tuple[Tensor, Tensor]:
        """Each block's mass row and projection row, times θ."""
        return change.mT.bmm(self.mass_rows), change.mT.bmm(self.projection_rows)

    def expand(self, reduced: Reduced, change: Tensor) -> State:
        """The blocks' steps from θ's, by (10), (9), (8) and (7) in turn."""
        region, transport, residuals = self.region, self.transport, reduced.residuals
        (batch, size, _), count = region.centre.shape, self.slopes.shape[2]
        variables, radius_dual, packed = change.split_with_sizes([count, 1, change.shape[1] - count - 1], 1)
        along_mass, along_projection = self._along_rows(change)
        mass_rhs = reduced.mass_rhs + along_mass
        mass, level = self.balance.masses(mass_rhs, residuals.mass), self.balance.level(mass_rhs, residuals.mass)
        from_theta = (self.multiplier_by_radius_dual * radius_dual).addcmul_(
            self.multiplier_by_projection, along_projection, value=-1
        )
        multiplier = (reduced.multiplier + from_theta).addcmul_(self.multiplier_by_mass, mass, value=-1)
        slopes = self.slopes.bmm(variables).view(batch, size, -1).bmm(self.blocks.members)
        applied, region_dual = region.apply(slopes, packed)
        shift = self.block_inverse(applied).add_(reduced.shift).addcmul_(self.shift_by_multiplier, from_theta, value=-1)
        shift.addcmul_(self.net_shift_by_mass, mass, value=-1)

        move = residuals.move.addcmul(self.displacement, mass).add_(region.to_data(shift))
        slope = reduced.slope_offset.addcmul(transport.diagonal, move).addcmul_(transport.direction, multiplier)
        projection = dot(transport.direction, move)
        norm_bound = multiplier.addcmul(transport.rank_one, projection) if self.squared else radius_dual.expand_as(mass)
        length = (reduced.length_offset + projection).addcmul_(transport.length_by_bound, norm_bound, value=-1)
        squared = None
        if self.squared and reduced.squared_rhs is not None and residuals.squared is not None:
            squared = self.squared.step(reduced.squared_rhs, residuals.squared, radius_dual, norm_bound, mass, length)
        norm = self.norm.step(reduced.norm_rhs, NormStep(norm_bound, slope, length, move))
        return State(level, radius_dual, norm, squared, region.step(reduced.region, mass, shift, region_dual))
