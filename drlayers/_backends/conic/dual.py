"""A `Program`'s dual in cvxpy. `Numbers` holds what changes from call to call, and `Dual` the problem that takes it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp

from ..._problem.program import Program
from ..._records import map_leaves, map_tensors
from .custom import CustomRows
from .regions import REGIONS, Region
from .regions.base import Adversary


@dataclass(frozen=True)
class Shape:
    sizes: tuple[int, ...]


class Moves(NamedTuple):
    radius: Any
    order: int
    norm: float
    region: Region


class Custom(NamedTuple):
    rows: CustomRows
    units: Any  # that turn the first variables into the decision over its size
    constant: Any  # of the rows, over that size


class Numbers(NamedTuple):
    """Tensors with at most two dimensions after the batch or, in the dual, cvxpy parameters in their place."""

    cost: Any
    pieces: Any
    samples: Any
    weights: Any
    equalities: Any
    inequalities: Any
    cones: Any
    cone_size: int
    moves: Moves | None
    custom: Custom | None

    @staticmethod
    def of(program: Program, custom: Custom | None) -> "Numbers":
        transport, cones = program.transport, program.cones
        region = transport and REGIONS[type(transport.region)].of(transport.region, program.samples)
        return Numbers(
            program.cost,
            program.pieces.flatten(1, 2),
            program.samples,
            program.weights,
            program.equalities if program.equalities.numel() else None,
            program.inequalities,
            None if cones is None else cones.flatten(1, 2),
            0 if cones is None else cones.shape[2],
            Moves(transport.radius, transport.order, transport.norm, region) if transport and region else None,
            custom,
        )

    def form(self) -> Any:
        """With a `Shape` for each tensor. Programs of one form share a compiled layer."""
        return map_tensors(lambda tensor: Shape(tuple(tensor.shape[1:])), self)


class Outputs(NamedTuple):
    """The primal and dual variables to read or, after a solve, tensors in their place."""

    variables: Any
    value: Any
    inequality_prices: Any  # the third, where smoothing looks for their rows
    equality_prices: Any
    transport_price: Any
    region_price: Any
    multipliers: tuple[tuple[Any, ...], ...]  # that the region's plan needs, for each piece


class Dual:
    def __init__(self, form: Numbers) -> None:
        self.given = given = map_leaves(lambda shape: cp.Parameter(shape.sizes), form, Shape)
        count, size = given.samples.shape
        variables, value, levels = cp.Variable(given.cost.size - 1), cp.Variable(), cp.Variable(count)

        def affine(rows: cp.Parameter) -> Any:
            return rows[..., 0] + rows[..., 1:] @ variables

        inequalities = affine(given.inequalities) >= 0
        equalities = None if given.equalities is None else -affine(given.equalities) == 0
        constraints = [inequalities] if equalities is None else [inequalities, equalities]
        if given.cones is not None:
            cones = cp.reshape(affine(given.cones), (-1, given.cone_size), order="C")
            constraints.append(cp.SOC(cones[:, 0], cones[:, 1:], axis=1))
        if custom := given.custom:
            decision = cp.multiply(custom.units, variables[: custom.rows.entries])
            constraints += custom.rows.constraints(decision, custom.constant)

        # DPP allows one parameter in a product, so each piece's intercept and slope become variables.
        pieces = cp.Variable((given.pieces.shape[0] // (1 + size), 1 + size))
        constraints.append(cp.vec(pieces, order="C") == affine(given.pieces))
        bounds = [(levels - pieces[index, 0], pieces[index, 1:]) for index in range(pieces.shape[0])]
        objective, price, region_price, read = affine(given.cost) + given.weights @ levels, None, None, []
        if moves := given.moves:
            price, (region_price, region_cost) = cp.Variable(), moves.region.price()
            objective += price * moves.radius / moves.order + region_cost
            adversary = Adversary(
                given.samples, moves.radius, moves.order, moves.norm, price, region_price, constraints
            )
            read = [moves.region.bound(adversary, headroom, slope) for headroom, slope in bounds]
        else:
            constraints += [headroom >= given.samples @ slope for headroom, slope in bounds]

        self.problem = cp.Problem(cp.Minimize(value), [*constraints, value == objective])
        prices = inequalities.dual_variables[0], None if equalities is None else equalities.dual_variables[0]
        multipliers = tuple(tuple(rule.dual_variables[0] for rule in rules) for rules in read)
        self.outputs = Outputs(variables, value, *prices, price, region_price, multipliers)
