"""What a call asks to be solved, in its own units: the losses' pieces and the constraints' values."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._errors import InputError
from ..._problem.ambiguity.base import AmbiguitySet
from ..._problem.columns import list_benchmarks
from ..._problem.component import Values
from ..._problem.constraints import Constraints, evaluate_decision_cost, read_diagonal
from ..._problem.domains import Domain
from ..._problem.evidence import Evidence
from ..._problem.helpers import Helpers
from ..._problem.losses import Loss
from ..._problem.program import Map
from ..._problem.program.maps import by_column
from ..._problem.risk import BoundLimit
from ..._problem.sizing import ConeRows
from ..._records import select
from ..arguments.call import Call, match_sizes


class Model(NamedTuple):
    ambiguity: AmbiguitySet
    loss: Loss
    constraints: Constraints


@dataclass(frozen=True)
class Statement:
    """Each part is worked out once, when it is first needed."""

    call: Call
    ambiguity: AmbiguitySet
    loss: Loss
    constraints: Constraints
    wants_atoms: bool = False
    fixed: Tensor | None = None  # hold the decision here, (B, D), and leave the constraints out
    earlier: Any = None  # the solver's state to start from
    least_of: int | None = None  # minimise this risk limit's loss instead, under the limits before it
    growth: Tensor | None = None  # a factor on each entry's size, for a lowered problem, (B, D)

    def subset(self, items: Tensor) -> Self:
        fixed, earlier, growth = select((self.fixed, self.earlier, self.growth), items)
        return replace(self, call=self.call.subset(items), fixed=fixed, earlier=earlier, growth=growth)

    @cached_property
    def all_limits(self) -> list[BoundLimit]:
        named = self.constraints._name_limits() if self.fixed is None else {}
        return [limit._bind(prefix, self.call.values) for prefix, limit in named.items()]

    @cached_property
    def objective(self) -> tuple[Loss, Values]:
        return (self.loss, self.call.values) if self.least_of is None else self.all_limits[self.least_of][:2]

    @cached_property
    def pieces(self) -> Map:
        return self._find_pieces(*self.objective)

    @cached_property
    def entries(self) -> int:
        return self.pieces.shape[3] - 1 - self.objective[0].auxiliary

    @cached_property
    def limits(self) -> list[tuple[BoundLimit, Map]]:
        """The risk limits in force, each with its pieces."""
        limits = [(limit, self._find_pieces(limit.loss, limit.values)) for limit in self.all_limits[: self.least_of]]
        for limit, pieces in limits:
            if (entries := pieces.shape[3] - 1 - limit.loss.auxiliary) != self.entries:
                raise InputError(
                    f"A RiskLimit's loss is of a decision with {entries} entries, but the layer's has {self.entries}."
                )
        return limits

    def _find_pieces(self, loss: Loss, values: Values) -> Map:
        pieces = loss._build_map(values, self.call.samples.shape[2], self.ambiguity._separates(self.call.values))
        if self.fixed is None and (benchmarks := list_benchmarks(self.call.values)):
            # A benchmark is never held, and may be an amount of money, which would swamp the entries that are.
            unheld = torch.stack(benchmarks).detach().sum(0) > 0
            held = pad((~unheld).to(self.call.samples), (1, loss.auxiliary), value=1.0)
            pieces = pieces * by_column(held, pieces) if held.shape[1] == pieces.shape[3] else pieces
        return pieces

    @cached_property
    def lowered(self) -> tuple[Values, Helpers, Evidence] | None:
        return self.constraints._lower(self.call.values) if self.fixed is None else None

    @property
    def helpers(self) -> Helpers | None:
        return self.lowered[1] if self.lowered else None

    @cached_property
    def curvatures(self) -> Tensor | None:
        return read_diagonal(self.constraint_values["quadratic"]) if "quadratic" in self.constraint_values else None

    @cached_property
    def constraint_values(self) -> Values:
        if self.fixed is not None:
            match_sizes({"weights": self.fixed}, {"weights": Domain("D")}, {"D": self.entries})
            return {}
        values = (
            dict(self.lowered[0])
            if self.lowered
            else _collect_constraint_values(self.call, self.constraints, self.entries)
        )
        if self.least_of is not None:
            values = {name: value for name, value in values.items() if name not in ("cost", "quadratic")}
        if benchmarks := list_benchmarks(self.call.values):  # equalities hold these at zero, whatever the bounds say
            values["_unheld"] = torch.stack(benchmarks, 1).detach()
            for name, end in (("lower", -torch.inf), ("upper", torch.inf)):
                if name in values:
                    values[name] = values[name].masked_fill(values["_unheld"].sum(1) > 0, end)
        return values

    @cached_property
    def custom(self) -> ConeRows | None:
        if not (rules := self.constraints.custom) or self.fixed is not None:
            return None
        from .custom import CustomRows  # cvxpy takes seconds to import

        return CustomRows.of(rules, self.entries)

    @property
    def writes_rows(self) -> bool:
        return self.ambiguity._writes_rows(self.call.values, self.wants_atoms) and not self.objective[0]._is_certain


def evaluate_costs(model: Model, call: Call, decision: Tensor) -> Tensor | float:
    """The trading cost and the quadratic cost of a given decision."""
    entries = model.loss._count_entries(call.values, call.samples.shape[2])
    match_sizes({"decision": decision}, {"decision": Domain("D")}, {"D": entries})
    if call.values.keys().isdisjoint(("cost", "quadratic")):
        return 0.0
    return evaluate_decision_cost(_collect_constraint_values(call, model.constraints, entries), decision)


def _collect_constraint_values(call: Call, constraints: Constraints, entries: int) -> Values:
    domains = constraints.domains
    values = match_sizes({name: call.values[name] for name in domains if name in call.values}, domains, {"D": entries})
    constraints._check(values)
    return values
