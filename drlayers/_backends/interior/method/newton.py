"""The Newton system of a whole problem: the decision and the adversary, joined in one dense matrix."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._problem.program import Program
from ..adversary.base import Adversary
from ..adversary.moving import Moving
from ..adversary.resting import Resting
from ..algebra import magnitude
from ..cones import Lengths, Target
from . import decision
from .decision import Decision, DecisionSystem

# Added to the diagonal, relative to it, so that a direction without curvature does not stop the factorisation.
REGULARISATION = 1e-15
# An equality yields this much to a change in its multiplier, so that redundant or all-zero rows need no care.
EQUALITY_REGULARISATION = 1e-11


class Iterate(NamedTuple):
    """A point, or a step from one."""

    decision: decision.State
    adversary: Any


class Residuals(NamedTuple):
    decision: decision.Residuals
    adversary: Any
    loss_gradient: Tensor


class Problem(NamedTuple):
    """A `Program` in the solver's layout."""

    decision: Decision
    adversary: Adversary
    smoothing: Tensor | None  # (B, 1, 1)
    drift: Tensor  # the loss's largest coefficient at the samples' centre, (B, 1, 1)

    @staticmethod
    def of(program: Program) -> "Problem":
        adversary = Moving.of(program, program.transport) if program.transport else Resting.of(program)
        smoothing = None if program.smoothing is None else program.smoothing[:, None, None]
        return Problem(Decision.of(program), adversary, smoothing, magnitude(program.pieces.detach()[:, :, 0]))

    def start(self) -> Iterate:
        variables = self.decision.first_variables()
        # Where the mean dwarfs the spread, a first barrier of the spread's size would leave the steps jammed.
        state, barrier = self.adversary.start(variables, self.drift / 3)
        return Iterate(self.decision.start(variables, barrier), state)


class NewtonSystem:
    def __init__(self, problem: Problem, iterate: Iterate) -> None:
        self.cost, self.variables = problem.decision.cost, iterate.decision.variables
        self.decision = DecisionSystem(problem.decision, iterate.decision)
        self.adversary = problem.adversary.at(iterate.adversary)
        self.degree = self.decision.degree + self.adversary.degree

    def objective(self) -> Tensor:
        return self.cost(self.variables) + self.adversary.cost()

    def objective_change(self, step: Iterate) -> Tensor:
        return self.cost.matrix.bmm(step.decision.variables) + self.adversary.cost_change(step.adversary)

    def gap(self) -> Tensor:
        return (self.decision.gap() + self.adversary.gap()) * self.degree / (self.degree + self.decision.idle_degree)

    def off_centre(self, barrier: Tensor) -> Tensor:
        """The relative distance from the central point at this barrier."""
        return (self.decision.off_centre(barrier) + self.adversary.off_centre(barrier)).abs().sqrt()

    def residuals(self) -> Residuals:
        adversary, loss_gradient = self.adversary.residuals(self.variables)
        return Residuals(self.decision.residuals(loss_gradient), adversary, loss_gradient)

    def infeasibility(self, residuals: Residuals) -> Tensor:
        own = self.decision.infeasibility(residuals.decision, residuals.loss_gradient)
        return own.maximum(self.adversary.infeasibility(residuals.adversary))

    def factor(self) -> None:
        matrix, count = self.adversary.schur_complement(), self.variables.shape[1]
        matrix[:, :count, :count].add_(self.decision.schur_complement())
        diagonal = matrix.diagonal(dim1=1, dim2=2)
        diagonal.mul_(1 + REGULARISATION).add_(1e-30)
        self.root, failed = torch.linalg.cholesky_ex(matrix)
        boost = REGULARISATION
        while boost < 1e-6 and failed.any():
            boost *= 30
            diagonal.add_(diagonal.abs().clamp_min(1) * (failed > 0)[:, None], alpha=boost)
            self.root, failed = torch.linalg.cholesky_ex(matrix)
        equalities = self.decision.data.equalities.matrix
        padded = pad(equalities, (0, matrix.shape[1] - count)).mT
        self.border = torch.linalg.solve_triangular(self.root, padded, upper=False)
        coupling = self.border.mT.bmm(self.border)
        coupling.diagonal(dim1=1, dim2=2).mul_(1 + 1e-13).add_(EQUALITY_REGULARISATION)
        self.coupling_root = torch.linalg.cholesky_ex(coupling).L

    def direction(self, residuals: Residuals, target: Target | None, guess: Iterate | None = None) -> Iterate:
        """The Newton step, which is affine in the residuals. A `guess` of it adds the second-order correction."""
        own, rhs = self.decision.reduce(residuals.decision, target, guess.decision if guess else None)
        gradient, reduced = self.adversary.reduce(residuals.adversary, target, guess.adversary if guess else None)
        count = own.shape[1]
        gradient[:, :count].add_(own)
        half = torch.linalg.solve_triangular(self.root, -gradient, upper=False)
        unmet = residuals.decision.equalities.baddbmm(self.border.mT, half, beta=-1, alpha=-1)
        unmet = torch.linalg.solve_triangular(self.coupling_root, unmet, upper=False)
        multipliers = torch.linalg.solve_triangular(self.coupling_root.mT, unmet, upper=True)
        change = torch.linalg.solve_triangular(self.root.mT, half.baddbmm(self.border, multipliers), upper=True)
        own_step = self.decision.expand(residuals.decision, rhs, change[:, :count], multipliers)
        return Iterate(own_step, self.adversary.expand(reduced, change))

    def lengths(self, step: Iterate, fraction: Tensor) -> Lengths:
        """Step lengths of at most one that go this fraction of the way to the nearest boundary."""
        primal, dual = zip(*self.decision.rates(step.decision), *self.adversary.rates(step.adversary), strict=True)
        rates = torch.cat([*primal, *dual], 1).view(len(fraction), 2, -1).amin(2, keepdim=True)
        return Lengths(*(fraction / (-rates).maximum(fraction)).chunk(2, 1))

    def moved(self, step: Iterate, lengths: Lengths) -> Iterate:
        return Iterate(self.decision.state.moved(step.decision, lengths), self.adversary.moved(step.adversary, lengths))
