"""A user's own cvxpy constraints, reduced to numbers: matrix·(x, helpers) + constant in a product of cones.

Those numbers are all that the constraints mean, so they are a safe key for a compiled layer. And a cone is the same
in any units, so dividing the constant by the decision's size rescales every kind of constraint.
"""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ..._errors import InputError
from ..._problem.constraints import Rules
from .solvers import Array, Cones


@dataclass(frozen=True)
class CustomRows:
    entries: int  # of the decision, whose columns come first
    cones: Cones
    key: bytes  # of the matrix. The constant is a parameter, so changing a limit compiles nothing
    matrix: Any = field(compare=False)
    constant: Array = field(compare=False)

    @staticmethod
    def of(custom: Rules, entries: int) -> "CustomRows | None":
        decision = cp.Variable(entries)
        # An objective with a different coefficient for each entry shows which columns are the decision's.
        problem = cp.Problem(cp.Minimize(np.arange(1, entries + 1) @ decision), _check_rules(custom(decision)))
        if not problem.constraints:
            return None
        data = problem.get_problem_data(cp.SCS, canon_backend="SCIPY")[0]
        order = np.argsort(np.where(data["c"] > 0, data["c"], np.inf), kind="stable")
        matrix, constant = sparse.csr_array(-data["A"])[:, order], data["b"].copy()
        endless = constant == np.inf  # a limit at infinity becomes the harmless 1 ≥ 0
        matrix, constant[endless] = sparse.csr_array(matrix.multiply(~endless[:, None])), 1.0
        matrix.sort_indices()
        key = b"".join(
            np.asarray(part).tobytes() for part in (matrix.shape, matrix.indptr, matrix.indices, matrix.data)
        )
        return CustomRows(entries, Cones.of(data["dims"]), key, matrix, constant)

    @property
    def breakpoints(self) -> tuple[float, ...]:
        largest = abs(self.matrix).max(axis=1).toarray().ravel()
        return tuple(np.unique(np.abs(self.constant) / np.where(largest > 0, largest, 1.0)))

    @property
    def involved(self) -> tuple[bool, ...]:
        return tuple((abs(self.matrix[:, : self.entries]).sum(axis=0) > 0).tolist())

    @property
    def forced(self) -> float:
        """What a linear row on the decision alone needs. Only if none needs anything is a small problem solved."""
        zero, linear = self.cones.zero, self.cones.zero + self.cones.nonneg
        needed = np.append(np.abs(self.constant[:zero]), -self.constant[zero:linear])
        rows = abs(self.matrix[:linear]).toarray()
        own = rows.any(1) & ~rows[:, self.entries :].any(1)
        return float((needed[own] / rows[own].max(1)).max(initial=0)) or _find_least_size(self, self.constant.tobytes())

    def constraints(self, decision: Any, constant: Any) -> list[Any]:
        helpers = self.matrix.shape[1] - self.entries
        rows = self.matrix @ (cp.hstack([decision, cp.Variable(helpers)]) if helpers else decision) + constant
        cones, start = self.cones, 0

        def taken(count: int) -> Any:
            nonlocal start
            start += count
            return rows[start - count : start]

        rules = [taken(cones.zero) == 0] if cones.zero else []
        rules += [taken(cones.nonneg) >= 0] if cones.nonneg else []
        rules += [cp.SOC((cone := taken(size))[0], cone[1:]) for size in cones.soc]
        for size in cones.psd:
            places, upper = np.empty((size, size), dtype=int), np.triu_indices(size)
            places[upper] = places.T[upper] = np.arange(len(upper[0]))
            matrix = cp.reshape(taken(len(upper[0]))[places.ravel()], places.shape, order="C")
            rules.append(cp.multiply(np.where(np.eye(size), 1, 1 / math.sqrt(2)), matrix) >> 0)
        if cones.exp:
            triples = taken(3 * cones.exp)
            rules.append(cp.ExpCone(triples[::3], triples[1::3], triples[2::3]))
        if cones.p3d:
            triples = taken(3 * len(cones.p3d))
            rules.append(cp.PowCone3D(triples[::3], triples[1::3], triples[2::3], np.array(cones.p3d)))
        return rules


@lru_cache(maxsize=16)
def _find_least_size(rows: CustomRows, _: bytes) -> float:
    unit, decision = min((stop for stop in rows.breakpoints if stop > 0), default=1.0), cp.Variable(rows.entries)
    problem = cp.Problem(cp.Minimize(cp.norm1(decision)), rows.constraints(decision, rows.constant / unit))
    # It is only a first guess, so this goes round `problem.solve`, which warns of an inaccurate answer.
    data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts={})
    found = chain.invert(chain.solve_via_data(problem, data), inverse)
    return float(found.opt_val * unit) if found.status == cp.OPTIMAL and found.opt_val > 1e-6 else 0.0


def _needs_whole_numbers(part: Any) -> bool:
    """cvxpy calls these convex, and a cone solver would drop them without a word."""
    if isinstance(part, cp.Variable):
        return bool(part.attributes["boolean"] or part.attributes["integer"])
    inner = [part.objective, *part.constraints] if isinstance(part, cp.Problem) else part.args
    return isinstance(part, cp.FiniteSet) or any(map(_needs_whole_numbers, inner))


def _check_rules(rules: Any) -> list[Any]:
    rules = list(rules) if isinstance(rules, list | tuple) else [rules]
    for rule in rules:
        if not isinstance(rule, cp.Constraint):
            raise InputError(f"custom must return cvxpy constraints, but returned {rule!r}.")
        if _needs_whole_numbers(rule) or not rule.is_dcp():
            raise InputError(
                f"The custom constraint {rule} is not convex by cvxpy's rules (DCP), or needs whole numbers."
            )
        if rule.parameters():
            raise InputError(f"The custom constraint {rule} has a cvxpy Parameter. Use its value instead.")
    return rules
