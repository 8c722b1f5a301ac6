"""Numbering a draft's variables, and laying all its numbers out in one vector."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
from scipy import sparse

from .._errors import InputError
from .._problem.evidence import Evidence, Role
from .._problem.helpers import Cones, Gauges, Slot
from .._problem.lowered import Constraint, Lowered, Owners, Pieces
from .._problem.program import Cone
from .._problem.program.sparse import Pattern, Places
from .cones import as_comparison
from .features import Recipe
from .hedging import Loss
from .language import Recourse, quote
from .lowering import Draft, add_cost, count_entries
from .presolve import Quadratic, define_helpers, find_anchors, find_bounds, merge_rows
from .scope import Scope, Statement
from .symbols import CONVEX_KINDS, Kind, Rows, Symbols
from .table import Table


class Layout:
    def __init__(self, symbols: Symbols, used: np.ndarray) -> None:
        kinds, self.symbols, self.tables, self.length = symbols.facts[0], symbols, list[Table](), 0
        decision = np.flatnonzero(kinds == Kind.DECISION)
        self.helpers = np.flatnonzero(used & (kinds > Kind.DECISION) & (kinds != Kind.THRESHOLD))
        self.own, self.width = len(decision), 1 + len(decision) + len(self.helpers)
        self.lines: list[Table] = []  # of each definition, once the gauges are added
        self.columns = np.zeros(len(kinds), dtype=np.int64)
        self.columns[np.append(decision, self.helpers)] = np.arange(1, self.width)

    def place(self, variables: Places) -> Places:
        """For each entry of the decision, its place among these variables, or −1."""
        places = np.full(self.width - 1, -1)
        places[self.columns[variables] - 1] = np.arange(len(variables))
        return places

    def add(self, table: Table, shape: tuple[int, ...], places: Places | None = None) -> Slot:
        """An array with each entry of the table at its place. By default it is dense, and each row is a number."""
        if places is None:
            pattern, slots = np.arange(table.size), table.rows
        else:
            pattern, slots = np.unique(places, return_inverse=True)
        self.tables.append(table.change(len(pattern), rows=slots, outcomes=0, variables=0))
        self.length += len(pattern)
        return Slot(self.length - len(pattern), Pattern(shape, pattern))

    def add_map(self, table: Table, *shape: int) -> Slot:
        _require_finite(table)
        return self.add(table, (*shape, self.width), table.rows * self.width + self.columns[table.variables])

    def add_loss(self, loss: Loss, size: int) -> Pieces:
        pieces, columns, depth = loss.pieces, self.columns.copy(), 2 if loss.terms else 1 + size
        thresholds = np.unique(pieces.variables[self.symbols.kinds(pieces) == Kind.THRESHOLD])
        columns[thresholds], width = self.width + np.arange(len(thresholds)), self.width + len(thresholds)
        _require_finite(pieces)
        _require_finite(loss.constant.where(loss.constant.coefficients != -math.inf))  # a limit may be lifted
        places = (pieces.rows * depth + pieces.outcomes) * width + columns[pieces.variables]
        multiples = None if loss.terms else _find_multiples(pieces, self.symbols)
        return Pieces(
            self.add(pieces, (pieces.size, depth, width), places),
            self.add(loss.constant, (1,)),
            self.add(multiples, (pieces.size,)) if multiples else None,
            len(thresholds),
            not pieces.outcomes.any() and pieces.size == 1 and not loss.by_sample,
            self.add_map(loss.by_sample, loss.by_sample.size) if loss.by_sample else None,
        )

    def add_gauges(self) -> Gauges | None:
        if not len(self.helpers):
            return None
        symbols, tables, parts, lines = self.symbols, [], [], 0
        depths = np.zeros(len(self.columns), dtype=np.int64)
        for own in symbols.split_by_definition(self.helpers):
            definition = symbols.define(own[0])
            kept, firsts, places = np.unique(definition.lines[own - definition.first], True, True)
            tables.append(definition.take(own[firsts]))
            depths[own] = 1 + depths[tables[-1].variables].max(initial=0)
            each_row, ones = lines + np.arange(len(kept)).repeat(definition.width), np.ones(len(own))
            of_rows = each_row, np.full(len(each_row), float(definition.kind is not Kind.MAXIMUM))
            parts.append((*of_rows, lines + places, definition.degree * ones, (definition.kind is Kind.HELPER) * ones))
            lines += len(kept)
        self.lines = [each.where(np.isfinite(each.coefficients)) for each in tables]
        table = Table.stack(self.lines)
        arrays: Any = map(np.concatenate, zip(*parts, strict=True))
        return Gauges(self.add_map(table, table.size), int(depths.max()), *arrays)

    def add_evidence(self, parts: list[tuple[Table, Role, Any]]) -> Evidence:
        """Each part has some rows, their role, and the number of each row's block within that part."""
        parts = [*((each, Role.KINK, 0) for each in self.lines), *parts]
        table, entries = Table.stack([rows for rows, _, _ in parts]), self.width - 1
        blocks = np.concatenate(
            [np.broadcast_to(own, rows.size) * len(parts) + place for place, (rows, _, own) in enumerate(parts)]
        )
        own = table.where(table.variables > 0)
        constants = self.add(table.where(table.variables == 0), (table.size,))
        coefficients = self.add(own, (table.size, entries), own.rows * entries + self.columns[own.variables] - 1)
        rows, columns = coefficients.pattern.coordinates
        pairs, places = np.unique(blocks[rows] * entries + columns, return_inverse=True)
        roles = np.concatenate([np.full(rows.size, role) for rows, role, _ in parts])
        sources = self.symbols.facts[1, self.symbols.facts[0] == Kind.DECISION]
        return Evidence(
            constants, coefficients, roles, places, pairs % entries, np.unique(sources, return_inverse=True)[1]
        )


def _require_finite(table: Table) -> None:
    if not np.isfinite(table.coefficients).all():
        raise InputError(
            "The problem has a constant that is NaN, or that is infinite and not the limit of an inequality."
        )


def _find_multiples(pieces: Table, symbols: Symbols) -> Table | None:
    """If the slopes are multiples of one vector, their entries at a place where that vector is never zero."""
    slopes = pieces.where(pieces.outcomes > 0)
    places = np.unique(slopes.outcomes * symbols.facts.shape[1] + slopes.variables, return_inverse=True)[1]
    if not len(places):
        return None
    matrix = sparse.csr_array((slopes.coefficients * symbols.features.draw()[slopes.features], (slopes.rows, places)))
    varying = sparse.csr_array(((slopes.features > 0) * 1.0, (slopes.rows, places)))
    if not len(fixed := np.flatnonzero(varying[slopes.rows, places] == 0)):
        return None
    row, place = slopes.rows[fixed[0]], places[fixed[0]]
    errors = abs(matrix - matrix[:, [place]] @ matrix[[row]] / matrix[row, place]) - 1e-12 * abs(matrix)
    return slopes.where(places == place).change(outcomes=0, variables=0) if errors.max() <= 0 else None


def lay_out(scope: Scope, statement: Statement, draft: Draft) -> tuple[Lowered, Recipe]:
    symbols = scope.symbols
    if not (symbols.facts[0] == Kind.DECISION).any():
        symbols.declare_free(Kind.DECISION, 1)  # a program needs a variable
    equal, unequal = (merge_rows(symbols, draft.rules, cone) for cone in (Cone.ZERO, Cone.NONNEGATIVE))
    cones = [each for each in draft.rules if each.cone not in (Cone.ZERO, Cone.NONNEGATIVE)]
    losses = [draft.objective, *(loss for loss, _ in draft.limits)]
    roots = [equal.table, unequal.table, *(each.table for each in cones), *(each.pieces for each in losses)]
    quadratic = Quadratic.of(symbols, draft.squares, roots)
    losses[0] = add_cost(losses[0], quadratic.linear, scope.size)
    used, definitions = define_helpers(symbols, [quadratic.rows, *roots])
    layout, named, owners = Layout(symbols, used), dict[str, Slot](), dict[str, Owners]()
    entries = layout.width - 1

    limited = np.unique(unequal.table.variables[np.isin(symbols.kinds(unequal.table), CONVEX_KINDS)])
    if len((anchors := find_anchors(symbols, limited))[0]):  # a decision near them is likely to be feasible
        named["previous"] = layout.add(anchors[1].take(layout.place(anchors[0])), (entries,))
    starts = np.cumsum(list(map(count_entries, statement.constraints)))
    evidence: list[tuple[Table, Role, Any]] = [(each, Role.KINK, 0) for each in quadratic.atoms]
    evidence += [
        (each.table.change(each.table.size // each.size, rows=each.table.rows // each.size), Role.CONE, 0)
        for each in cones
    ]
    for rows, role in ((equal, Role.EQUALITY), (unequal, Role.INEQUALITY)):
        assert rows.owners is not None
        evidence.append((rows.table, role, np.searchsorted(starts, rows.owners, "right") + (rows.owners >= 0)))
    unequal, bounds = find_bounds(unequal)
    for name, (variables, ends, own, factors) in bounds.items():
        places = layout.place(variables)
        absent = Table.of(entries, np.flatnonzero(places < 0), coefficients=-math.inf if name == "lower" else math.inf)
        named[name] = layout.add(ends.take(places) + absent, (entries,))
        owners[name] = Owners(np.append(own, -1)[places], np.append(factors, 0.0)[places])
    for name, rows in (("eq", equal), ("ub", unequal)):
        if rows.table.size:
            assert rows.owners is not None
            named[f"_{name}"] = layout.add_map(rows.table, rows.table.size)
            owners[f"A_{name}"] = Owners(rows.owners, np.ones(rows.table.size))
    if draft.limits:
        owners["risk"] = Owners(np.array([owner for _, owner in draft.limits]), np.ones(len(draft.limits)))
    if quadratic.rows.size:
        matrix = quadratic.write(symbols, layout.columns, entries)
        named["quadratic"] = layout.add(matrix, (entries,) * (1 + (not quadratic.is_diagonal())))

    alike: dict[tuple[str, Cone, int, bool], list[Rows]] = defaultdict(list)
    for name, each in [*(("cones", each) for each in cones), *(("_definitions", each) for each in definitions)]:
        alike[name, each.cone, each.size, each.rotated].append(each)
    groups = []
    for (name, cone, size, rotated), own_rules in alike.items():
        if (table := Table.stack([each.table for each in own_rules])).size:
            shape = (table.size,) if cone in (Cone.ZERO, Cone.NONNEGATIVE) else (table.size // size, size)
            powers = tuple(power for each in own_rules for power in each.powers)
            groups.append(Cones(name, cone, layout.add_map(table, *shape), powers, rotated))

    returned = sorted(statement.variables, key=lambda each: isinstance(each, Recourse))
    outputs = Table.stack([] if scope.setting.given else [scope.leaves[id(each)].table for each in returned])
    comparisons = list(map(as_comparison, statement.constraints))
    lowered = Lowered(
        layout.own,
        entries,
        tuple(layout.add_loss(each, scope.size) for each in losses),
        named,
        tuple(groups),
        layout.add_gauges(),
        layout.add_evidence(evidence),
        np.bincount(outputs.rows, layout.columns[outputs.variables], outputs.size).astype(np.int64),
        statement.sign,
        owners,
        tuple(
            Constraint(quote(rule), count_entries(rule), comparison[0].shape if comparison else None)
            for rule, comparison in zip(statement.constraints, comparisons, strict=True)
        ),
        "stretch" in scope.inputs,
        layout.add(lifted.table, (lifted.copies, lifted.size)) if (lifted := draft.objective.samples) else None,
    )
    return lowered, Recipe(symbols.features, Table.stack(layout.tables))
