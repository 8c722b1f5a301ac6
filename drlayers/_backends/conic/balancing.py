"""Changes of units that a cone solver does not find for itself. None moves the optimum or the central path."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .solvers import Array, ConeProgram


class Balance(NamedTuple):
    """The rows are multiplied by each of `rows` in turn, which together map each cone onto itself."""

    rows: tuple[Any, ...]
    columns: Array

    @staticmethod
    def of(program: ConeProgram) -> "Balance":
        rows, columns = _balance_squares(program)
        matrix, cones = abs(sparse.csr_array(program.matrix @ sparse.diags_array(columns))), program.cones
        sizes = np.where(matrix @ (columns != 1) > 0, matrix.max(axis=1).toarray().ravel(), 1.0)
        # The solvers judge feasibility against the largest constant, so a distant limit would loosen every other.
        scales, orthant = np.ones(len(sizes)), slice(cones.zero, cones.zero + cones.nonneg)
        scales[orthant] = 1 / np.maximum(sizes, program.constant)[orthant]
        return Balance((*rows, sparse.diags_array(scales)), columns)

    def apply(self, program: ConeProgram) -> ConeProgram:
        matrix, constant = program.matrix @ sparse.diags_array(self.columns), program.constant
        for step in self.rows:
            matrix, constant = step @ matrix, step @ constant
        return ConeProgram(program.cost * self.columns, matrix, constant, program.cones)

    def restore(self, dual: Array) -> Array:
        for step in self.rows[::-1]:
            dual = step.T @ dual
        return dual


def _balance_squares(program: ConeProgram) -> tuple[tuple[Any, ...], Array]:
    """cvxpy writes ‖x‖² ≤ t as ‖(1 − t, 2x)‖ ≤ 1 + t, which is badly scaled unless x is about one in size.

    With p and q the sum and the difference of its first two rows, such a cone says p·q ≥ ‖2x‖². So the constant one
    may be multiplied, and the other divided, by any factor.
    """
    matrix, cones = sparse.csr_array(program.matrix), program.cones
    factors, columns = np.ones(len(program.constant)), np.ones(len(program.cost))
    sizes = np.array(cones.soc, dtype=int)
    starts, sizes = (cones.zero + cones.nonneg + sizes.cumsum() - sizes)[sizes > 2], sizes[sizes > 2]
    for sign in (1, -1):
        constants = program.constant[starts] + sign * program.constant[starts + 1]
        fixed = (abs(matrix[starts] + sign * matrix[starts + 1]).sum(axis=1) == 0) & (constants > 0)
        for start, size, constant in zip(starts[fixed], sizes[fixed], constants[fixed], strict=True):
            factor = (abs(matrix[start + 2 : start + size]).max() or constant) / constant
            factors[start : start + 2], columns[matrix[[start]].indices] = (factor**sign, factor**-sign), factor
    if not len(starts := starts[factors[starts] != 1]):
        return (), columns
    turn = sparse.lil_array(sparse.eye_array(len(factors)))
    for start in starts:
        turn[start : start + 2, start : start + 2] = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    return (turn.tocsr(), sparse.diags_array(factors), turn.tocsr()), columns
