"""The region in which each sample keeps to its own box."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...._problem.program import Box
from ...._safeguards.interior import REGULARISATION
from ..algebra import dot, interpolate, largest, weighted_sum
from ..cones import Lengths, Orthant, Pair, Target
from .base import DiagonalInverse, RegionOffsets, RegionSystem, Start


class State(NamedTuple):
    moment: Tensor  # q, (B, K, M)
    blocks: Pair  # slack s and mass π
    walls: Pair  # each wall's dual variable, and its slack, (B, 2K, M)

    @property
    def mass(self) -> Tensor:
        return self.blocks.dual


class Walls(NamedTuple):
    """offset·π − normal·q ≥ 0, upper walls first. A wall at infinity is the harmless π ≥ 0."""

    offset: Tensor
    normal: Tensor

    @classmethod
    def of(cls, box: Box, pieces: int, matrix_free: bool) -> "Walls":
        least = (REGULARISATION.least_box_share * box.upper.detach().abs().nan_to_num(posinf=0.0)).clamp_min(
            REGULARISATION.least_box_width
        )
        widening = (least - (box.upper - box.lower).detach()).relu() / 2
        edges = torch.cat([box.upper + widening, widening - box.lower], 2).mT
        distant = edges.isinf()
        size = (1 + edges.detach().abs()).reciprocal()
        offset = torch.where(distant, 1.0, edges.masked_fill(distant, 0.0) * size)
        up, down = size.chunk(2, 1)
        return Walls(offset.repeat(1, 1, pieces), torch.cat([up, -down], 1).repeat(1, 1, pieces))

    @staticmethod
    def least_supply() -> float:
        return 1e-10  # which changes the value by less than the tolerance

    @staticmethod
    def trim(region: Box) -> Box:
        return region

    @staticmethod
    def dual_order(region: Box) -> int:
        return 0

    def start(self, start: Start) -> State:
        mass, wall_slack = start.mass, ((1 + start.radius) / start.pieces).expand_as(self.offset)
        return State(
            mass * start.samples, Pair(start.barrier / mass, mass), Pair(start.barrier / wall_slack, wall_slack)
        )

    def export(self, state: State) -> State:
        return state

    def blend(self, exported: State, start: State, share: Tensor, weights: Tensor) -> State:
        return interpolate(exported, start, share)

    def read_dual(self, state: State) -> None:
        return None

    def at(self, state: State, weights: Tensor, pieces: int) -> "BoxSystem":
        return BoxSystem(self, state, weights, pieces)


def repeat_for_walls(vector: Tensor) -> Tensor:
    return torch.cat([vector, vector], 1)


def sum_walls(walls: Tensor) -> Tensor:
    return torch.add(*walls.chunk(2, 1))


class BoxSystem(RegionSystem):
    def __init__(self, data: Walls, state: State, weights: Tensor, pieces: int) -> None:
        self.data, self.state, self.weights = data, state, weights
        self.blocks, self.walls = Orthant(state.blocks), Orthant(state.walls)
        self.degree = pieces * (1.0 + data.offset.shape[1])
        self.mass, self.moment = state.blocks.dual, state.moment
        self.slope = sum_walls(data.normal * state.walls.primal)
        self.level = state.blocks.primal + dot(data.offset, state.walls.primal)

    def atoms(self) -> Tensor:
        # Where the mass is tiny, the residual's rounding could put the quotient outside the box.
        up, down = (self.data.offset / self.data.normal).chunk(2, 1)
        return super().atoms().clamp(down, up)

    def stretch(self) -> Tensor:
        return 1 + sum_walls(self.state.walls.primal)

    def gap(self) -> Tensor:
        return weighted_sum(self.blocks.gap() + self.walls.gap(), self.weights)

    def off_centre(self, barrier: Tensor) -> Tensor:
        return weighted_sum(self.blocks.off_centre(barrier) + self.walls.off_centre(barrier), self.weights)

    def residual(self, multiplier: Tensor | None) -> Tensor:
        wall_slack = (self.data.offset * self.mass).addcmul_(self.data.normal, repeat_for_walls(self.moment), value=-1)
        return wall_slack - self.state.walls.dual

    def infeasibility(self, residual: Tensor) -> Tensor:
        return largest(residual.abs() / (1 + self.state.walls.dual))

    def linearise(self, transport_diagonal: Tensor) -> DiagonalInverse:
        offset, normal = self.data
        scaled_normal = self.walls.scaling * normal
        self.scaling = sum_walls(scaled_normal * normal)
        self.centre = sum_walls(scaled_normal * offset) / self.scaling.clamp_min(torch.finfo(scaled_normal.dtype).tiny)
        self.clearance = offset.addcmul(normal, repeat_for_walls(self.centre), value=-1)
        self.mass_scaling = self.blocks.scaling + dot(self.walls.scaling * self.clearance, self.clearance)
        return DiagonalInverse((self.scaling + transport_diagonal).reciprocal())

    def offsets(self, residual: Tensor, target: Target | None, affine: State | None) -> RegionOffsets:
        block_rhs = self.blocks.rhs(target, affine.blocks if affine else None)
        wall_rhs = self.walls.rhs(target, affine.walls if affine else None)
        wall_duals = self.walls.respond(wall_rhs, residual)
        level = block_rhs + dot(self.clearance, wall_duals)
        return RegionOffsets(sum_walls(self.data.normal * wall_duals), level, (block_rhs, wall_rhs, residual))

    def step(self, offsets: RegionOffsets, mass: Tensor, shift: Tensor, dual_step: Any) -> State:
        block_rhs, wall_rhs, residual = offsets.own
        wall_slack = residual.addcmul(self.clearance, mass).addcmul_(
            self.data.normal, repeat_for_walls(shift), value=-1
        )
        return State(
            shift.addcmul(self.centre, mass),
            Pair(self.blocks.respond(block_rhs, mass), mass),
            Pair(self.walls.respond(wall_rhs, wall_slack), wall_slack),
        )

    def rates(self, step: State) -> list[Lengths]:
        return [self.blocks.rates(step.blocks), self.walls.rates(step.walls)]

    def add_step(self, step: State, lengths: Lengths) -> State:
        moment, blocks, walls = self.state
        return State(
            moment.addcmul(step.moment, lengths.dual),
            blocks.add_step(step.blocks, lengths),
            walls.add_step(step.walls, lengths),
        )
