"""A user's own cvxpy constraints, reduced to numbers: matrix·(x, helpers) + constant in a product of cones."""

from dataclasses import dataclass, field
from functools import lru_cache
from itertools import groupby
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse
from torch import Tensor
from torch.nn.functional import pad

from ..._errors import InputError
from ..._problem.constraints import Rules
from ..._problem.program import Cone, Group, Program
from ..._problem.program.maps import by_column, insert_variables, settle
from ..._problem.program.sparse import Pattern, Sparse
from ..._problem.rows import Layout, Place, build_fence
from ..._safeguards.problem import RESCALING
from .balancing import balance
from .expressions import constrain
from .solvers import Array, Cones

_WITH_MULTIPLIERS = cp.constraints.Inequality, cp.constraints.Equality, cp.SOC


class Run(NamedTuple):
    """Consecutive rows, in cones of one kind and size."""

    cone: Cone
    rows: slice
    shape: tuple[int, ...]
    powers: tuple[float, ...] = ()


def _list_runs(cones: Cones) -> list[Run]:
    kinds: list[tuple[Cone, tuple[int, ...]]] = [(Cone.ZERO, (cones.zero,)), (Cone.NONNEGATIVE, (cones.nonneg,))]
    kinds += [(Cone.SECOND_ORDER, (len(list(run)), size)) for size, run in groupby(cones.soc)]
    kinds += [(Cone.SEMIDEFINITE, (len(list(run)), order * (order + 1) // 2)) for order, run in groupby(cones.psd)]
    kinds += [(Cone.EXPONENTIAL, (cones.exp, 3)), (Cone.POWER, (len(cones.p3d), 3))]
    runs, start = [], 0
    for cone, shape in kinds:
        rows = slice(start, start := start + int(np.prod(shape)))
        runs += [Run(cone, rows, shape, cones.p3d * (cone is Cone.POWER))] * bool(shape[0])
    return runs


@dataclass(frozen=True)
class CustomRows:
    entries: int  # of the decision, whose columns come first
    cones: Cones
    key: bytes  # of the numbers
    matrix: Any = field(compare=False)
    constant: Array = field(compare=False)
    owners: dict[str, tuple[int, tuple[int, ...]]] = field(compare=False)  # each multiplier's first row, and its shape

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
        numbers = matrix.shape, matrix.indptr, matrix.indices, matrix.data, constant
        key, owners = b"".join(np.asarray(part).tobytes() for part in numbers), _find_owners(problem, data)
        return CustomRows(entries, Cones.of(data["dims"]), key, matrix, constant, owners)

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
        rows = abs(self.matrix[:linear])
        largest = rows.max(axis=1).toarray().ravel() if linear else needed
        own = (largest > 0) & (rows[:, self.entries :].sum(axis=1) == 0)
        return float((needed[own] / largest[own]).max(initial=0)) or _find_least_size(self)

    def attach(self, program: Program, unit: Tensor, size: Tensor) -> tuple[Program, Layout]:
        sizes, places = (4 ** (size.detach().log2() / 2).round()).unique(return_inverse=True)  # a rough size will do
        balanced = [balance(self.matrix, self.constant, self.cones, self.entries, each) for each in sizes.tolist()]
        matrices, divisors = zip(*balanced, strict=True)
        pattern = Pattern.at(matrices[0].shape, sum(map(abs, matrices[1:]), abs(matrices[0])).nonzero())
        values = np.stack([each[pattern.coordinates] for each in matrices])
        whole, scales = (
            settle(Sparse(size.new_tensor(values)[places], pattern)),
            size.new_tensor(np.stack(divisors))[places],
        )
        helpers, between = whole.shape[2] - 1 - self.entries, program.variables - self.entries
        whole = insert_variables(whole * by_column(pad(unit, (1, helpers), value=1.0), whole), self.entries, between)
        fence = build_fence(program.variables, unit.new_full((len(unit), helpers), RESCALING.helper_box))
        program, layout = program._with_block("custom", helpers)[0]._with_groups(*fence), {}
        for cone, own, shape, powers in _list_runs(self.cones):
            stride = int(np.prod(shape[1:]))
            for name, (first, form) in self.owners.items():
                divided = scales[:, first : first + stride * int(np.prod(form)) : stride]
                if (
                    own.start <= first < own.stop
                    and divided.shape[1] * stride <= own.stop - first
                    and (divided > 0).all()
                ):
                    layout[name] = Place(
                        len(program.groups), divided.reshape(len(unit), *form), (first - own.start) // stride
                    )
            part = whole.narrow(1, own.start, own.stop - own.start).reshape((len(unit), *shape, whole.shape[-1]))
            program = program._with_groups(Group("custom", cone, part, powers=powers))
        return program, layout


def _find_owners(problem: cp.Problem, data: dict[str, Any]) -> dict[str, tuple[int, tuple[int, ...]]]:
    """cvxpy keeps each constraint's id. A comparison has a multiplier for each entry, and `cp.SOC` for each cone."""
    rules = data[cp.settings.PARAM_PROB].constraints
    starts = dict(
        zip((rule.id for rule in rules), np.cumsum([0, *(rule.size for rule in rules)]).tolist(), strict=False)
    )
    return {
        f"custom_{place}": (starts[rule.id], rule.args[0].shape if isinstance(rule, cp.SOC) else rule.shape)
        for place, rule in enumerate(problem.constraints)
        if rule.id in starts and isinstance(rule, _WITH_MULTIPLIERS) and len(rule.shape) < 2
    }


@lru_cache(maxsize=16)
def _find_least_size(rows: CustomRows) -> float:
    unit, point = min((stop for stop in rows.breakpoints if stop > 0), default=1.0), cp.Variable(rows.matrix.shape[1])
    images = rows.matrix @ point + rows.constant / unit
    rules = [
        rule
        for run in _list_runs(rows.cones)
        for rule in constrain(images[run.rows], run.cone, run.shape[0], run.powers)
    ]
    problem = cp.Problem(cp.Minimize(cp.norm1(point[: rows.entries])), rules)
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
