"""The Newton system of a whole problem: the decision and the adversary, joined in one dense matrix."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...._problem.program import BoxMenu, Expectation, Program
from ...._problem.program.maps import dense, join, widen
from ...._records import map_tensors
from ...._safeguards.interior import STARTING, TERMINATION
from ..adversary.base import Adversary
from ..adversary.focus import gains_from_focus
from ..adversary.limited import Limited, LimitedSystem
from ..adversary.moving import Moving
from ..adversary.resting import Resting
from ..adversary.reweighted import Reweighted
from ..adversary.terms import Terms
from ..algebra import Affine, largest, magnitude
from ..cones import Lengths, Target
from ..matrix_free.conjugate import ConjugateGradients, PreconditionerBudget
from ..menus.picking import Picking
from . import decision
from .cholesky import CholeskySolver
from .decision import Decision, DecisionSystem


class Iterate(NamedTuple):
    """A point, or a step from one."""

    decision: decision.State
    adversary: Any


class Residuals(NamedTuple):
    decision: decision.Residuals
    adversary: Any
    loss_gradient: Tensor

    def keep(self, where: Tensor) -> "Residuals":
        """With zeros for the other problems. A sum's residuals have a row for each term."""
        factors = where.to(self.loss_gradient.dtype)

        def scale(each: Tensor) -> Tensor:
            return each * (
                factors if (count := each.shape[0] // where.shape[0]) == 1 else factors.repeat_interleave(count, 0)
            )

        return Residuals(*map_tensors(scale, self[:2]), self.loss_gradient)

    def find_largest_shared(self) -> Tensor:
        """Among the equations that join the decision to the adversaries."""
        own = magnitude(self.decision.stationarity)
        return own.maximum(magnitude(self.adversary.limits)) if hasattr(self.adversary, "limits") else own


def _build_adversary(part: Expectation, exact: bool, matrix_free: bool = False, reweighted: bool = False) -> Adversary:
    focused = exact and gains_from_focus(part)
    if part.reweighting:
        return Reweighted.of(part, focused, lambda inner: _build_adversary(inner, exact, reweighted=True))
    if part.transport and isinstance(part.transport.region, BoxMenu):
        return Picking.of(part, exact)
    if part.terms > 1:
        return Terms.of(part, lambda inner: _build_adversary(inner, exact, reweighted=reweighted))
    return Moving.of(part, focused, matrix_free) if part.transport else Resting.of(part, focused, not reweighted)


class Problem(NamedTuple):
    """A `Program` in the solver's layout."""

    decision: Decision
    adversary: Adversary
    smoothing: Tensor | None  # (B, 1, 1)
    drift: Tensor  # the loss's largest coefficient at the samples' centre, (B, 1, 1)
    preconditioner: PreconditionerBudget | None  # for a matrix-free solve, or None for a dense one

    @staticmethod
    def of(program: Program, preconditioner: PreconditionerBudget | None = None) -> "Problem":
        parts = [part._replace(pieces=widen(part.pieces, 1 + program.variables)) for part in program._expectations]
        drift = largest(torch.cat([dense(part.pieces.detach().narrow(2, 0, 1).abs().amax(3)) for part in parts], 1))
        adversary, *others = (
            _build_adversary(part, program.smoothing is None, preconditioner is not None) for part in parts
        )
        own = Decision.of(program)
        if isinstance(adversary, Terms):
            adversary = adversary._replace(leading=own.leading)
        if others:
            adversary = Limited(
                (adversary, *others), Affine.of(program._dense(join([each.cost for each in parts[1:]], 1)))
            )
        smoothing = None if program.smoothing is None else program.smoothing[:, None, None]
        return Problem(own, adversary, smoothing, drift, preconditioner)

    def start(self) -> Iterate:
        variables = self.decision.first_variables()
        # Where the mean is far above the spread, a first barrier of the spread's size would stall the steps.
        state, barrier = self.adversary.start(variables, self.drift / 3)
        return Iterate(self.decision.start(variables, barrier), state)

    def wide_start(self) -> Iterate:
        """A slower start, with slacks and multipliers above the solution's, so that the residuals go before the gap."""
        variables = self.decision.first_variables()
        reach = largest(self.decision.rows[0].at(0 * variables)).clamp_min(1)
        _, usual = self.adversary.start(variables, self.drift / 3)
        state, barrier = self.adversary.start(variables, STARTING.restart_barrier * reach * usual)
        return Iterate(self.decision.start(variables, barrier, reach), state)


class NewtonSystem:
    def __init__(self, problem: Problem, iterate: Iterate) -> None:
        self.variables = iterate.decision.variables
        self.decision, self.preconditioner = DecisionSystem(problem.decision, iterate.decision), problem.preconditioner
        # Along a tie, smoothing's curvature decides. A border keeps a binding row's stiffness from swamping it.
        self.bordered = problem.smoothing is not None and not problem.preconditioner
        self.adversary = problem.adversary.at(iterate.adversary)
        # Directions that the region rules out add to the gap but cost nothing, like rows that cannot bind.
        self.degree = self.decision.degree + self.adversary.degree - self.adversary.idle_degree
        self.idle_degree = self.decision.idle_degree + self.adversary.idle_degree

    def shift(self, variables: Tensor, equalities: Tensor) -> None:
        """Move the parts that lie in no cone, which changes the residuals and leaves the matrix."""
        state = self.decision.state
        self.variables = state.variables + variables
        self.decision.state = state._replace(variables=self.variables, equalities=state.equalities + equalities)

    def objective(self) -> Tensor:
        return self.decision.data.cost_at(self.variables) + self.adversary.cost()

    def objective_change(self, step: Iterate) -> Tensor:
        own = self.decision.data.cost_gradient(self.variables).mT.bmm(step.decision.variables)
        return own + self.adversary.cost_change(step.adversary)

    def gap(self) -> Tensor:
        return (self.decision.gap() + self.adversary.gap()) * self.degree / (self.degree + self.idle_degree)

    def off_centre(self, barrier: Tensor) -> Tensor:
        """The relative distance from the central point at this barrier."""
        return (self.decision.off_centre(barrier) + self.adversary.off_centre(barrier)).abs().sqrt()

    def residuals(self) -> Residuals:
        adversary, loss_gradient = self.adversary.residuals(self.variables)
        return Residuals(self.decision.residuals(loss_gradient), adversary, loss_gradient)

    def infeasibility(self, residuals: Residuals) -> Tensor:
        own = self.decision.infeasibility(residuals.decision, residuals.loss_gradient)
        return own.maximum(self.adversary.infeasibility(residuals.adversary))

    def is_hopeless(self, residuals: Residuals, gap: Tensor, value: Tensor) -> Tensor | None:
        """Where the dual variables show that the limits cannot be met, if there are any.

        The multipliers times what is unmet are a part of the dual objective. Once that dwarfs the primal objective
        and the gap, any solution's multipliers are about as large as the present ones, or larger.
        """
        if not isinstance(self.adversary, LimitedSystem):
            return None
        multipliers, scale = self.adversary.cone.pair.dual, 1 + gap + value.abs()
        dwarfed = -multipliers.mT.bmm(residuals.adversary.limits) > TERMINATION.hopeless_lead * scale
        return dwarfed & (largest(multipliers) > TERMINATION.hopeless_multiplier)

    def factor(self) -> None:
        own, border = self.decision.schur_complement(self.bordered)
        equalities = self.decision.data.equalities.matrix
        self.solver = (
            ConjugateGradients(self.adversary.operator(), own, equalities, self.preconditioner)
            if self.preconditioner
            else CholeskySolver(self.adversary.schur_complement(), own, equalities, border)
        )

    def direction(self, residuals: Residuals, target: Target | None, affine: Iterate | None = None) -> Iterate:
        """The Newton step, which is affine in the residuals. The `affine` step adds the second-order correction."""
        own, rhs = self.decision.reduce(residuals.decision, target, affine.decision if affine else None)
        gradient, reduced = self.adversary.reduce(residuals.adversary, target, affine.adversary if affine else None)
        count = own.shape[1]
        gradient[:, :count].add_(own)
        change, multipliers = self.solver.solve(-gradient, residuals.decision.equalities, rough=target is None)
        own_step = self.decision.expand(residuals.decision, rhs, change[:, :count], multipliers)
        return Iterate(own_step, self.adversary.expand(reduced, change))

    def lengths(self, step: Iterate, fraction: Tensor) -> Lengths:
        """Step lengths of at most one that go this fraction of the way to the nearest boundary."""
        primal, dual = zip(*self.decision.rates(step.decision), *self.adversary.rates(step.adversary), strict=True)
        rates = torch.cat([*primal, *dual], 1).view(len(fraction), 2, -1).amin(2, keepdim=True)
        return Lengths(*(fraction / (-rates).maximum(fraction)).chunk(2, 1))

    def add_step(self, step: Iterate, lengths: Lengths) -> Iterate:
        return Iterate(
            self.decision.state.add_step(step.decision, lengths), self.adversary.add_step(step.adversary, lengths)
        )
