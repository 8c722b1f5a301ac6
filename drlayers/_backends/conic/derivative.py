"""The derivative of a cone program's solution, by one sparse factorisation of its optimality conditions."""

import numpy as np
import qdldl
from scipy import sparse

from .solvers import Array, ConeProgram, ConeSolution
from .springs import springs

# These duals are degenerate: many blocks pin the same entries of Λ. A solver leaves their null spaces slightly askew,
# and the exact Jacobian there has a stiffness that the problem lacks, which can put a gradient off by a quarter.
# Softening every spring hides it. A few refinements, and no more, then take out the bias that softening adds.
SOFTENING = 1e-6
REFINEMENTS = 4


def adjoint(program: ConeProgram, solution: ConeSolution, force: Array) -> tuple[Array, Array]:
    """How far `force` moves the variables against the cones' springs, and each row's reaction."""
    rotation, softness = springs(program.cones, solution.slack, solution.dual)
    matrix, count = rotation @ program.matrix, len(force)
    diagonal = np.concatenate([program.curvature, -softness])
    entries, transposed, places = matrix.tocoo(), matrix.T, np.arange(len(diagonal))
    softened = np.append(entries.data, diagonal + np.where(places < count, SOFTENING, -SOFTENING))
    coordinates = np.append(entries.col, places), np.append(count + entries.row, places)
    factor = qdldl.Solver(sparse.csc_matrix((softened, coordinates)), upper=True)

    target, unknowns = np.append(force, np.zeros(len(softness))), np.zeros(len(diagonal))
    for _ in range(REFINEMENTS):
        coupling = np.append(transposed @ unknowns[count:], matrix @ unknowns[:count])
        unknowns += factor.solve(target - diagonal * unknowns - coupling)
    return unknowns[:count], rotation.T @ unknowns[count:]
