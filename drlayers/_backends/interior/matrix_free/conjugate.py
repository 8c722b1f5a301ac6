"""Solving with the operator, by preconditioned conjugate gradients.

A preconditioner reduces a residual to a small dense *core*, which is factored with the equalities. So every search
direction keeps the equalities, and only their multipliers need following.
"""

import math
from functools import partial
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ...._errors import SolverError
from ...._records import map_tensors
from ...._safeguards.interior import MATRIX_FREE, REGULARISATION
from ..algebra import dot
from ..method.cholesky import CholeskySolver
from .high_rank import HighRank
from .low_rank import LowRank, find_stiff_directions
from .operator import Operator


class PreconditionerBudget(NamedTuple):
    """What the preconditioner may use, in time and in memory."""

    directions: int  # of the low-rank one
    high_rank: bool


class Preconditioner(Protocol):
    def core(self) -> Tensor:
        """The adversary's curvature in v, λ and any further unknowns. Only the lower triangle is read."""

    def split(self, residual: Tensor) -> tuple[Tensor, Any]:
        """The core's right-hand side, and what `join` needs besides its solution."""

    def join(self, solution: Tensor, rest: Any) -> Tensor: ...


class Found(NamedTuple):
    """θ and x, which solve the system exactly for its right-hand side less `residual`."""

    change: Tensor
    multipliers: Tensor
    residual: Tensor


class ConjugateGradients:
    def __init__(self, operator: Operator, own: Tensor, equalities: Tensor, budget: PreconditionerBudget) -> None:
        self.operator, self.own, self.equalities = operator, own, equalities
        self.guess: tuple[Found, Tensor, Tensor] | None = None  # with the right-hand sides that it solves
        self.stiff, self.may_switch = find_stiff_directions(operator), budget.high_rank
        if self.may_switch and self.stiff.shape[1] > budget.directions:
            self._take_high_rank()
        else:
            self._take(LowRank(operator, self.stiff[:, -budget.directions :]))
        # A direction of v may have less curvature than rounding leaves. The operator must take it as the core does.
        self.regularised = own + self.levels[-1][1].regularisation(own.shape[1]).diag_embed()

    def _take(self, *preconditioners: Preconditioner) -> None:
        self.levels = [(each, CholeskySolver(each.core(), self.own, self.equalities)) for each in preconditioners]

    def _take_high_rank(self) -> None:
        """It misses that v and the stiffest directions can move together almost freely. A small core adds that."""
        self._take(
            HighRank(self.operator),
            LowRank(self.operator, self.stiff[:, -MATRIX_FREE.least_directions :], core_only=True),
        )
        self.may_switch = False

    def solve(self, rhs: Tensor, unmet: Tensor, rough: bool = False) -> tuple[Tensor, Tensor]:
        """As `CholeskySolver.solve`. Where the inputs are in a graph, only the result's derivative is found."""
        if rhs.requires_grad or unmet.requires_grad:
            return _Adjoint.apply(self, rhs, unmet)
        if rough:
            found, _ = self.iterate(rhs, unmet, MATRIX_FREE.predictor_accuracy)
            self.guess = found, rhs - found.residual, unmet
        else:
            found = self._from_guess(rhs, unmet)
        return self._exact_in_core(found)

    def _from_guess(self, rhs: Tensor, unmet: Tensor) -> Found:
        """A step is much like the predictor's, so only their difference is left to find."""
        if not self.guess:
            return self.iterate(rhs, unmet, MATRIX_FREE.corrector_accuracy)[0]
        guess, solved, met = self.guess
        energy = dot(guess.change, solved)
        share = (dot(guess.change, rhs) / energy).nan_to_num(0.0).clamp(0, 1)
        rest, _ = self.iterate(
            rhs - share * solved, unmet - share * met, MATRIX_FREE.corrector_accuracy, share.square() * energy.relu()
        )
        return Found(rest.change + share * guess.change, rest.multipliers + share * guess.multipliers, rest.residual)

    def _exact_in_core(self, found: Found) -> tuple[Tensor, Tensor]:
        """A small error in the matrix's norm is a large residual in its stiff rows. The core removes that."""
        preconditioner, core = self.levels[-1]
        rhs, rest = preconditioner.split(found.residual)
        solution, more = core.solve(rhs, torch.zeros_like(found.multipliers))
        return found.change + preconditioner.join(solution, torch.zeros_like(rest)), found.multipliers + more

    def _multiply(self, change: Tensor) -> Tensor:
        product, count = self.operator.multiply(change), self.own.shape[1]
        product[:, :count].baddbmm_(self.regularised, change[:, :count])
        return product

    def _precondition(self, residual: Tensor, unmet: Tensor) -> tuple[Tensor, Tensor]:
        """The preconditioner's θ and x. The share that x explains leaves `residual`, in place."""
        changes, multipliers = [], torch.zeros_like(unmet)
        for preconditioner, core in self.levels:
            rhs, rest = preconditioner.split(residual)
            solution, more = core.solve(rhs, unmet / len(self.levels))
            residual[:, : self.own.shape[1]].baddbmm_(self.equalities.mT, more)
            changes.append(preconditioner.join(solution, rest))
            multipliers += more
        return sum(changes[1:], changes[0]), multipliers

    def iterate(self, rhs: Tensor, unmet: Tensor, accuracy: float, known: Tensor | float = 0.0) -> tuple[Found, Tensor]:
        """The solution and its relative error. Where rounding stops the progress first, it is the best that was met.

        `known` is the squared norm of a part of the solution that the caller has already.
        """
        residual, met = rhs.clone(), torch.zeros_like(unmet)
        change, multipliers = self._precondition(residual, unmet)
        product = self._multiply(change)
        whole = dot(change, product).minimum(dot(change, residual)).abs()
        whole += REGULARISATION.equalities * dot(multipliers, multipliers) + known + 1e-300
        residual -= product
        search, energy = torch.zeros_like(change), torch.full_like(whole, torch.inf)
        best = Found(change, multipliers, residual.clone())
        least, waited, going = energy, torch.zeros_like(whole), whole > 0
        for step in range(MATRIX_FREE.most_steps):
            if self.may_switch and step > -MATRIX_FREE.steps_per_digit * math.log10(accuracy):
                self._take_high_rank()
                search, least = torch.zeros_like(change), least.masked_fill(going, torch.inf)
            descent, more = self._precondition(residual, met)
            multipliers, before, energy = multipliers + more, energy, dot(residual, descent)
            better = going & (energy.abs() < least)
            best = map_tensors(partial(torch.where, better), Found(change, multipliers, residual), best)
            least, waited = energy.abs().where(better, least), (waited + 1) * ~better
            going = (
                going
                & (energy > accuracy**2 * whole)
                & (energy < MATRIX_FREE.divergence * least)
                & (waited < MATRIX_FREE.stalled_steps)
            )
            if not going.any():
                break
            search = descent.addcmul_(search, energy / before)
            product = self._multiply(search)
            length = energy / dot(search, product)
            going = going & (length > 0)
            change, residual = change.addcmul(search, length), residual.addcmul_(product, length, value=-1)
        return best, (least / whole).sqrt()


class _Adjoint(torch.autograd.Function):
    """The system is symmetric in (θ, −x), so its derivative is one more solve."""

    @staticmethod
    def forward(ctx: Any, solver: ConjugateGradients, rhs: Tensor, unmet: Tensor) -> tuple[Tensor, Tensor]:
        ctx.solver = solver
        return torch.zeros_like(rhs), torch.zeros_like(unmet)

    @staticmethod
    def backward(ctx: Any, by_change: Tensor, by_multipliers: Tensor) -> tuple[None, Tensor, Tensor]:
        operator = ctx.solver.operator
        rhs = operator.whole(*operator.parts(by_change.contiguous()))
        found, error = ctx.solver.iterate(rhs, by_multipliers, MATRIX_FREE.gradient_accuracy)
        # A gradient that comes in as NaN goes out as NaN, as everywhere in torch.
        if ((error > MATRIX_FREE.worst_gradient) & rhs.isfinite().all(1, keepdim=True)).any():
            raise SolverError("The gradient's linear system did not converge. Add smoothing, or raise memory_budget.")
        return None, found.change, found.multipliers
