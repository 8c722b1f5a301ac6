"""Newton matrices that are diagonal but for their last few rows and columns, as when each product has its own term.

With L *leading* variables that never meet, the matrix is stored as (B, size, 1 + size − L): their diagonal, and then
the other columns. For L = 1 that is the whole matrix.
"""

import numpy as np
import torch
from torch import Tensor

from ...._problem.program import Cone, Program
from ...._problem.program.maps import LEAST_SPARSE_WIDTH, Bounds, Map
from ...._problem.program.sparse import Sparse
from ..algebra import factor_definite
from .rows import is_dense

# The other variables may be this share of the leading ones.
MOST_OTHERS = 1 / 8
# Dense rows border the matrix. Where products tie, two may be redundant, and rounding then swamps their multipliers.
MOST_DENSE_ROWS = 1


def count_leading(program: Program) -> int:
    """L: the first block's size if the program's patterns keep its variables apart, and otherwise one."""
    leading, pieces, terms = program.blocks[0].size, program.objective.pieces, program.terms
    coupled = program.limits or program.curvature is not None or program._list_groups(Cone.SECOND_ORDER)
    if leading < LEAST_SPARSE_WIDTH or terms == 1 or coupled or program.objective.reweighting:
        return 1
    thin = [group.rows for group in program.groups if not is_dense(group) and not isinstance(group.rows, Bounds)]
    dense_rows = sum(group.size for group in program.groups if is_dense(group))
    if dense_rows > MOST_DENSE_ROWS or program.variables - leading > MOST_OTHERS * leading:
        return 1
    maps = [
        pieces.reshape((pieces.shape[0], terms, pieces.shape[1] // terms * pieces.shape[2], pieces.shape[3])),
        *thin,
    ]
    return leading if all(_sees_one(each, leading) for each in maps) else 1


def _sees_one(rows: Map, leading: int) -> bool:
    """Whether each entry along the first dimension depends on at most one leading variable."""
    if not isinstance(rows, Sparse):
        return False
    entries, *_, columns = rows.pattern.coordinates
    pairs = np.unique((entries * rows.shape[-1] + columns)[(columns > 0) & (columns <= leading)])
    return bool(np.diff(pairs // rows.shape[-1]).all())


class DenseRoot:
    """The lower triangular Cholesky factor."""

    def __init__(self, matrix: Tensor) -> None:
        self.root = factor_definite(matrix)

    def solve(self, rhs: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.root, rhs, upper=False)

    def solve_transposed(self, rhs: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.root.mT, rhs, upper=True)


class ArrowRoot:
    """The same for an arrow, whose factor has no fill."""

    def __init__(self, matrix: Tensor) -> None:
        self.leading = leading = 1 + matrix.shape[1] - matrix.shape[2]
        self.diagonal = (matrix[:, :leading, :1] + 1e-30).sqrt()
        self.shaft, self.corner = matrix[:, :leading, 1:] / self.diagonal, None
        if matrix.shape[2] > 1:
            self.corner = DenseRoot(matrix[:, leading:, 1:].baddbmm(self.shaft.mT, self.shaft, alpha=-1))

    def solve(self, rhs: Tensor) -> Tensor:
        head = rhs[:, : self.leading] / self.diagonal
        if not self.corner:
            return head
        return torch.cat([head, self.corner.solve(rhs[:, self.leading :].baddbmm(self.shaft.mT, head, alpha=-1))], 1)

    def solve_transposed(self, rhs: Tensor) -> Tensor:
        if not self.corner:
            return rhs / self.diagonal
        tail = self.corner.solve_transposed(rhs[:, self.leading :])
        return torch.cat([rhs[:, : self.leading].baddbmm(self.shaft, tail, alpha=-1) / self.diagonal, tail], 1)
