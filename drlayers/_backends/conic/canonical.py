"""cvxpy's canonical form for SCS, without its cost in memory.

To put a second-order cone's rows in order, cvxpy allocates an index for every pair of a variable and a parameter
entry: 64 GB for a finite rank order at the paper's size. The reordering is only a signed permutation of the rows, so
we ask cvxpy for it on an identity matrix, and apply it to the entries that exist.

That leans on cvxpy's internals, so it is used only if it gives the public route's numbers on a small problem.
"""

import copy
from functools import cache
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse


@cache
def canonical_solver() -> Any:
    """What to hand cvxpy as the solver: ours, or else the name of its own."""
    variable, parameter = cp.Variable((2, 3)), cp.Parameter((2, 3), value=np.arange(6.0).reshape(2, 3))
    cones = [cp.SOC(variable[:, 0], cp.multiply(parameter, variable) + 1, axis=1), cp.diag(variable[0]) >> 1]
    try:
        lean = _lean_scs()
        ours, theirs = (
            cp.Problem(cp.Minimize(0), cones).get_problem_data(each, canon_backend="COO")[0] for each in (lean, cp.SCS)
        )
        return lean if (ours["A"] != theirs["A"]).nnz == 0 and np.array_equal(ours["b"], theirs["b"]) else cp.SCS
    except Exception:  # a change inside cvxpy could raise anything
        return cp.SCS


def _lean_scs() -> Any:
    from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS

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

    return LeanSCS()
