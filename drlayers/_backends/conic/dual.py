"""A `Program`'s dual in cvxpy. `Numbers` holds what changes from call to call, and `Dual` the problem that takes it."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from ..._problem.program import Cone, Expectation, Group, LimitDuals, Program
from ..._problem.program.maps import pad_along
from ..._problem.units import centre_pieces, compute_mean
from ..._records import map_leaves, map_tensors
from .divergences import Ball
from .expressions import Matrix, constrain
from .regions import REGIONS, Region
from .regions.base import Adversary


@dataclass(frozen=True)
class Shape:
    sizes: tuple[int, ...]


class Term(NamedTuple):
    """The coordinates that one maximum of pieces depends on."""

    samples: Any
    region: Region | None


class Moves(NamedTuple):
    radius: Any
    order: int
    norm: float
    moving: Any


class WorstCase(NamedTuple):
    """The objective, or a limit."""

    cost: Matrix
    pieces: Matrix
    weights: Any
    terms: tuple[Term, ...]
    moves: Moves | None
    ball: Ball | None
    by_sample: Matrix | None

    @staticmethod
    def of(given: Expectation) -> "WorstCase":
        transport, terms, count = given.transport, [], given.terms
        if not (transport or given.reweighting) and given.pieces.shape[1] == count:  # a linear loss sees only the mean
            means, one = centre_pieces(given.pieces, compute_mean(given.samples, given.weights)), given.weights[:, :1]
            pieces, samples = pad_along(means.narrow(2, 0, 1), 2, 0, 1), one.new_zeros(len(one), 1, count)
            given = given._replace(pieces=pieces, samples=samples, weights=torch.ones_like(one))
        for place in range(count):
            samples, region = given.samples, transport and transport.region
            if count > 1:
                samples, region = map_tensors(partial(Tensor.narrow, dim=2, start=place, length=1), (samples, region))
            terms.append(Term(samples, REGIONS[type(region)].of(region, samples) if region else None))
        moving = None if given.certain is None else (1 - given.certain).diag_embed()
        moves = Moves(transport.radius, transport.order, transport.norm, moving) if transport else None
        ball = given.reweighting and Ball.of(given.reweighting, given.weights)
        by_sample = None if given.by_sample is None else Matrix.of(given.by_sample)
        maps = Matrix.of(given.cost), Matrix.of(given.pieces)
        return WorstCase(*maps, given.weights, tuple(terms), moves, ball, by_sample)


class Rows(NamedTuple):
    matrix: Matrix
    cone: Cone
    size: int
    powers: tuple[float, ...]

    @staticmethod
    def of(group: Group) -> "Rows":
        return Rows(Matrix.of(group.map), group.cone, group.size, group.powers)


class Numbers(NamedTuple):
    """Tensors with at most two dimensions after the batch or, in the dual, cvxpy parameters in their place."""

    objective: WorstCase  # its whole cost is the first tensor
    limits: tuple[WorstCase, ...]
    groups: tuple[Rows, ...]

    @staticmethod
    def of(program: Program) -> "Numbers":
        objective = WorstCase.of(program.objective._replace(cost=program.cost[:, None]))
        return Numbers(objective, tuple(map(WorstCase.of, program.limits)), tuple(map(Rows.of, program.groups)))

    def form(self) -> Any:
        """With a `Shape` for each tensor. Programs of one form share a compiled layer."""
        return map_tensors(lambda tensor: Shape(tuple(tensor.shape[1:])), self)


class Outputs(NamedTuple):
    """The primal and dual variables to read or, after a solve, tensors in their place."""

    variables: Any
    value: Any
    inequality_duals: Any  # the third, where smoothing looks for their rows
    equality_duals: Any
    cone_duals: tuple[Any, ...]
    radius_dual: Any
    region_dual: Any
    multipliers: tuple[tuple[Any, ...], ...]  # that the region's plan needs, for each piece
    limit_duals: tuple[LimitDuals, ...]


class Dual:
    def __init__(self, form: Numbers) -> None:
        self.given = given = map_leaves(lambda shape: cp.Parameter(shape.sizes), form, Shape)
        self.variables, value = cp.Variable(given.objective.cost.values.size - 1), cp.Variable()
        self.constraints: list[Any] = []
        row_duals = self._add_rows(Cone.NONNEGATIVE), self._add_rows(Cone.ZERO)
        cones = [
            (group, self._add_cones(group)) for group in given.groups if group.cone not in (Cone.ZERO, Cone.NONNEGATIVE)
        ]
        cone_duals = tuple(dual for group, dual in cones if group.cone is Cone.SECOND_ORDER)
        (objective, own_radius_dual, own_region_dual, read), constraints = (
            self._add_worst_case(given.objective),
            self.constraints,
        )
        limit_duals = []
        for limit in given.limits:
            worst, radius_dual, region_dual, _ = self._add_worst_case(limit)
            constraints.append(worst <= 0)
            limit_duals.append(LimitDuals(constraints[-1].dual_variables[0], radius_dual, region_dual))

        self.problem = cp.Problem(cp.Minimize(value), [*constraints, value == objective])
        multipliers = tuple(tuple(rule.dual_variables[0] for rule in rules) for rules in read)
        self.outputs = Outputs(
            self.variables,
            value,
            *row_duals,
            cone_duals,
            own_radius_dual,
            own_region_dual,
            multipliers,
            tuple(limit_duals),
        )

    def _add_rows(self, cone: Cone) -> Any:
        """All the equalities, or all the inequalities, as one constraint. Returns its dual variable."""
        if not (rows := [group.matrix.at(self.variables) for group in self.given.groups if group.cone is cone]):
            return None
        self.constraints += constrain(cp.hstack(rows), cone, 1)
        return self.constraints[-1].dual_variables[0]

    def _add_cones(self, group: Rows) -> Any:
        self.constraints += (added := constrain(group.matrix.at(self.variables), *group[1:]))
        return added[0].dual_variables[0]

    def _add_worst_case(self, given: WorstCase) -> tuple[Any, Any, Any, list[list[Any]]]:
        """A tight upper bound on it, the dual variables of the radius and the region, and what plans read."""
        worst, moves, constraints = given.cost.at(self.variables)[0], given.moves, self.constraints
        radius_dual, region_dual, read = cp.Variable() if moves else None, None, []
        # DPP allows one parameter in a product, so each piece's intercept and slope become variables.
        rows, width = given.pieces.at(self.variables), 1 + given.terms[0].samples.shape[1]
        pieces = cp.Variable((rows.size // width, width))
        constraints.append(cp.vec(pieces, order="C") == rows)
        total: Any = 0
        if given.by_sample:
            total = cp.Variable(given.weights.size)
            constraints.append(total == given.by_sample.at(self.variables))
        for own, (samples, region) in zip(
            np.split(np.arange(pieces.shape[0]), len(given.terms)), given.terms, strict=True
        ):
            levels = cp.Variable(samples.shape[0])
            bounds = [(levels - pieces[index, 0], pieces[index, 1:]) for index in own.tolist()]
            total += levels
            if moves and region and radius_dual is not None:
                region_dual, region_cost = region.add_dual()
                worst += region_cost
                adversary = Adversary(samples, *moves[:3], radius_dual, region_dual, constraints, moves.moving)
                read += [region.bound(adversary, headroom, slope) for headroom, slope in bounds]
            else:
                constraints += [headroom >= samples @ slope for headroom, slope in bounds]
        if given.ball:
            mean, radius_dual = given.ball.bound(total, given.weights, constraints)
            return worst + mean, radius_dual, None, read
        worst += given.weights @ total
        return worst + radius_dual * moves.radius / moves.order if moves else worst, radius_dual, region_dual, read
