"""The derivative of a cone program's solution, by one sparse factorisation of its optimality conditions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from ..._errors import SolverError, warn_of_ties
from ..._safeguards.conic import ADJOINT
from .scalings import scale_at_optimum
from .solvers import Array, ConeProgram, ConeSolution


class OptimalityConditions:
    """The matrix [proximal·I, Rᵀ; R, −scaling], with R = rotation·matrix, factored with a shifted diagonal."""

    def __init__(self, matrix: Any, rotation: Any, scaling: Array, proximal: float, shift: float) -> None:
        self.rotation, self.matrix, self.count = rotation, rotation @ matrix, matrix.shape[1]
        self.diagonal, entries = np.concatenate([np.full(self.count, proximal), -scaling]), self.matrix.tocoo()
        places = np.arange(len(self.diagonal))
        coordinates = np.append(entries.col, places), np.append(self.count + entries.row, places)
        signs = np.where(places < self.count, 1.0, -1.0)

        def upper_triangle(beside: Array, diagonal: Array) -> Any:
            return sparse.csc_matrix((np.append(beside, diagonal), coordinates))

        # qdldl's constructor leaks the factor whenever it raises, so it gets only the pattern, which cannot fail.
        self.factor = qdldl.Solver(upper_triangle(np.zeros(entries.nnz), signs), upper=True)
        for factor in (1, 1e2, 1e4):  # without pivoting, rounding can leave a zero on the diagonal
            self.factor.update(upper_triangle(entries.data, self.diagonal + factor * shift * signs), upper=True)
            if self.factor.factors()[1].all():  # an update stops at such a zero without a word
                return
        raise SolverError("The optimality conditions could not be factored. Check the data for extreme values.")

    def _product(self, unknowns: Array) -> Array:
        primal, dual = np.split(unknowns, [self.count])
        return self.diagonal * unknowns + np.append(self.matrix.T @ dual, self.matrix @ primal)

    def refined(self, target: Array) -> Array:
        unknowns = self.factor.solve(target)
        for _ in range(ADJOINT.refinements):
            unknowns += self.factor.solve(target - self._product(unknowns))
        return unknowns

    def rough(self, target: Array) -> Array:
        """With the shifted factor only as a preconditioner."""
        operator = LinearOperator((len(target),) * 2, lambda each: self.factor.solve(self._product(each)), dtype=float)
        first = self.factor.solve(target)
        return gmres(operator, first, first, rtol=1e-10, restart=30, maxiter=1)[0]

    def exact(self, target: Array) -> Array:
        """Where the shift swamps the curvature along a tie, a factorisation with pivots takes its place."""
        unknowns = self.rough(target)
        if np.abs(target - self._product(unknowns)).max() <= ADJOINT.accuracy * np.abs(target).max():
            return unknowns
        whole = sparse.block_array([[None, self.matrix.T], [self.matrix, None]]) + sparse.diags_array(self.diagonal)
        order = self.factor.factors()[2]  # which keeps the fill low, as long as few pivots leave the diagonal
        try:
            factor = splu(whole.tocsr()[order][:, order].tocsc(), "NATURAL", ADJOINT.least_pivot)
        except RuntimeError:  # it is singular
            return unknowns
        for _ in range(ADJOINT.refinements):
            unknowns[order] += factor.solve((target - self._product(unknowns))[order])
        return unknowns

    def adjoint(self, solve: Callable[[Array], Array], rhs: Array) -> tuple[Array, Array]:
        """The adjoints of the variables and of the rows, for an incoming gradient `rhs` of size one."""
        unknowns = solve(np.append(rhs, np.zeros(self.matrix.shape[0])))
        if not np.abs(rhs - self._product(unknowns)[: self.count]).max() <= ADJOINT.unreliable_residual:
            warn_of_ties(1)
        primal, dual = np.split(unknowns, [self.count])
        return primal, self.rotation.T @ dual


def solve_adjoint(program: ConeProgram, solution: ConeSolution, rhs: Array) -> tuple[Array, Array]:
    rotation, scaling = scale_at_optimum(program.cones, solution.slack, solution.dual)
    conditions = OptimalityConditions(program.matrix, rotation, scaling, 0.0, ADJOINT.shift)
    return conditions.adjoint(conditions.refined, rhs)
