"""The decision's side of the problem: its cost, its equalities, and its rows in cones."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._problem.program import Program, identity
from ...._safeguards.interior import REGULARISATION
from ..algebra import Affine, magnitude, solve_factored, total
from ..cones import Lengths, Pair, Target
from .arrow import count_leading
from .rows import Inequalities, Rows, SecondOrderCones


class State(NamedTuple):
    variables: Tensor  # v, (B, n, 1)
    equalities: Tensor  # multipliers, (B, rows, 1)
    inequalities: Pair  # slacks and multipliers, (B, rows, 1)
    cones: Pair | None = None  # (B, size, count)

    @property
    def pairs(self) -> list[Pair]:
        """One for each of the decision's `rows`."""
        return [pair for pair in (self.inequalities, self.cones) if pair]

    def add_step(self, step: "State", lengths: Lengths) -> "State":
        return State(
            self.variables.addcmul(step.variables, lengths.primal),
            self.equalities.addcmul(step.equalities, lengths.dual),
            *(pair.add_step(own, lengths) for pair, own in zip(self.pairs, step.pairs, strict=True)),
        )


class Residuals(NamedTuple):
    stationarity: Tensor
    equalities: Tensor
    rows: tuple[Tensor, ...]


class Decision(NamedTuple):
    cost: Affine
    equalities: Affine
    rows: tuple[Rows, ...]
    hessian: Tensor | None  # of the cost, (B, n, n)
    leading: int  # of the Newton matrix, if it is an arrow

    @staticmethod
    def of(program: Program) -> "Decision":
        cost, equalities, cones, quadratic = program.cost[:, None], program.equalities, program.cones, program.quadratic
        return Decision(
            Affine.of(cost),
            Affine.of(equalities if equalities.shape[1] else torch.zeros_like(cost)),  # 0 = 0 saves the case of none
            (Inequalities.of(program), *(() if cones is None else (SecondOrderCones.of(cones),))),
            None if quadratic is None else pad(2 * quadratic, (0, program.variables - quadratic.shape[1]) * 2),
            count_leading(program),
        )

    def cost_at(self, variables: Tensor) -> Tensor:
        if self.hessian is None:
            return self.cost(variables)
        return self.cost(variables).baddbmm(variables.mT, self.hessian.bmm(variables), alpha=0.5)

    def cost_gradient(self, variables: Tensor) -> Tensor:
        return self.cost.matrix.mT if self.hessian is None else self.cost.matrix.mT.baddbmm(self.hessian, variables)

    def first_variables(self) -> Tensor:
        """The shortest v that meets the equalities."""
        constant, matrix = self.equalities
        gram = matrix.bmm(matrix.mT) + 1e-9 * identity(matrix.shape[1], matrix)
        return -matrix.mT.bmm(solve_factored(torch.linalg.cholesky_ex(gram).L, constant))

    def start(self, variables: Tensor, barrier: Tensor, margin: Tensor | float = 0.0) -> State:
        pairs = (rows.start(variables, barrier, margin) for rows in self.rows)
        return State(variables, torch.zeros_like(self.equalities.constant), *pairs)


def _add_up(parts: list[Tensor]) -> Tensor:
    first, *others = (part if part.shape[2] == 1 else total(part) for part in parts)
    return sum(others, first)


class DecisionSystem:
    def __init__(self, data: Decision, state: State) -> None:
        self.data, self.state = data, state
        self.parts = [(rows, rows.linearise(pair)) for rows, pair in zip(data.rows, state.pairs, strict=True)]
        self.augmentation = REGULARISATION.augmentation * (data.leading == 1)  # it would fill an arrow
        # Rows that cannot bind, such as the bounding box, add to the gap but cost nothing. Both leave them out.
        self.degree, self.idle_degree = map(sum, zip(*(rows.count_degrees() for rows in data.rows), strict=True))

    def gap(self) -> Tensor:
        return _add_up([cone.gap() for _, cone in self.parts])

    def off_centre(self, barrier: Tensor) -> Tensor:
        return _add_up([cone.off_centre(rows.weight * barrier) for rows, cone in self.parts])

    def _less_multipliers(self, gradient: Tensor, equalities: Tensor, duals: list[Tensor]) -> Tensor:
        gradient = gradient.baddbmm(self.data.equalities.matrix.mT, equalities, alpha=-1)
        for rows, own in zip(self.data.rows, duals, strict=True):
            gradient = rows.subtract_transposed(gradient, own)
        return gradient

    def residuals(self, loss_gradient: Tensor) -> Residuals:
        data, variables, pairs = self.data, self.state.variables, self.state.pairs
        gradient = data.cost_gradient(variables) + loss_gradient
        return Residuals(
            self._less_multipliers(gradient, self.state.equalities, [pair.dual for pair in pairs]),
            data.equalities(variables),
            tuple(rows.at(variables) - pair.primal for rows, pair in zip(data.rows, pairs, strict=True)),
        )

    def infeasibility(self, residuals: Residuals, loss_gradient: Tensor) -> Tensor:
        sizes = 1 + magnitude(loss_gradient) + magnitude(self.data.cost_gradient(self.state.variables))
        errors = [rows.measure(own, cone.given) for (rows, cone), own in zip(self.parts, residuals.rows, strict=True)]
        return magnitude(torch.cat([residuals.stationarity / sizes, residuals.equalities, *errors], 1))

    def schur_complement(self, bordered: bool = False) -> tuple[Tensor, Tensor | None]:
        """The curvature in v is the first matrix, plus RᵀR for the rows R of any border."""
        equalities, borders = self.data.equalities.matrix, []
        if self.augmentation:
            matrix = equalities.mT.bmm(equalities * self.augmentation)
        else:
            batch, _, count = equalities.shape
            matrix = equalities.new_zeros(batch, count, 1 + count - self.data.leading)
        if self.data.hessian is not None:
            matrix.add_(self.data.hessian)
        for rows, cone in self.parts:
            borders += rows.add_curvature(matrix, cone, bordered)
        return matrix, torch.cat(borders, 1) if borders else None

    def reduce(self, residuals: Residuals, target: Target | None, affine: State | None) -> tuple[Tensor, list[Tensor]]:
        """The gradient in v when v stands still, and each cone's right-hand side of (3)."""
        sides, duals = [], []
        for place, (rows, cone) in enumerate(self.parts):
            own = target and Target(rows.weight * target.barrier, target.correction)
            sides.append(cone.rhs(own, affine.pairs[place] if affine else None))
            duals.append(cone.respond(sides[-1], residuals.rows[place]))
        equalities = residuals.equalities * -self.augmentation
        return self._less_multipliers(residuals.stationarity, equalities, duals), sides

    def expand(self, residuals: Residuals, sides: list[Tensor], change: Tensor, multipliers: Tensor) -> State:
        unmet, pairs = residuals.equalities.baddbmm(self.data.equalities.matrix, change), []
        for (rows, cone), residual, rhs in zip(self.parts, residuals.rows, sides, strict=True):
            pairs.append(Pair(slack := rows.apply(residual, change), cone.respond(rhs, slack)))
        return State(change, multipliers.add(unmet, alpha=-self.augmentation), *pairs)

    def rates(self, step: State) -> list[Lengths]:
        return [cone.rates(pair) for (_, cone), pair in zip(self.parts, step.pairs, strict=True)]
