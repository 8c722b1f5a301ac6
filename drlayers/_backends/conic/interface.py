"""Our solve and derivative behind cvxpylayers' `SolverInterface`.

The stock route never checks the solver's status, permutes Clarabel's semidefinite duals wrongly, and differentiates
by an iterative method that stops far from the answer on these problems. This one uses none of it.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from cvxpylayers.interfaces.base import SolverInterface
from numpy.typing import NDArray
from scipy import sparse

from ..._errors import SolverError
from ..._solution import Status
from ..settings import Settings
from .canonical import canonical_solver
from .central_path import Adjoint, Smoothing, find_central_point
from .derivative import solve_adjoint
from .solvers import Array, ConeProgram, Cones, ConeSolution, gains_from_residuals, run


class Request(NamedTuple):
    settings: Settings
    smoothing: list[tuple[float, float]] | None  # each problem's gap, and the weight of its inequalities
    has_risk_limits: bool
    reports: list[tuple[int, float, int]]  # filled with each problem's status, gap and iterations


class Saved(NamedTuple):
    solution: ConeSolution
    adjoint: Adjoint
    restore: Any  # the matrix from the solved rows' duals to the given ones


def _scale_distant_limits(program: ConeProgram) -> tuple[ConeProgram, Array]:
    """The solvers judge feasibility against the largest constant, so a distant limit would loosen every other."""
    scales, orthant = (
        np.ones(len(program.constant)),
        slice(program.cones.zero, program.cones.zero + program.cones.nonneg),
    )
    scales[orthant] = 1 / program.constant[orthant].clip(1)
    return program._replace(
        matrix=sparse.diags_array(scales) @ program.matrix, constant=scales * program.constant
    ), scales


def _find_needed_rows(program: ConeProgram) -> NDArray[np.bool_]:
    """All but the inequalities that hold anyway: constants, and bounds behind a tighter one, as most of the box is."""
    first, count = program.cones.zero, program.cones.nonneg
    rows, constants = sparse.csr_array(program.matrix)[first : first + count], program.constant[first : first + count]
    lengths, needed = np.diff(rows.indptr), np.ones(len(program.constant), dtype=bool)
    single = np.flatnonzero(lengths == 1)
    slopes = rows.data[rows.indptr[single]]
    sides, distances = 2 * rows.indices[rows.indptr[single]] + (slopes > 0), constants[single] / abs(slopes)
    np.minimum.at(nearest := np.full(2 * rows.shape[1], np.inf), sides, distances)
    needed[first + single], needed[first : first + count][(lengths == 0) & (constants > 0)] = (
        distances == nearest[sides],
        False,
    )
    return needed


def _keep_rows(program: ConeProgram, kept: NDArray[np.bool_]) -> ConeProgram:
    cones = program.cones._replace(nonneg=program.cones.nonneg - int((~kept).sum()))
    return ConeProgram(
        program.cost, sparse.csc_array(sparse.csr_array(program.matrix)[kept]), program.constant[kept], cones
    )


class CheckedSolver(SolverInterface):
    @property
    def canon_solver_name(self) -> Any:
        return canonical_solver()  # cvxpylayers hands this to cvxpy, which takes a solver as well as a name

    def setup(self, ctx: Any) -> None:
        self.rows, self.starts, self.shape = ctx.reduced_A.problem_data_index
        self.columns = np.repeat(np.arange(self.shape[1]), np.diff(self.starts))
        self.inequalities = ctx.var_recover[2].dual

    def solve_numpy(
        self, P: Any, q: Array, A: Array, dims: Any, solver_args: dict[str, Any], needs_grad: bool
    ) -> tuple[Array, Array, Any]:
        request: Request = solver_args["request"]
        affine = sparse.csc_array((A, self.rows, self.starts), shape=self.shape, copy=True)
        affine.eliminate_zeros()
        given = ConeProgram(q[:-1], affine[:, :-1], affine[:, -1:].toarray()[:, 0], Cones.of(dims))
        # A barrier feels every row.
        kept = np.ones(self.shape[0], dtype=bool) if request.smoothing else _find_needed_rows(given)
        program, scales = _scale_distant_limits(given if kept.all() else _keep_rows(given, kept))
        restore = sparse.csc_array((scales, np.flatnonzero(kept), np.arange(len(scales) + 1)), (len(kept), len(scales)))
        solution = run(program, request.settings)
        if request.has_risk_limits and gains_from_residuals(program, solution, request.settings.tolerance):
            solution = solution._replace(status=Status.NUMERICAL_TROUBLE)
        adjoint: Adjoint = partial(solve_adjoint, program, solution)
        gap = solution.gap
        if request.smoothing and solution.status == Status.SOLVED:
            gap, row_weight = request.smoothing[len(request.reports)]
            smoothing = Smoothing(gap, self.inequalities, row_weight)
            try:
                solution, adjoint = find_central_point(program, solution, smoothing, request.settings.max_iterations)
            except (np.linalg.LinAlgError, SolverError):  # rounding took a point out of its cone
                solution = solution._replace(status=Status.NUMERICAL_TROUBLE)
        request.reports.append((int(solution.status), gap, solution.iterations))
        if solution.status != Status.SOLVED:
            return np.zeros(len(q) - 1), np.zeros(self.shape[0]), None
        solution = solution._replace(dual=restore @ solution.dual)
        return solution.primal, solution.dual, Saved(solution, adjoint, restore) if needs_grad else None

    def derivative_numpy(self, dprimal: Array, ddual: Array, saved_state: Saved | None) -> tuple[None, Array, Array]:
        size = np.abs(dprimal).max()
        if saved_state is None or size == 0:
            return None, np.zeros(self.shape[1]), np.zeros(len(self.rows))
        solution, adjoint, restore = saved_state
        of_variables, of_rows = adjoint(dprimal / size)
        of_variables, of_rows = np.append(size * of_variables, 0.0), size * (restore @ of_rows)
        primal = np.append(solution.primal, 1.0)
        of_matrix = solution.dual[self.rows] * of_variables[self.columns] - of_rows[self.rows] * primal[self.columns]
        return None, -of_variables, of_matrix
