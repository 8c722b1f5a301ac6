"""The node of the best move t inside each box, where it costs λ·‖t‖²/2R0.

That cost is smooth, so it needs no cone. With the walls' distances s and dual variables ν, a box's level is

    g·(z + t) − λ·‖t‖²/2R0 + ν·s,     where     g − λ·t/R0 − Σ normal·ν = 0                                   (19)

and each ν is complementary to the mass times s. On so many options, cones take twice the iterations.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._problem.program import Box, Transport
from ..algebra import dot, largest, magnitude, weighted_sum
from ..cones import Lengths, Orthant, Pair, Target
from ..regions.box import Walls, repeat_for_walls, sum_walls


class State(NamedTuple):
    move: Tensor  # t, (B, K, M)
    walls: Pair  # ν, and the mass times s, (B, 2K, M)
    price: Tensor  # λ


class Residuals(NamedTuple):
    slope: Tensor
    walls: Tensor


class Reduced(NamedTuple):
    rhs: Tensor
    walls: Tensor
    move: Tensor  # dt while θ and the mass stand still
    level: Tensor
    mass: Tensor | float = 0.0


class Squares(NamedTuple):
    samples: Tensor  # (B, K, M)
    walls: Walls  # about the samples
    radius: Tensor
    weights: Tensor  # of each option's sample, (B, 1, M)
    shares: Tensor

    @staticmethod
    def of(samples: Tensor, transport: Transport, weights: Tensor, shares: Tensor) -> "Squares":
        box = transport.region
        assert isinstance(box, Box)
        walls = Walls.of(Box(box.lower - samples, box.upper - samples), 1, False)
        return Squares(samples.mT.contiguous(), walls, transport.radius[:, None, None], weights, shares)

    def start(self, variables: Tensor, barrier: Tensor, supply: Tensor) -> tuple[State, Tensor]:
        slack = supply.expand_as(self.walls.offset)  # the walls are scaled to distances of at most one
        walls = Pair(barrier * self.shares / slack, slack.clone())
        state = State(torch.zeros_like(self.samples), walls, variables[:, -1:].clone())
        return state, self.at(state, supply).find_levels(variables)

    def at(self, state: State, supply: Tensor) -> "SquaresSystem":
        return SquaresSystem(self, state, supply)


class SquaresSystem:
    def __init__(self, data: Squares, state: State, mass: Tensor) -> None:
        self.data, self.state, self.mass, self.price, self.normal = data, state, mass, state.price, data.walls.normal
        self.cone, self.degree = Orthant(state.walls), float(self.normal.shape[1])
        self.distance = data.walls.offset.addcmul(self.normal, repeat_for_walls(state.move), value=-1)
        self.points, self.pace = data.samples + state.move, state.move / data.radius
        self.spending = dot(self.pace, state.move) / 2

    def gap(self) -> Tensor:
        return weighted_sum(self.cone.gap(), self.data.weights)

    def off_centre(self, barrier: Tensor) -> Tensor:
        return weighted_sum(self.cone.off_centre(barrier * self.data.shares), self.data.weights * self.data.shares)

    def find_levels(self, variables: Tensor) -> Tensor:
        level = dot(self.state.walls.primal, self.distance).baddbmm(variables[:, :-2].mT, self.points)
        self.level = level.addcmul(self.price, self.spending, value=-1)
        return self.level

    def levels(self) -> Tensor:
        return self.level

    def _join(self, in_slopes: Tensor, in_price: Tensor) -> Tensor:
        return torch.cat([in_slopes, torch.zeros_like(in_price), in_price], 1)

    def residuals(self, variables: Tensor) -> tuple[Residuals, Tensor]:
        (dual, slack), weights = self.state.walls, self.mass * self.data.weights
        self.find_levels(variables)
        slope = (variables[:, :-2] - sum_walls(self.normal * dual)).addcmul(self.price, self.pace, value=-1)
        gradient = self._join(weighted_sum(self.points, weights), -weighted_sum(self.spending, weights))
        return Residuals(slope, self.mass * self.distance - slack), gradient

    def infeasibility(self, residuals: Residuals) -> Tensor:
        slope = self.mass * residuals.slope / (1 + self.price + sum_walls(self.state.walls.primal))
        return magnitude(slope).maximum(largest(residuals.walls.abs() / (1 + self.state.walls.dual)))

    def schur_complement(self) -> Tensor:
        scaled, stiffness = self.cone.scaling * self.normal, self.price / self.data.radius
        scaling, pull = sum_walls(scaled * self.normal), sum_walls(scaled * self.distance)
        self.ease = stiffness.addcmul(self.mass, scaling).reciprocal()
        self.move_by_mass, centre = pull * self.ease, pull / scaling.clamp_min(1e-300)
        clearance = self.distance.addcmul(self.normal, repeat_for_walls(centre), value=-1)
        self.gives = dot(self.cone.scaling * clearance, clearance).addcmul(dot(centre, self.move_by_mass), stiffness)
        weighted = self.ease * (self.mass * self.data.weights)
        crossed = weighted * self.pace
        last = self._join(-crossed.sum(2, keepdim=True), (crossed * self.pace).sum((1, 2), keepdim=True))
        matrix = pad(weighted.sum(2), (0, 2)).diag_embed()
        return torch.cat([matrix[:, :-1], last.mT], 1)

    def level_rows(self) -> tuple[Tensor, Tensor]:
        shift = self.mass * self.move_by_mass
        return self._join(self.points + shift, -self.spending - dot(shift, self.pace)), self.gives

    def level_offsets(self, reduced: Reduced) -> Tensor:
        return reduced.level

    def reduce(self, residuals: Residuals, target: Target | None, affine: State | None) -> tuple[Tensor, Reduced]:
        aim = target and target._replace(barrier=target.barrier * self.data.shares)
        rhs = self.cone.rhs(aim, affine and affine.walls)
        duals = self.cone.respond(rhs, residuals.walls)
        slope = residuals.slope - sum_walls(self.normal * duals)
        level, move = dot(self.distance, duals).addcmul(self.mass, dot(self.move_by_mass, slope)), self.ease * slope
        shift = move * (self.mass * self.data.weights)
        gradient = self._join(shift.sum(2, keepdim=True), -(shift * self.pace).sum((1, 2), keepdim=True))
        return gradient, Reduced(rhs, residuals.walls, move, level)

    def load(self, reduced: Reduced, supply_step: Tensor) -> Reduced:
        return reduced._replace(mass=supply_step)

    def expand(self, reduced: Reduced, change: Tensor) -> State:
        slope = change[:, :-2].addcmul(self.pace, change[:, -1:], value=-1)
        move = reduced.move.addcmul(self.ease, slope) + self.move_by_mass * reduced.mass
        slack = (reduced.walls + self.distance * reduced.mass).addcmul(
            self.normal, repeat_for_walls(self.mass * move), value=-1
        )
        return State(move, Pair(self.cone.respond(reduced.rhs, slack), slack), change[:, -1:])

    def rates(self, step: State) -> list[Lengths]:
        return [self.cone.rates(step.walls)]

    def add_step(self, step: State, lengths: Lengths) -> State:
        move, walls, price = self.state
        move, price = move.addcmul(step.move, lengths.primal), price.addcmul(step.price, lengths.primal)
        return State(move, walls.add_step(step.walls, lengths), price)

    def atoms(self) -> Tensor:
        up, down = (self.data.walls.offset / self.normal).chunk(2, 1)
        return self.data.samples + self.state.move.clamp(down, up)
