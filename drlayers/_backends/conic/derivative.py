"""The derivative of a cone program's solution, by one sparse factorisation of its optimality conditions."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from ..._errors import SolverError
from .solvers import Array, ConeProgram, ConeSolution
from .springs import springs

# These duals are degenerate: many blocks pin the same entries of Λ. A solver leaves their null spaces slightly askew,
# and the exact Jacobian there has a stiffness that the problem lacks, which can put a gradient off by a quarter.
# Softening every spring hides it. A few refinements, and no more, then take out the bias that softening adds.
SOFTENING = 1e-6
REFINEMENTS = 3


class OptimalityConditions:
    """pull·motion + Rᵀreaction = force and R·motion − softness·reaction = stretch, with R = rotation·matrix."""

    def __init__(self, matrix: Any, rotation: Any, softness: Array, pull: float, softening: float) -> None:
        self.rotation, self.matrix, self.count = rotation, rotation @ matrix, matrix.shape[1]
        self.diagonal, entries = np.concatenate([np.full(self.count, pull), -softness]), self.matrix.tocoo()
        places = np.arange(len(self.diagonal))
        coordinates = np.append(entries.col, places), np.append(self.count + entries.row, places)
        for factor in (1, 1e2, 1e4):  # without pivoting, rounding can leave a zero on the diagonal
            diagonal = self.diagonal + factor * np.where(places < self.count, softening, -softening)
            with suppress(RuntimeError):
                self.factor = qdldl.Solver(
                    sparse.csc_matrix((np.append(entries.data, diagonal), coordinates)), upper=True
                )
                return
        raise SolverError("The optimality conditions could not be factored. Check the data for extreme values.")

    def _product(self, unknowns: Array) -> Array:
        motion, reaction = np.split(unknowns, [self.count])
        return self.diagonal * unknowns + np.append(self.matrix.T @ reaction, self.matrix @ motion)

    def refined(self, target: Array) -> Array:
        unknowns = self.factor.solve(target)
        for _ in range(REFINEMENTS):
            unknowns += self.factor.solve(target - self._product(unknowns))
        return unknowns

    def exact(self, target: Array) -> Array:
        """With the softened factor only as a preconditioner."""
        operator = LinearOperator((len(target),) * 2, lambda each: self.factor.solve(self._product(each)), dtype=float)
        first = self.factor.solve(target)
        return gmres(operator, first, first, rtol=1e-10, restart=30, maxiter=1)[0]

    def adjoint(self, solve: Callable[[Array], Array], force: Array) -> tuple[Array, Array]:
        """How far `force` moves the variables against the cones' springs, and each row's reaction."""
        motion, reaction = np.split(solve(np.append(force, np.zeros(self.matrix.shape[0]))), [self.count])
        return motion, self.rotation.T @ reaction


def adjoint_at_optimum(program: ConeProgram, solution: ConeSolution, force: Array) -> tuple[Array, Array]:
    rotation, softness = springs(program.cones, solution.slack, solution.dual)
    conditions = OptimalityConditions(program.matrix, rotation, softness, 0.0, SOFTENING)
    return conditions.adjoint(conditions.refined, force)
