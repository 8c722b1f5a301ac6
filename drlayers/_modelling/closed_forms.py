"""Worst cases that need no pieces, under a Wasserstein ball without a support.

Each is a sum over the samples, with the gain g = R·‖a‖∗ that a move makes of a slope a. For an affine form u:

    order 1   the samples' own loss, plus the gain of its steepest slope
    order 2   for u², (the samples' root mean square of u + g)²
    order ∞   for any convex f(u), the larger of f(u + g) and f(u − g) at each sample
"""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power

from .._problem.units import take_root
from .affine import AFFINE_ATOMS
from .language import Risk, Unsupported, expectation
from .reader import SlopeReader
from .scope import Scope
from .symbols import Kind
from .table import Array, Table, group_by_owner


def read_closed_form(scope: Scope, expression: Any, most_pieces: int) -> Array:
    assert scope.setting.ball
    risks, order = _list_tops(scope, expression), scope.setting.ball.order
    if not all(isinstance(each, Risk) for each in risks):
        raise Unsupported
    if order == 1:
        slopes = SlopeReader(scope.symbols, scope.survey, scope.list_symbolic_leaves()).read(expression, 1)
        return scope.sampled.read(expression, 1) + find_steepest_gains(scope, slopes.table, most_pieces).reshape(
            slopes.shape
        )
    risk = risks[0]
    forms = _list_squared(scope, risk) if order == 2 else _list_forms(scope, risk.args[0])
    tables = [scope.symbolic.read(each, 0).table for each in forms]
    if any(each is not risk for each in risks) or any(each.size > 1 or not each.equals(tables[0]) for each in tables):
        raise Unsupported
    symbols, own = scope.symbols, scope.sampled.read(forms[0], 0).reshape(())
    gain = scope.find_gains(scope.read_slopes(tables[0])).reshape(())

    def replace_forms(value: Array) -> dict[int, Array]:
        return {id(each): value.reshape(each.shape) for each in forms}

    if order == 2:
        root = symbols.reduce(Kind.NORM, symbols.times(own, symbols.compute(take_root, scope.weights)).pool())
        return scope.read_samples_with(replace_forms(root + gain)).read(expression, 1)
    ends = (scope.read_samples_with(replace_forms(own + gain.scale(sign))).read(risk.args[0], 1) for sign in (1, -1))
    return scope.read_samples_with({id(risk.args[0]): symbols.reduce(Kind.MAXIMUM, Array.options(*ends))}).read(
        expression, 1
    )


def _list_tops(scope: Scope, node: Any) -> list[Any]:
    """The uncertain nodes that an expression is affine in."""
    if not isinstance(node, AFFINE_ATOMS):
        return [node]
    return [top for each in node.args if scope.is_uncertain(each) for top in _list_tops(scope, each)]


def _is_affine(scope: Scope, node: Any) -> bool:
    return all(each is scope.outcome for each in _list_tops(scope, node))


def _list_squared(scope: Scope, risk: Any) -> list[Any]:
    """The affine forms, if the risk is a mean of their squares."""
    squares = _list_tops(scope, risk.args[0])
    for each in squares:
        plain = (
            each.p_used == 2
            if isinstance(each, Power)
            else isinstance(each, cp.quad_over_lin) and not scope.is_uncertain(each.args[1])
        )
        if not (plain and isinstance(risk, expectation) and _is_affine(scope, each.args[0])):
            raise Unsupported
    return [each.args[0] for each in squares]


def _list_forms(scope: Scope, node: Any) -> list[Any]:
    """The innermost affine nodes of one entry through which the outcome acts. If none does, the outcome itself."""
    inner = [form for each in node.args if scope.is_uncertain(each) for form in _list_forms(scope, each)]
    alone = inner and all(each is inner[0] and each.size == 1 for each in inner)
    return [node] if not inner or (not alone and _is_affine(scope, node)) else inner


def find_steepest_gains(scope: Scope, table: Table, most_pieces: int) -> Array:
    """For each row, the largest gain of any of its pieces."""
    ball, symbols = scope.setting.ball, scope.symbols
    assert ball
    if ball.norm == 1 and not ball.full_metric:  # a move is along one axis, so each maximum can pick by itself
        slopes = Array.options(*(_bound_slopes(scope, table, sign) for sign in (1, -1)))
        gains = symbols.times(slopes, scope.read_input("stretch", (scope.size,)).reshape((scope.size, 1)))
        return symbols.reduce(Kind.MAXIMUM, gains.reshape((table.size, 2 * scope.size)))
    pieces, owners = symbols.expand(table, Kind.OUTCOME_MAXIMUM, most_pieces)
    return symbols.reduce(Kind.MAXIMUM, scope.find_gains(scope.read_slopes(pieces)).pick(group_by_owner(owners)))


def _bound_slopes(scope: Scope, table: Table, sign: int) -> Array:
    """The largest slope times the sign, of each row in each coordinate, (rows, K)."""
    symbols, parts = scope.symbols, [scope.read_slopes(table).scale(sign)]
    maxima = table.where(symbols.kinds(table) == Kind.OUTCOME_MAXIMUM)
    for place in np.unique(symbols.facts[1, maxima.variables]):
        definition, own = symbols.definitions[place], maxima.where(symbols.facts[1, maxima.variables] == place)
        count, options = len(definition.lines), _bound_slopes(scope, definition.arguments, sign)
        largest = symbols.reduce(Kind.MAXIMUM, options.reshape((count, definition.width, scope.size)).lines(1))
        weights = own.change(table.size * count, rows=own.rows * count + own.variables - definition.first, variables=0)
        parts.append(symbols.matmul(Array(weights, (table.size, count)), largest.reshape((count, scope.size))))
    return Array.total(parts)
