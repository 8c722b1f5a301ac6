"""From a `Statement` to polynomials in cones: an objective, limits and rows."""

from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from .._problem.program import Cone
from .bare import hold_everywhere
from .cones import as_comparison, read_attributes, read_constraint
from .hedging import MOST_PIECES, Loss, explain, hedge
from .language import Holds, Recourse, Unsupported, quote
from .scope import Scope, Statement
from .symbols import Kind, Rows
from .table import Table


class Draft(NamedTuple):
    """A problem whose variables are not yet numbered."""

    objective: Loss
    squares: Table  # a row with a weight for each sum of squares in the objective
    limits: list[tuple[Loss, int]]  # each with the entry of the user's constraints that it serves, or −1
    rules: list[Rows]


def count_entries(rule: Any) -> int:
    """How many multipliers a constraint has. One that has none still needs a place, for messages."""
    return comparison[0].size if (comparison := as_comparison(rule)) else 1


def draft_problem(scope: Scope, statement: Statement) -> Draft:
    setting, symbols, chosen = scope.setting, scope.symbols, {id(each) for each in scope.chosen}
    if not setting.rests and (late := [each for each in scope.chosen if isinstance(each, Recourse)]):
        raise InputError(
            f"The Recourse variable {quote(late[0])} needs samples that stay where they are, as under Empirical or "
            f"Divergence, and {setting.name} moves them. An affine rule in its place, such as y + rule @ xi, works "
            "under every set."
        )
    if Holds.OUTCOME in scope.survey(statement.objective):
        raise InputError(
            f"The objective {quote(statement.objective)} depends on the outcome or on Recourse, so that part must lie "
            "inside expectation() or cvar()."
        )
    rows, _, losses, squares = hedge(scope, statement.objective, is_objective=True)
    nothing = Loss(Table.zeros(1), False, Table.zeros(1))
    if rows.size + len(losses) == 1:
        draft = Draft(losses[0][0] if losses else add_cost(nothing, rows, scope.size), squares, [], [])
    elif setting.wants_atoms:
        raise InputError(
            "worst_case cannot be found for a maximum of risks, as each of them has a worst case of its own."
        )
    else:  # it is the largest of several
        top = symbols.declare_free(Kind.DECISION, 1)
        limits = [(add_cost(loss, -top, scope.size), -1) for loss, _ in losses]
        above = Rows(Cone.NONNEGATIVE, top.take(np.zeros(rows.size, dtype=np.int64)) + -rows)
        draft = Draft(nothing._replace(pieces=top), squares, limits, [above])

    start = 0
    for rule in statement.constraints:
        if not setting.given or any(id(each) in chosen for each in rule.variables()):
            _add_constraint(scope, rule, start, draft)
        start += count_entries(rule)
    for variable in scope.chosen:
        draft.rules.extend(read_attributes(variable, scope.symbolic.read))
    return draft


def add_cost(loss: Loss, cost: Table, size: int) -> Loss:
    """With a certain row added. In a sum, the first term's pieces take it."""
    size = loss.samples.size if loss.samples else size
    own, constant = np.arange(loss.pieces.size) < loss.pieces.size // (size if loss.terms else 1), cost.variables == 0
    pieces = loss.pieces + cost.where(~constant).take(own - 1)
    return loss._replace(pieces=pieces, constant=loss.constant + cost.where(constant))


def _add_constraint(scope: Scope, rule: Any, start: int, draft: Draft) -> None:
    setting, holds = scope.setting, scope.survey(rule)
    expression, equal = as_comparison(rule) or (None, False)
    if expression is not None and not equal and Holds.OUTCOME not in holds:
        rows, owners, losses, _ = hedge(scope, expression)
        draft.limits.extend((loss, start + owner) for loss, owner in losses)
        draft.rules.append(Rows(Cone.NONNEGATIVE, -rows, owners=start + owners))
    elif (setting.rests and not (setting.reweighs and Holds.RISK in holds)) or not scope.is_uncertain(rule):
        read = (scope.sampled if setting.rests and (setting.given or scope.is_uncertain(rule)) else scope.symbolic).read
        if expression is None:
            draft.rules.extend(read_constraint(rule, read))
        else:
            found = -read(expression, 0 if equal else 1)
            owners = start + np.tile(np.arange(found.size), found.copies)
            draft.rules.append(Rows(Cone.ZERO if equal else Cone.NONNEGATIVE, found.table, owners=owners))
    elif Holds.RISK in holds or expression is None:
        raise InputError(
            f"Under {setting.name}, {quote(rule)} must be an inequality with all of the outcome inside risks, or a "
            "comparison with none of it there. Empirical takes it as it is."
        )
    elif not setting.extent:
        raise InputError(
            f"{quote(rule)} must hold for every outcome, and {setting.name} does not say which it can produce. "
            "Bound a cvar of it instead."
        )
    else:
        try:
            table = scope.symbolic.read(expression, 0 if equal else 1).table
            pieces, owners = scope.symbols.expand(table, Kind.OUTCOME_MAXIMUM, MOST_PIECES)
        except Unsupported as error:
            raise explain(error, scope, rule, bare=True) from None
        draft.rules.extend(hold_everywhere(scope, pieces, start + owners, equal))
