"""`Constraints(custom=...)`: a user's cvxpy constraints, lowered as a problem without a loss."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import pad

from ..._errors import InputError
from ..._modelling.language import Uncertain
from ..._modelling.layout import lay_out
from ..._modelling.lowering import draft_problem
from ..._modelling.scope import Scope, Setting, Statement
from ..._modelling.statement import check_convex, list_leaves
from ..._problem.constraints import Rules
from ..._problem.evidence import EntrySizing, Role
from ..._problem.lowered import NUMBERS, LoweredConstraints
from ..._problem.program import Block, Program
from ..._problem.program.maps import insert_variables
from ..._problem.rows import Layout, attach_rows, build_fence
from ..._problem.units import Units
from ..._safeguards.problem import RESCALING


class Multiplier(NamedTuple):
    """Of one of the user's constraints, which is a sum over the rows that it became."""

    name: str
    constraints: LoweredConstraints
    rows: Layout

    def read_multiplier(self, duals: Any, loss_unit: Tensor) -> Tensor:
        found = {name: place.read_multiplier(duals, loss_unit) for name, place in self.rows.items()}
        return self.constraints._total_multipliers(found, loss_unit)[self.name]


@dataclass(frozen=True)
class CustomRows:
    key: bytes  # of the numbers
    statement: Statement = field(compare=False)
    constraints: LoweredConstraints = field(compare=False)
    numbers: Tensor = field(compare=False)  # (1, any), on the CPU

    @staticmethod
    def of(custom: Rules, entries: int) -> "CustomRows | None":
        if not (rules := _check_rules(custom(decision := cp.Variable(entries)))):
            return None
        others = [each for each in list_leaves(rules, cp.Variable) if each is not decision]
        statement = Statement(cp.Constant(0.0), rules, Uncertain(1), {}, [decision], others, 1)
        scope = Scope(statement, Setting("Empirical", True, False, None, None, 1))
        lowered, recipe = lay_out(scope, statement, draft_problem(scope, statement))
        numbers = recipe(dict[str, Tensor]().__getitem__, torch.zeros(1, dtype=torch.float64, device="cpu"), _require)
        key = numbers.numpy().tobytes() + lowered.evidence.coefficients.pattern.places.tobytes()
        key += str([(each.cone, each.rows.pattern.shape, each.powers) for each in lowered.cones]).encode()
        return CustomRows(key, statement, LoweredConstraints(lowered), numbers)

    @property
    def entries(self) -> int:
        return int(self.statement.variables[0].size)

    def _read_evidence(self) -> tuple[np.ndarray, Any]:
        """Each row's constant, and the sparse matrix of its absolute coefficients."""
        evidence = self.constraints.source.evidence
        constants, values = (slot.values(self.numbers)[0].numpy() for slot in evidence[:2])
        pattern = evidence.coefficients.pattern
        return constants, sparse.csr_array((abs(values), pattern.coordinates), pattern.shape)

    @property
    def breakpoints(self) -> tuple[float, ...]:
        constants, matrix = self._read_evidence()
        largest = matrix.max(axis=1).toarray().ravel() if len(constants) else constants
        return tuple(np.unique(abs(constants) / np.where(largest > 0, largest, 1.0)))

    @property
    def involved(self) -> tuple[bool, ...]:
        return tuple((self._read_evidence()[1][:, : self.entries].sum(axis=0) > 0).tolist())

    @property
    def forced(self) -> float:
        """What a linear row on the decision alone needs. Only if none needs anything is a small problem solved."""
        (constants, matrix), roles = self._read_evidence(), self.constraints.source.evidence.roles
        if not len(constants):
            return 0.0
        needed = np.where(roles == Role.EQUALITY, abs(constants), -constants * (roles == Role.INEQUALITY))
        largest = matrix.max(axis=1).toarray().ravel()
        own = (largest > 0) & (matrix[:, self.entries :].sum(axis=1) == 0)
        return float((needed[own] / largest[own]).max(initial=0)) or _find_least_size(self)

    def attach(self, program: Program, units: Units, size: Tensor) -> tuple[Program, Layout]:
        entries, source = self.entries, self.constraints.source
        values, helpers, evidence = self.constraints._lower({NUMBERS: self.numbers.to(size).expand(len(size), -1)})
        values.pop("previous", None)
        added, own = source.entries - entries, size[:, None].expand(-1, entries)
        sizes = EntrySizing(evidence, helpers, [], pad(0 * own, (0, added)), None).spread_from(own)
        unit = torch.cat([units.variables[:, :entries], sizes[:, entries:]], 1)
        reach = helpers.bound(sizes, None)[0] * (RESCALING.helper_box / RESCALING.box)
        alone = Program._of(program.objective, Block("decision", source.entries))
        alone, layout = attach_rows(alone, values, units._replace(variables=unit), source.entries, reach)
        alone, between = helpers.attach(alone, unit, sizes), program.variables - entries
        fence = build_fence(program.variables, unit.new_full((len(unit), added), RESCALING.helper_box))
        program = program._with_block("custom", added)[0]._with_groups(*fence)
        shift = len(program.groups) - sum(group.fence for group in alone.groups)
        for group in (each for each in alone.groups if not each.fence):
            program = program._with_groups(
                group._replace(name="custom", rows=insert_variables(group.map, entries, between))
            )
        layout = {name: place._replace(group=place.group + shift) for name, place in layout.items()}
        places = (place for place, rule in enumerate(source.constraints) if rule.shape is not None)
        return program, {f"custom_{at}": Multiplier(f"constraint_{at}", self.constraints, layout) for at in places}


@lru_cache(maxsize=16)
def _find_least_size(rows: CustomRows) -> float:
    unit = min((stop for stop in rows.breakpoints if stop > 0), default=1.0)
    problem = cp.Problem(cp.Minimize(cp.norm1(rows.statement.variables[0]) / unit), rows.statement.constraints)
    # It is only a first guess, so this goes round `problem.solve`, which warns of an inaccurate answer.
    data, chain, inverse = problem.get_problem_data(cp.CLARABEL, canon_backend="SCIPY", solver_opts={})
    found = chain.invert(chain.solve_via_data(problem, data), inverse)
    return float(found.opt_val * unit) if found.status == cp.OPTIMAL and found.opt_val > 1e-6 else 0.0


def _require(holds: Tensor, message: str) -> None:
    if not holds.all():
        raise InputError(f"{message}.")


def _check_rules(rules: Any) -> list[Any]:
    rules = list(rules) if isinstance(rules, list | tuple) else [rules]
    for rule in rules:
        if not isinstance(rule, cp.Constraint):
            raise InputError(f"custom must return cvxpy constraints, but returned {rule!r}.")
        if rule.parameters():
            raise InputError(f"The custom constraint {rule} has a cvxpy Parameter. Use its value instead.")
        check_convex(rule, "The custom constraint")
    return rules
