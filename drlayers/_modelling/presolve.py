"""Leaving the solver little: bounds as bounds, squares as a quadratic cost, and only the helpers that are used."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._problem.program import Cone
from .._problem.program.sparse import Places
from .symbols import CONVEX_KINDS, Kind, Rows, Symbols
from .table import Array, Table

# With more variables than this, a quadratic cost is diagonal, in variables for the terms that it squares.
MOST_DENSE_VARIABLES = 300


def merge_rows(symbols: Symbols, rules: list[Rows], cone: Cone) -> Rows:
    """All the equalities or inequalities. A maximum that is alone in its row gives way to a row for each option."""
    rules = [each for each in rules if each.cone is cone]
    table = Table.stack([each.table for each in rules])
    owners = np.concatenate(
        [np.arange(0), *(np.full(each.table.size, -1) if each.owners is None else each.owners for each in rules)]
    )
    while True:
        maxima = symbols.kinds(table) == Kind.MAXIMUM
        alone = maxima & (table.count(maxima)[table.rows] == 1) & (np.bincount(table.variables)[table.variables] == 1)
        if not alone.any():
            break
        table, sources = symbols.open(table, alone)
        owners = owners[sources]
    endless = (table.variables == 0) & (table.coefficients == math.inf) & (cone is Cone.NONNEGATIVE)
    kept = np.flatnonzero((table.count(slice(None)) > 0) & (table.count(endless) == 0))
    return Rows(cone, table.take(kept), owners=owners[kept])


class Ends(NamedTuple):
    variables: Places
    ends: Table
    owners: Places
    factors: np.ndarray  # from a bound's multiplier to its row's


def _solve_rows(table: Table, entries: Table) -> Table:
    """Where each of these entries' variables makes its row zero. It must be that row's only one."""
    return table.where(table.variables == 0).take(entries.rows).scale(-1 / entries.coefficients)


def find_bounds(rows: Rows) -> tuple[Rows, dict[str, Ends]]:
    """The other inequalities, and each variable's first lower and upper bound."""
    table, owners, bounds = rows.table, rows.owners, {}
    assert owners is not None
    single = (table.variables > 0) & (table.features == 0) & (table.count(table.variables > 0)[table.rows] == 1)
    single &= table.count(~np.isfinite(table.coefficients))[table.rows] == 0
    left = np.ones(table.size, dtype=bool)
    for name, sign in (("lower", 1), ("upper", -1)):
        own = table.where(single & (sign * table.coefficients > 0))
        if len((own := own.where(np.unique(own.variables, return_index=True)[1])).rows):
            ends = _solve_rows(table, own)
            bounds[name], left[own.rows] = Ends(own.variables, ends, owners[own.rows], sign / own.coefficients), False
    return Rows(rows.cone, table.take(np.flatnonzero(left)), owners=owners[left]), bounds


def find_anchors(symbols: Symbols, helpers: Places) -> tuple[Places, Table]:
    """The variables x that these helpers measure from a point, as |x − held| does, and that point."""
    tables = [symbols.define(own[0]).take(own) for own in symbols.split_by_definition(helpers)]
    table = Table.stack(tables)
    anchored = (table.count(table.variables > 0) == 1) & (table.count(table.variables == 0) > 0)
    own = table.where(anchored[table.rows] & (symbols.kinds(table) == Kind.DECISION) & (table.features == 0))
    own = own.where(np.unique(own.variables, return_index=True)[1])
    return own.variables, _solve_rows(table, own)


class Quadratic(NamedTuple):
    """Σ weight·row², for rows without constants, plus a linear row."""

    rows: Table
    weights: Table
    linear: Table
    atoms: list[Table]  # each atom's rows, with their constants

    @staticmethod
    def of(symbols: Symbols, squares: Table, roots: list[Table]) -> "Quadratic":
        """`roots` are the problem's other tables."""
        tables, factors = [], []
        for place in np.unique(symbols.facts[1, squares.variables]):
            definition, own = symbols.definitions[place], squares.where(symbols.facts[1, squares.variables] == place)
            variables, places = np.unique(own.variables, return_inverse=True)
            tables.append(definition.take(variables))
            weights = own.change(len(variables), rows=places, variables=0)
            factors.append(weights.take(np.arange(len(variables)).repeat(definition.width)))
        found = Quadratic(table := Table.stack(tables), Table.stack(factors), Table.zeros(1), tables)
        if not table.size:
            return found
        if not found.is_diagonal() and define_helpers(symbols, [table, *roots])[0].sum() > MOST_DENSE_VARIABLES:
            own = symbols.declare_like(Array(table, (table.size, 1))).table
            symbols.definitions[-1].rules.append(Rows(Cone.ZERO, own + -table))
            return found._replace(rows=own)
        constants, rows = (
            Array(table.where(each), (table.size,)) for each in (table.variables == 0, table.variables > 0)
        )
        weighted = symbols.times(Array(found.weights, (table.size,)), constants)
        return Quadratic(
            rows.table, found.weights, symbols.times(weighted, constants + rows.scale(2)).sum_last().table, tables
        )

    def is_diagonal(self) -> bool:
        own = self.rows.where(self.rows.variables > 0)
        return not (np.diff(own.variables) != 0)[np.diff(own.rows) == 0].any()

    def write(self, symbols: Symbols, columns: Places, entries: int) -> Table:
        """The matrix in the decision's entries, or its diagonal."""
        table, count = self.rows, self.rows.size
        if self.is_diagonal():
            places, slopes = np.zeros(count, dtype=np.int64), Array(table.change(variables=0), (count,))
            places[table.rows] = columns[table.variables] - 1
            squares = symbols.times(symbols.times(slopes, slopes), Array(self.weights, (count,))).table
            return squares.change(entries, rows=places[squares.rows])
        seen, places = np.unique(columns[table.variables] - 1, return_inverse=True)

        def multiply(matrix: Tensor, weights: Tensor) -> Tensor:
            matrix = matrix.unflatten(1, (count, -1))
            return matrix.mT @ (matrix * weights[..., None])

        matrix = table.change(count * len(seen), rows=table.rows * len(seen) + places, variables=0)
        product = symbols.features.compute(multiply, len(seen) ** 2, matrix, self.weights)
        return product.change(entries**2, rows=(entries * seen[:, None] + seen).ravel()[product.rows])


def define_helpers(symbols: Symbols, roots: list[Table]) -> tuple[np.ndarray, list[Rows]]:
    """Which variables the roots need, and the rows that define the helpers among those."""
    used, rules, written = np.zeros(symbols.facts.shape[1], dtype=bool), list[Rows](), set[int]()
    while roots:
        found = np.unique(np.concatenate([each.variables for each in roots]))
        found, roots = found[~used[found] & (found > 0)], []
        used[found] = True
        for own in symbols.split_by_definition(found):
            definition, start = symbols.define(own[0]), len(rules)
            if definition.kind is Kind.HELPER:
                roots.append(definition.arguments)
                rules += definition.rules * (id(definition.rules) not in written)
                written.add(id(definition.rules))
            elif definition.kind in CONVEX_KINDS:
                head = Array(Table.of(len(own), np.arange(len(own)), variables=own), (len(own), 1))
                rules.append(_bound(definition.kind, head, Array(definition.take(own), (len(own), definition.width))))
            roots += [each.table for each in rules[start:]]
    return used, rules


def _bound(kind: Kind, head: Array, lines: Array) -> Rows:
    if kind is Kind.MAXIMUM:
        table = (head - lines).table
        return Rows(Cone.NONNEGATIVE, table.take(np.flatnonzero(table.count(table.coefficients == math.inf) == 0)))
    cones = Array.join([head, *[Array.constant([1.0])] * (kind is Kind.SQUARES), lines])
    return Rows(Cone.SECOND_ORDER, cones.table, cones.shape[1], rotated=kind is Kind.SQUARES)
