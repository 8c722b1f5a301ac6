"""cvxpy's canonical form for SCS, without its cost in memory.

To put a second-order cone's rows in order, cvxpy allocates an index for every pair of a variable and a parameter
entry: 64 GB for a finite rank order at the paper's size. The reordering is only a signed permutation of the rows, so
we ask cvxpy for it on an identity matrix, and apply it to the entries that exist.
"""

import copy
from types import SimpleNamespace
from typing import Any

import numpy as np
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS
from scipy import sparse


class LeanSCS(SCS):
    def name(self) -> str:
        return "DRLAYERS_SCS"

    @classmethod
    def format_constraints(cls, problem: Any, exp_cone_order: Any) -> Any:
        columns = problem.x.size + 1
        rows = problem.A.shape[0] // columns
        # The tensor has one column for each parameter entry. Here, column r puts a one in row r of the matrix.
        probe, places = copy.copy(problem), np.arange(rows)
        probe.x, probe.A = SimpleNamespace(size=0), sparse.coo_array((np.ones(rows), (places, places)))
        formatted = super().format_constraints(probe, exp_cone_order)
        moves, entries = sparse.csc_array(formatted.A), sparse.coo_array(problem.A)
        column, row = np.divmod(entries.row.astype(np.int64), rows)
        tensor = (entries.data * moves.data[row], (column * rows + moves.indices[row], entries.col))
        problem = copy.copy(problem)
        problem.A, problem.formatted = sparse.coo_array(tensor, shape=problem.A.shape), True
        problem.reduced_A = type(problem.reduced_A)(problem.A, problem.x.size)
        return problem
