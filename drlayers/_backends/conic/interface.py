"""Our solve and derivative behind cvxpylayers' `SolverInterface`.

The stock route never checks the solver's status, permutes Clarabel's semidefinite duals wrongly, and differentiates
by an iterative method that stops far from the answer on these problems. This one uses none of it.
"""

from typing import Any, NamedTuple

import numpy as np
from cvxpylayers.interfaces.base import SolverInterface
from scipy import sparse

from ..._solution import Status
from ..settings import Settings
from .canonical import LeanSCS
from .derivative import adjoint
from .solvers import Array, ConeProgram, ConeSolution, run


class Request(NamedTuple):
    settings: Settings
    smoothed: int  # how many of the first variables take the quadratic term
    reports: list[tuple[int, float, int]]  # filled with each problem's status, gap and iterations


class CheckedSolver(SolverInterface):
    @property
    def canon_solver_name(self) -> Any:
        return LeanSCS()  # cvxpylayers hands this to cvxpy, which takes a solver as well as a name

    def setup(self, ctx: Any) -> None:
        self.rows, self.starts, self.shape = ctx.reduced_A.problem_data_index
        self.columns = np.repeat(np.arange(self.shape[1]), np.diff(self.starts))
        self.first_variable = ctx.var_recover[0].primal.start

    def solve_numpy(
        self, P: Any, q: Array, A: Array, dims: Any, solver_args: dict[str, Any], needs_grad: bool
    ) -> tuple[Array, Array, Any]:
        request: Request = solver_args["request"]
        affine = sparse.csc_array((A, self.rows, self.starts), shape=self.shape, copy=True)
        affine.eliminate_zeros()
        curvature = np.zeros(len(q) - 1)
        curvature[self.first_variable : self.first_variable + request.smoothed] = request.settings.smoothing
        program = ConeProgram(curvature, q[:-1], affine[:, :-1], affine[:, -1:].toarray()[:, 0], dims)
        solution = run(program, request.settings)
        request.reports.append((int(solution.status), abs(float(solution.slack @ solution.dual)), solution.iterations))
        if solution.status != Status.SOLVED:
            return np.zeros(len(q) - 1), np.zeros(self.shape[0]), None
        return solution.primal, solution.dual, (program, solution) if needs_grad else None

    def derivative_numpy(
        self, dprimal: Array, ddual: Array, saved_state: tuple[ConeProgram, ConeSolution] | None
    ) -> tuple[None, Array, Array]:
        size = np.abs(dprimal).max()
        if saved_state is None or size == 0:
            return None, np.zeros(self.shape[1]), np.zeros(len(self.rows))
        program, solution = saved_state
        motion, reaction = (size * part for part in adjoint(program, solution, dprimal / size))
        motion, primal = np.append(motion, 0.0), np.append(solution.primal, 1.0)
        return (
            None,
            -motion,
            solution.dual[self.rows] * motion[self.columns] - reaction[self.rows] * primal[self.columns],
        )
