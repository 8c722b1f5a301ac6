"""Least squares on a program's equalities, which may be redundant or in conflict."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._backends.interior.algebra import solve_factored
from ..._problem.program import Cone, Map, Program, identity
from ..._problem.program.maps import after, compress, dense, evaluate, read_constants, widen, with_constants
from ..._problem.program.sparse import Sparse
from ..._safeguards.problem import PRESOLVE

# From this many sparse rows on, a sparse factorisation for each problem is faster than a dense one for the batch.
LEAST_SPARSE_ROWS = 100


class Equalities(NamedTuple):
    rows: Map  # (B, R, 1 + n)

    @staticmethod
    def of(program: Program) -> "Equalities":
        rows = widen(program._stack(program._list_groups(Cone.ZERO)), 1 + program.variables)
        if rows.shape[1] < LEAST_SPARSE_ROWS:
            return Equalities(dense(rows))
        return Equalities(compress(rows) if isinstance(rows, Tensor) else rows)

    def project(self, point: Tensor) -> Tensor:
        """The nearest point that meets them, or that misses them least."""
        if isinstance(self.rows, Sparse):
            return _project_sparsely(self.rows, point)
        matrix = self.rows[..., 1:]
        root = torch.linalg.cholesky_ex(identity(matrix.shape[1], matrix).baddbmm(matrix, matrix.mT, beta=1e-10)).L
        column = point[..., None]
        for _ in range(2):
            column = column.baddbmm(
                matrix.mT, solve_factored(root, self.rows[..., :1].baddbmm(matrix, column)), alpha=-1
            )
        return column[..., 0]

    def make_consistent(self) -> tuple["Equalities", Tensor]:
        """The nearest equalities that have a solution, and what that took off each constant."""
        constants = read_constants(self.rows)
        if isinstance(self.rows, Tensor) and self.rows.shape[1] < LEAST_SPARSE_ROWS:
            point = -(torch.linalg.pinv(self.rows[..., 1:], rtol=PRESOLVE.precision) @ constants[..., None])[..., 0]
        else:
            point = self.project(constants.new_zeros(len(constants), self.rows.shape[2] - 1))
        excess = evaluate(self.rows, point)
        return Equalities(with_constants(self.rows, constants - excess)), excess

    def fix(self, entries: int) -> Tensor:
        """Where they alone fix the first `entries` variables, (B,). Two points then project to the same entries."""
        steps = torch.arange(1, self.rows.shape[2], dtype=torch.float64, device=read_constants(self.rows).device)
        probe = steps.square().sin().expand(self.rows.shape[0], -1)
        return (self.project(probe) - self.project(0 * probe))[:, :entries].abs().amax(1) < PRESOLVE.precision**0.5


def _project_sparsely(rows: Sparse, point: Tensor) -> Tensor:
    import qdldl
    from scipy import sparse

    linear, found = after(rows, 2), point.cpu().numpy().copy()
    assert isinstance(linear, Sparse)
    for values, constant, own in zip(
        linear.values.cpu().numpy(), read_constants(rows).cpu().numpy(), found, strict=True
    ):
        matrix = sparse.csr_array((values, linear.pattern.coordinates), linear.pattern.shape)
        blocks = [[sparse.eye_array(len(own)), matrix.T], [None, -1e-10 * sparse.eye_array(len(constant))]]
        factor = qdldl.Solver(sparse.csc_matrix(sparse.block_array(blocks)), upper=True)
        for _ in range(3):
            own -= factor.solve(np.append(0 * own, matrix @ own + constant))[: len(own)]
    return point.new_tensor(found)
