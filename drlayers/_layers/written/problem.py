"""A problem in cvxpy as a layer's part. It holds the parameters' domains, and lowers the problem for each call."""

from functools import cached_property
from typing import Any

import cvxpy as cp
import torch
from torch import Tensor

from ..._backends.settings import Settings
from ..._errors import InputError, warn
from ..._modelling.cones import as_comparison
from ..._modelling.features import Recipe
from ..._modelling.language import Holds, Recourse, Survey, expectation, list_shares, quote
from ..._modelling.layout import lay_out
from ..._modelling.lowering import draft_problem
from ..._modelling.scope import Extent, Scope, Setting, Statement
from ..._modelling.statement import ParameterDomain
from ..._problem.ambiguity.base import AmbiguitySet
from ..._problem.ambiguity.empirical import Empirical
from ..._problem.component import Trait, Values
from ..._problem.losses import Loss
from ..._problem.lowered import NUMBERS, LoweredConstraints, LoweredLoss
from ..arguments.call import Call
from ..building.statement import Model
from ..pipeline import evaluate_lowered
from .setting import Inputs, describe_set

MOST_LOWERINGS = 32  # that a problem keeps
_RESTING = Empirical()


class Compiler:
    """A statement, and its latest lowerings. Copies and pickles leave those behind."""

    def __init__(self, statement: Statement) -> None:
        self.statement, self.kept = statement, dict[Setting, tuple[LoweredLoss, LoweredConstraints, Recipe]]()

    def __reduce__(self) -> tuple[Any, ...]:
        return restore_compiler, (self.statement._asdict(),)

    @cached_property
    def has_bare_constraints(self) -> bool:
        return any(Holds.OUTCOME in Survey()(rule) for rule in self.statement.constraints)

    @cached_property
    def entries(self) -> int:
        """Of a given decision, which has no recourse."""
        return sum(int(each.size) for each in self.statement.variables if not isinstance(each, Recourse))

    @cached_property
    def unlisted(self) -> list[Any]:
        """The objective's first-stage variables that a given decision does not fix."""
        own = {id(each) for each in self.statement.objective.variables() if not isinstance(each, Recourse)}
        return [each for each in self.statement.others if id(each) in own]

    def restate(self, objective: Any) -> "Compiler":
        """With another objective in the returned variables, and no constraints."""
        return Compiler(self.statement._replace(objective=objective, constraints=(), others=(), sign=1))

    @cached_property
    def excesses(self) -> dict[int, tuple["Compiler", "Compiler"]]:
        """For each uncertain inequality in the returned variables: its left side less its right, and its breach."""
        survey, others, found = Survey(), {id(each) for each in self.statement.others}, {}
        for place, rule in enumerate(self.statement.constraints):
            holds, (excess, equal) = survey(rule), as_comparison(rule) or (None, True)
            listed = others.isdisjoint(map(id, rule.variables())) and Holds.RECOURSE not in holds
            if holds & (Holds.OUTCOME | Holds.RISK) and listed and not equal:
                whole, breach = (self.restate(expectation(cp.sum(each))) for each in (excess, cp.pos(excess)))
                found[place] = whole, breach
        return found

    @cached_property
    def limits(self) -> dict[str, "Compiler"]:
        """For each row of a constraint on a risk: its left side less its right."""
        survey, found = Survey(), {}
        for place, rule in enumerate(self.statement.constraints):
            if Holds.RISK not in survey(rule):
                continue
            if place not in self.excesses:
                raise InputError(
                    f"{quote(rule)} cannot be scored on later outcomes. It must be an inequality without recourse, in "
                    'variables that the layer returns. List them in variables, or use promise="value".'
                )
            excess, _ = as_comparison(rule) or (None, True)
            for row in range(rule.size):
                name = f"constraint_{place}" + f"[{row}]" * (rule.size > 1)
                found[name] = self.restate(expectation(cp.vec(excess, order="C")[row]))
        return found

    def lower(self, setting: Setting) -> tuple[LoweredLoss, LoweredConstraints, Recipe]:
        if found := self.kept.get(setting._replace(samples=0)) or self.kept.get(setting):
            return found
        scope = Scope(self.statement, setting)
        lowered, recipe = lay_out(scope, self.statement, draft_problem(scope, self.statement))
        if len(self.kept) >= MOST_LOWERINGS:
            self.kept.pop(next(iter(self.kept)), None)
        found = LoweredLoss(lowered.losses[0]), LoweredConstraints(lowered), recipe
        return self.kept.setdefault(setting if scope.counts_samples else setting._replace(samples=0), found)

    def check(self, ambiguity: AmbiguitySet) -> None:
        """Lower it as for a typical call, so that what cannot be solved is refused at once."""
        size, values = self.statement.outcome.size, ambiguity.arguments()
        if "metric" in values:
            values["metric"] = torch.empty(*[1] * (1 + len(ambiguity.domains["metric"].axes)))
        values |= {"certain": torch.empty(0)} if getattr(ambiguity, "certain", None) is not None else {}
        extent = Extent(False, (False,) * size, (False,) * size, (True,) * size, True)
        known = self.has_bare_constraints and Trait.REACH in ambiguity._traits
        self.lower(describe_set(ambiguity, values, extent if known else None, 2))

    def translate(
        self, ambiguity: AmbiguitySet, call: Call, smoothing: float = 0.0, wants_atoms: bool = False
    ) -> tuple[Model, Call]:
        """The call may hold a `decision`, or one for each sample."""
        values, statement, (_, count, size) = dict(call.values), self.statement, call.samples.shape
        if size != statement.outcome.size:
            raise InputError(
                f"The samples have {size} columns, but {quote(statement.outcome)} has {statement.outcome.size}."
            )
        if missing := [name for name in statement.parameters if name not in values]:
            raise InputError(
                f"The call lacks a value for the parameter {missing[0]}. Pass each after the samples, or by name."
            )
        inputs, given = Inputs(ambiguity, call, smoothing), 0
        if "decision" in values:
            given = values["decision"].shape[1:-1].numel()
        extent = inputs.find_extent() if self.has_bare_constraints and Trait.REACH in ambiguity._traits else None
        setting = describe_set(ambiguity, values, extent, count)._replace(given=given, wants_atoms=wants_atoms)
        loss, constraints, recipe = self.lower(setting)
        own = {
            name: each for name, each in values.items() if name in (*ambiguity.domains, *ambiguity._column_arguments)
        }
        coarsest = max(call.rounding.get(name, 0.0) for name in ("samples", *statement.parameters))
        rounding = {**call.rounding, **dict.fromkeys(("lower", "upper", "A_eq", "A_ub") * bool(coarsest), coarsest)}
        numbers = recipe(inputs.read, call.samples, call.require)
        if slot := constraints.source.samples:
            ambiguity, own = _RESTING, {}
            call = call._replace(samples=slot.values(numbers).view(len(numbers), *slot.pattern.shape))
        return Model(ambiguity, loss, constraints), call._replace(values=own | {NUMBERS: numbers}, rounding=rounding)

    def score(self, values: Values, decision: Tensor, samples: Tensor, weights: Tensor) -> Tensor:
        """The objective on samples as they are, at a decision (B, D), or one for each sample."""
        values = values | {"decision": decision[..., : self.entries]}
        call = Call(samples, weights, values, samples.shape[:1], samples.dtype, samples.device, None)
        return evaluate_lowered(*self.translate(_RESTING, call), Settings(on_failure="mask"))


def restore_compiler(fields: dict[str, Any]) -> Compiler:
    """Stored pickles name this function."""
    return Compiler(Statement(**fields))


class WrittenProblem(Loss):
    _is_written = True

    def __init__(self, statement: Statement) -> None:
        super().__init__()
        self.compiler = Compiler(statement)
        self._declare()

    def _declare(self) -> None:
        statement = self.compiler.statement
        own = {
            name: ParameterDomain.of(name, each, statement.outcome.size) for name, each in statement.parameters.items()
        }
        object.__setattr__(self, "domains", own)
        self._buffers.update(dict.fromkeys(own))
        # As plain values, so that torch's compiler can follow the layer's call.
        self.shapes = tuple(tuple(map(int, each.shape)) for each in statement.variables)
        self.late = tuple(isinstance(each, Recourse) for each in statement.variables)
        self.early_entries = self.compiler.entries
        self.late_entries = sum(int(each.size) for each in statement.variables) - self.early_entries
        self.hindsight = "".join(map(quote, self.compiler.unlisted[:1]))

    def __getstate__(self) -> dict[str, Any]:
        return {name: each for name, each in super().__getstate__().items() if name != "domains"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._declare()

    def expected(self, values: Values, decision: Tensor, samples: Tensor, weights: Tensor) -> Tensor:
        self.warn_of_hindsight()
        return self.compiler.score(values, decision, samples, weights)

    def warn_of_hindsight(self) -> None:
        if self.hindsight:
            warn(
                f"The objective has the variable {self.hindsight}, which the layer does not return. So it is chosen "
                "anew for the outcomes that a decision is scored on. List it in variables to hold it fixed."
            )

    def _measure_breaches(self, values: Values, decision: Tensor, samples: Tensor, weights: Tensor) -> list[Tensor]:
        return [breach.score(values, decision, samples, weights) for _, breach in self.compiler.excesses.values()]

    def _list_excesses(self) -> list[tuple[str, Any]]:
        return [(name, each.score) for name, each in self.compiler.limits.items()]

    def _list_limited_tails(self, values: Values) -> list[float]:
        statement = self.compiler.statement
        given = {
            id(each): cp.Constant(values[name][0].numpy(force=True)) for name, each in statement.parameters.items()
        }
        shares = (share for rule in statement.constraints for share in list_shares(rule))
        return [float(cp.sum(share).tree_copy(given).value) for share in shares]

    @property
    def _sign(self) -> int:
        return self.compiler.statement.sign

    def _count_entries(self, values: Values, size: int, count: int = 1) -> int:
        return self.early_entries + count * self.late_entries

    def extra_repr(self) -> str:
        statement = self.compiler.statement
        return f"minimise {quote(statement.objective, 80)}, under {len(statement.constraints)} constraints"
