"""A `Program`'s dual in cvxpy. `Numbers` holds what changes from call to call, and `Dual` the problem that takes it."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
from torch import Tensor

from ..._problem.program import LimitDuals, Program
from ..._records import map_leaves, map_tensors
from ..._spectra import eigenpairs
from .custom import CustomRows
from .regions import REGIONS, Region
from .regions.base import Adversary


@dataclass(frozen=True)
class Shape:
    sizes: tuple[int, ...]


class Term(NamedTuple):
    """One maximum of pieces, with the coordinates that it depends on."""

    pieces: Any
    samples: Any
    region: Region | None


class Moves(NamedTuple):
    radius: Any
    order: int
    norm: float
    moving: Any


class Expectation(NamedTuple):
    """The objective, or a limit."""

    cost: Any
    weights: Any
    terms: tuple[Term, ...]
    moves: Moves | None

    @staticmethod
    def of(program: Program) -> "Expectation":
        transport, terms, count = program.transport, [], program.terms
        for place, pieces in enumerate(program.pieces.flatten(1, 2).chunk(count, 1)):
            samples, region = program.samples, transport and transport.region
            if count > 1:
                samples, region = map_tensors(partial(Tensor.narrow, dim=2, start=place, length=1), (samples, region))
            terms.append(Term(pieces, samples, REGIONS[type(region)].of(region, samples) if region else None))
        moving = None if program.certain is None else (1 - program.certain).diag_embed()
        moves = Moves(transport.radius, transport.order, transport.norm, moving) if transport else None
        return Expectation(program.cost, program.weights, tuple(terms), moves)


class Custom(NamedTuple):
    rows: CustomRows
    units: Any  # that turn the first variables into the decision over its size
    constant: Any  # of the rows, over that size


class Numbers(NamedTuple):
    """Tensors with at most two dimensions after the batch or, in the dual, cvxpy parameters in their place."""

    objective: Expectation  # its cost is the first tensor
    limits: tuple[Expectation, ...]
    equalities: Any
    inequalities: Any
    cones: Any
    cone_size: int
    root: Any  # R, with RᵀR the quadratic cost. It takes no gradient, as a singular matrix's root has none.
    custom: Custom | None

    @staticmethod
    def of(program: Program, custom: Custom | None) -> "Numbers":
        cones, root = program.cones, None
        if program.quadratic is not None:
            values, vectors = eigenpairs(program.quadratic.detach())
            root = (vectors * values.relu().sqrt()[:, None]).mT
        return Numbers(
            Expectation.of(program),
            tuple(map(Expectation.of, program.limits)),
            program.equalities if program.equalities.numel() else None,
            program.inequalities,
            None if cones is None else cones.flatten(1, 2),
            0 if cones is None else cones.shape[2],
            root,
            custom,
        )

    def form(self) -> Any:
        """With a `Shape` for each tensor. Programs of one form share a compiled layer."""
        return map_tensors(lambda tensor: Shape(tuple(tensor.shape[1:])), self)


class Outputs(NamedTuple):
    """The primal and dual variables to read or, after a solve, tensors in their place."""

    variables: Any
    value: Any
    inequality_duals: Any  # the third, where smoothing looks for their rows
    equality_duals: Any
    radius_dual: Any
    region_dual: Any
    multipliers: tuple[tuple[Any, ...], ...]  # that the region's plan needs, for each piece
    limit_duals: tuple[LimitDuals, ...]


class Dual:
    def __init__(self, form: Numbers) -> None:
        self.given = given = map_leaves(lambda shape: cp.Parameter(shape.sizes), form, Shape)
        self.variables, value = cp.Variable(given.objective.cost.size - 1), cp.Variable()
        inequalities = self._affine(given.inequalities) >= 0
        equalities = None if given.equalities is None else -self._affine(given.equalities) == 0
        self.constraints = constraints = [inequalities] if equalities is None else [inequalities, equalities]
        if given.cones is not None:
            cones = cp.reshape(self._affine(given.cones), (-1, given.cone_size), order="C")
            constraints.append(cp.SOC(cones[:, 0], cones[:, 1:], axis=1))
        if custom := given.custom:
            decision = cp.multiply(custom.units, self.variables[: custom.rows.entries])
            constraints += custom.rows.constraints(decision, custom.constant)
        objective, own_radius_dual, own_region_dual, read = self._add_worst_case(given.objective)
        if given.root is not None:
            square, image = cp.Variable(), given.root @ self.variables[: given.root.shape[1]]
            constraints.append(cp.SOC(1 + square, cp.hstack([1 - square, 2 * image])))
            objective += square
        limit_duals = []
        for limit in given.limits:
            worst, radius_dual, region_dual, _ = self._add_worst_case(limit)
            constraints.append(worst <= 0)
            limit_duals.append(LimitDuals(constraints[-1].dual_variables[0], radius_dual, region_dual))

        self.problem = cp.Problem(cp.Minimize(value), [*constraints, value == objective])
        row_duals = inequalities.dual_variables[0], None if equalities is None else equalities.dual_variables[0]
        multipliers = tuple(tuple(rule.dual_variables[0] for rule in rules) for rules in read)
        self.outputs = Outputs(
            self.variables, value, *row_duals, own_radius_dual, own_region_dual, multipliers, tuple(limit_duals)
        )

    def _affine(self, rows: cp.Parameter) -> Any:
        return rows[..., 0] + rows[..., 1:] @ self.variables

    def _add_worst_case(self, given: Expectation) -> tuple[Any, Any, Any, list[list[Any]]]:
        """A tight upper bound on it, the dual variables of the radius and the region, and what plans read."""
        worst, moves, constraints = self._affine(given.cost), given.moves, self.constraints
        radius_dual, region_dual, read = cp.Variable() if moves else None, None, []
        for rows, samples, region in given.terms:
            levels, width = cp.Variable(samples.shape[0]), 1 + samples.shape[1]
            # DPP allows one parameter in a product, so each piece's intercept and slope become variables.
            pieces = cp.Variable((rows.shape[0] // width, width))
            constraints.append(cp.vec(pieces, order="C") == self._affine(rows))
            bounds = [(levels - pieces[index, 0], pieces[index, 1:]) for index in range(pieces.shape[0])]
            worst += given.weights @ levels
            if moves and region and radius_dual is not None:
                region_dual, region_cost = region.add_dual()
                worst += region_cost
                adversary = Adversary(samples, *moves[:3], radius_dual, region_dual, constraints, moves.moving)
                read += [region.bound(adversary, headroom, slope) for headroom, slope in bounds]
            else:
                constraints += [headroom >= samples @ slope for headroom, slope in bounds]
        return worst + radius_dual * moves.radius / moves.order if moves else worst, radius_dual, region_dual, read
