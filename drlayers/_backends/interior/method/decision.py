"""The decision's side of the problem: its cost, and its linear and second-order cone constraints."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._assumptions import usually
from ...._problem.program import Program, identity
from ...._safeguards.interior import REGULARISATION
from ..algebra import Affine, dot, largest, magnitude, solve_factored, total
from ..cones import Lengths, Lorentz, Orthant, Pair, Target, inverse, reflect


class State(NamedTuple):
    variables: Tensor  # v, (B, n, 1)
    equalities: Tensor  # multipliers, (B, rows, 1)
    inequalities: Pair  # slacks and multipliers, (B, rows, 1)
    cones: Pair | None  # (B, size, count)

    def add_step(self, step: "State", lengths: Lengths) -> "State":
        return State(
            self.variables.addcmul(step.variables, lengths.primal),
            self.equalities.addcmul(step.equalities, lengths.dual),
            self.inequalities.add_step(step.inequalities, lengths),
            self.cones.add_step(step.cones, lengths) if self.cones and step.cones else None,
        )


class Residuals(NamedTuple):
    stationarity: Tensor
    equalities: Tensor
    inequalities: Tensor
    cones: Tensor | None


class Rhs(NamedTuple):
    inequalities: Tensor
    cones: Tensor | None


class Decision(NamedTuple):
    cost: Affine
    equalities: Affine
    inequalities: Affine
    cones: Affine | None
    cone_size: int
    row_weight: Tensor  # of each inequality in the barrier, (B, 1, 1)
    bound_squares: Tensor  # the squared entries of the first inequalities, which each hold one variable
    hessian: Tensor | None  # of the cost, (B, n, n)

    @staticmethod
    def of(program: Program) -> "Decision":
        # The rows 0 = 0 and 1 ≥ 0 save every later step from the case of no rows.
        nothing = torch.zeros_like(program.cost[:, None])
        equalities = program.equalities if program.equalities.shape[1] else nothing
        rows = program.inequalities if program.inequalities.shape[1] else pad(nothing[..., 1:], (1, 0), value=1.0)
        inequalities, cones, quadratic = Affine.of(rows), program.cones, program.quadratic
        single = inequalities.matrix[:, : program.bounds].ne(0).sum(2) <= 1  # unless a user's set has changed them
        bounds = program.bounds if usually(single) else 0
        return Decision(
            Affine.of(program.cost[:, None]),
            Affine.of(equalities),
            inequalities._replace(constant=inequalities.constant + REGULARISATION.inequality_margin),
            None if cones is None else Affine.of(cones.transpose(1, 2).flatten(1, 2)),
            0 if cones is None else cones.shape[2],
            program.row_weight()[:, None, None],
            inequalities.matrix.detach()[:, :bounds].square(),
            None if quadratic is None else pad(2 * quadratic, (0, program.variables - quadratic.shape[1]) * 2),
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
        slack = self.inequalities(variables)
        slack = slack.abs() + largest(-slack).clamp_min(0) + (margin + 1 / variables.shape[1])
        cones = None
        if self.cones:
            tail = self.cones(variables).view(len(slack), self.cone_size, -1)[:, 1:]
            point = torch.cat([1 + margin + 2 * dot(tail, tail).sqrt(), tail], 1)
            cones = Pair(point, barrier * inverse(point))
        multipliers = torch.zeros_like(self.equalities.constant)
        return State(variables, multipliers, Pair(slack, self.row_weight * barrier / slack), cones)


class DecisionSystem:
    def __init__(self, data: Decision, state: State) -> None:
        self.data, self.state = data, state
        self.rows = Orthant(state.inequalities, find_dual=True)
        self.cones = Lorentz(state.cones, find_dual=True) if state.cones else None
        # Rows that cannot bind, such as the bounding box, add to the gap but cost nothing. Both leave them out.
        self.degree = 1 + (self.cones.given.shape[2] if self.cones else 0)
        self.idle_degree = data.row_weight * self.rows.given.shape[1] - 1

    def gap(self) -> Tensor:
        return self.rows.gap() + total(self.cones.gap()) if self.cones else self.rows.gap()

    def off_centre(self, barrier: Tensor) -> Tensor:
        rows = self.rows.off_centre(self.data.row_weight * barrier)
        return rows + total(self.cones.off_centre(barrier)) if self.cones else rows

    def _less_multipliers(
        self, gradient: Tensor, equalities: Tensor, inequalities: Tensor, cones: Tensor | None
    ) -> Tensor:
        data = self.data
        gradient = gradient.baddbmm(data.equalities.matrix.mT, equalities, alpha=-1)
        gradient = gradient.baddbmm(data.inequalities.matrix.mT, inequalities, alpha=-1)
        if data.cones and cones is not None:
            gradient = gradient.baddbmm(data.cones.matrix.mT, cones.reshape(len(gradient), -1, 1), alpha=-1)
        return gradient

    def residuals(self, loss_gradient: Tensor) -> Residuals:
        data, (variables, equalities, rows, cones) = self.data, self.state
        gradient = data.cost_gradient(variables) + loss_gradient
        return Residuals(
            self._less_multipliers(gradient, equalities, rows.dual, cones.dual if cones else None),
            data.equalities(variables),
            data.inequalities(variables) - rows.primal,
            data.cones(variables).view_as(cones.primal) - cones.primal if data.cones and cones else None,
        )

    def infeasibility(self, residuals: Residuals, loss_gradient: Tensor) -> Tensor:
        sizes = 1 + magnitude(loss_gradient) + magnitude(self.data.cost_gradient(self.state.variables))
        errors = [residuals.stationarity / sizes, residuals.equalities, residuals.inequalities / (1 + self.rows.given)]
        if self.cones and residuals.cones is not None:
            errors.append(magnitude(residuals.cones / (1 + self.cones.given[:, :1])))
        return magnitude(torch.cat(errors, 1))

    def schur_complement(self) -> Tensor:
        equalities, squares = self.data.equalities.matrix, self.data.bound_squares
        bounds, rows = squares.shape[1], self.data.inequalities.matrix[:, squares.shape[1] :]
        matrix = equalities.mT.bmm(equalities * REGULARISATION.augmentation)
        matrix.diagonal(dim1=1, dim2=2).add_(self.rows.scaling[:, :bounds].mT.bmm(squares)[:, 0])
        if self.data.hessian is not None:
            matrix.add_(self.data.hessian)
        if rows.shape[1]:
            matrix.baddbmm_(rows.mT, rows * self.rows.scaling[:, bounds:])
        if self.cones and self.data.cones:
            flat = self.data.cones.matrix
            rows = flat.view(*self.cones.axis.shape, -1)
            along = (rows * self.cones.axis[..., None]).sum(1)
            matrix.baddbmm_(along.mT * self.cones.scale, along, alpha=2)
            signed = reflect(self.cones.scale.expand_as(self.cones.axis)).view(len(flat), -1, 1)
            matrix.baddbmm_(flat.mT, flat * signed, alpha=-1)
        return matrix

    def reduce(self, residuals: Residuals, target: Target | None, affine: State | None) -> tuple[Tensor, Rhs]:
        row_target = target._replace(barrier=self.data.row_weight * target.barrier) if target else None
        row_rhs = self.rows.rhs(row_target, affine.inequalities if affine else None)
        cone_rhs = cones = None
        if self.cones and residuals.cones is not None:
            cone_rhs = self.cones.rhs(target, affine.cones if affine else None)
            cones = self.cones.respond(cone_rhs, residuals.cones)
        rows = self.rows.respond(row_rhs, residuals.inequalities)
        gradient = self._less_multipliers(
            residuals.stationarity, residuals.equalities * -REGULARISATION.augmentation, rows, cones
        )
        return gradient, Rhs(row_rhs, cone_rhs)

    def expand(self, residuals: Residuals, rhs: Rhs, change: Tensor, multipliers: Tensor) -> State:
        data = self.data
        equalities = multipliers.add(
            residuals.equalities.baddbmm(data.equalities.matrix, change), alpha=-REGULARISATION.augmentation
        )
        slack = residuals.inequalities.baddbmm(data.inequalities.matrix, change)
        cones = None
        if self.cones and data.cones and residuals.cones is not None and rhs.cones is not None:
            point = residuals.cones + data.cones.matrix.bmm(change).view_as(residuals.cones)
            cones = Pair(point, self.cones.respond(rhs.cones, point))
        return State(change, equalities, Pair(slack, self.rows.respond(rhs.inequalities, slack)), cones)

    def rates(self, step: State) -> list[Lengths]:
        rows = self.rows.rates(step.inequalities)
        return [rows, self.cones.rates(step.cones)] if self.cones and step.cones else [rows]
