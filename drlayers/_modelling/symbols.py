"""The variables of a problem that is being lowered, and the algebra that creates them.

A convex atom becomes a variable with a *definition*. Most are never seen by a solver: a maximum in the outcome is
expanded into pieces, and a square in the objective joins the quadratic cost. The rest become helper variables.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._errors import TooLargeError
from .._problem.program import Cone
from .._problem.program.sparse import Places
from .._problem.units import take_root
from .features import Check, Features
from .language import Unsupported
from .table import Array, Table, align, count_up, pair_up


class Kind(IntEnum):
    NONE = 0
    DECISION = 1
    HELPER = 2  # its definition lists its own constraints
    THRESHOLD = 3  # a CVaR's, of which each adversary gets its own copy
    MAXIMUM = 4
    NORM = 5
    SQUARES = 6
    OUTCOME_MAXIMUM = 7
    RISK_MAXIMUM = 8


CONVEX_KINDS = Kind.MAXIMUM, Kind.NORM, Kind.SQUARES  # helpers that only bound their atom from above


class Rows(NamedTuple):
    """Polynomials that must lie in cones of one kind and size."""

    cone: Cone
    table: Table
    size: int = 1
    powers: tuple[float, ...] = ()
    rotated: bool = False  # (p, q, z) with p·q ≥ ‖z‖²
    owners: Places | None = None  # for each row, the entry of the user's constraints that it serves, or −1


@dataclass
class Definition:
    kind: Kind
    first: int
    lines: Places  # for each variable, the line of `arguments` that it stands for or takes its size from
    arguments: Table
    width: int  # the rows in a line
    degree: float = 1  # its size is its line's to this power
    rules: list[Rows] = field(default_factory=list)

    def take(self, variables: Places) -> Table:
        """The lines of these variables."""
        return self.arguments.take(
            (self.width * self.lines[variables - self.first, None] + np.arange(self.width)).ravel()
        )


class NotAffine(Unsupported):
    """A product of two unknowns."""


class TooManyPieces(Unsupported, TooLargeError):
    """A sum of maxima has a piece for each choice of their options."""


_FOLDS: dict[Kind, Callable[[Tensor], Tensor]] = {
    Kind.NORM: lambda lines: take_root(lines.square().sum(2)),
    Kind.SQUARES: lambda lines: lines.square().sum(2),
}


class Symbols:
    def __init__(self) -> None:
        self.features, self.definitions = Features(), list[Definition]()
        # For each variable: its kind, its definition, and the lowest and highest coordinate that it depends on.
        self.facts = np.array([[Kind.NONE], [-1], [np.iinfo(np.int64).max], [0]])

    def kinds(self, table: Table) -> Places:
        return self.facts[0, table.variables]

    def define(self, variable: int) -> Definition:
        return self.definitions[self.facts[1, variable]]

    def split_by_definition(self, variables: Places) -> list[Places]:
        """For variables in rising order."""
        return np.split(variables, 1 + np.flatnonzero(np.diff(self.facts[1, variables]))) if len(variables) else []

    def declare(self, kind: Kind, lines: Places, arguments: Table, width: int, degree: float = 1) -> Table:
        """New variables, one for each of the `lines`."""
        first, facts = self.facts.shape[1], self.facts[:, :1].repeat(len(lines), 1)
        facts[:2] = [[kind], [len(self.definitions)]]
        if kind is Kind.OUTCOME_MAXIMUM:
            lowest, highest = self.find_coordinates(arguments)
            np.minimum.at(facts[2], arguments.rows // width, lowest)
            np.maximum.at(facts[3], arguments.rows // width, highest)
        self.definitions.append(Definition(kind, first, lines, arguments, width, degree))
        self.facts = np.hstack([self.facts, facts])
        return Table.of(len(lines), np.arange(len(lines)), variables=first + np.arange(len(lines)))

    def declare_free(self, kind: Kind, count: int) -> Table:
        return self.declare(kind, np.zeros(count, dtype=np.int64), Table.zeros(1), 1)

    def declare_like(self, lines: Array, degree: float = 1) -> Array:
        """A helper for each line along the last axis, of about that line's size."""
        places = np.arange(lines.table.size // lines.shape[-1])
        return Array(self.declare(Kind.HELPER, places, lines.table, lines.shape[-1], degree), lines.shape[:-1])

    def find_coordinates(self, table: Table) -> tuple[Places, Places]:
        """The lowest and the highest that each entry depends on. The highest is zero where there is none."""
        lowest, highest = (
            np.where(table.outcomes > 0, table.outcomes, each[table.variables]) for each in self.facts[2:]
        )
        return lowest, highest

    def reduce(self, kind: Kind, lines: Array) -> Array:
        """The maximum, the norm or the sum of squares along the last axis. A line that is known needs no variable."""
        width = lines.shape[-1]
        unknown = lines.table.find_unknown().reshape(-1, width).sum(1) > 0
        filled = lines.table.count(slice(None)).reshape(-1, width).sum(1) > 0
        parts, fold = [Table.zeros(len(unknown))], _FOLDS.get(kind, lambda each: each.amax(2))
        for known, places in enumerate((np.flatnonzero(unknown), np.flatnonzero(filled & ~unknown))):
            if len(places):
                own = lines.table.take((width * places[:, None] + np.arange(width)).ravel())
                if known:
                    own = self.features.compute(lambda each: fold(each.unflatten(1, (-1, width))), len(places), own)
                else:
                    own = self.declare(kind, np.arange(len(places)), own, width, 2 if kind is Kind.SQUARES else 1)
                parts.append(own.change(len(unknown), rows=places[own.rows]))
        return Array(Table.total(parts), lines.shape[:-1])

    def compute(self, function: Callable[[Tensor], Tensor], known: Array, check: Check | None = None) -> Array:
        """A function of each entry."""
        return Array(self.features.compute(function, known.table.size, known.table, check=check), known.shape)

    def _multiply(self, left: Table, right: Table, pairs: tuple[Places, Places], rows: Places, size: int) -> Table:
        left, right = left.where(pairs[0]), right.where(pairs[1])
        if (left.outcomes * right.outcomes).any() or (left.variables * right.variables).any():
            raise NotAffine
        sums = left.outcomes + right.outcomes, left.variables + right.variables
        return Table.of(
            size,
            rows,
            *sums,
            self.features.multiply(left.features, right.features),
            left.coefficients * right.coefficients,
        )

    def times(self, left: Array, right: Array) -> Array:
        left, right = align(left, right)
        pairs = pair_up(left.table.rows, right.table.rows)
        return Array(
            self._multiply(left.table, right.table, pairs, left.table.rows[pairs[0]], left.table.size), left.shape
        )

    def matmul(self, left: Array, right: Array) -> Array:
        """Of matrices, with any axes before them."""
        left, right = align(left, right, axes=2)
        (height, inner), width, first, second = left.shape[-2:], right.shape[-1], left.table, right.table
        pairs = pair_up(first.rows // (height * inner) * inner + first.rows % inner, second.rows // width)
        rows = first.rows[pairs[0]] // inner * width + second.rows[pairs[1]] % width
        return Array(self._multiply(first, second, pairs, rows, first.size // inner * width), (*left.shape[:-1], width))

    def open(self, table: Table, entries: np.ndarray, only_first: bool = False) -> tuple[Table, Places]:
        """Put its options in place of each row's latest maximum among these entries. Also gives each row's source.

        Only the latest definition's maxima are opened, as they may hold earlier ones.
        """
        definition, chosen = self.define(table.variables[entries].max()), np.zeros(table.size, dtype=np.int64)
        entries = entries & (table.variables >= definition.first)
        np.maximum.at(chosen, table.rows[entries], table.variables[entries])
        counts = np.where(chosen > 0, 1 if only_first else definition.width, 1)
        table, chosen = table.take(sources := np.arange(table.size).repeat(counts)), chosen.repeat(counts)
        entries = (table.variables == chosen[table.rows]) & (table.variables > 0)
        weights = table.where(entries).change(variables=0)
        pairs = pair_up(
            ((chosen - definition.first) * definition.width + count_up(counts))[weights.rows], definition.arguments.rows
        )
        options = self._multiply(weights, definition.arguments, pairs, weights.rows[pairs[0]], table.size)
        return table.where(~entries) + options, sources

    def expand(self, table: Table, kind: Kind, most: float = np.inf, only_first: bool = False) -> tuple[Table, Places]:
        """Rows without maxima of this kind, and each one's source, which is the largest of its own rows."""
        owners = np.arange(table.size)
        while (entries := self.kinds(table) == kind).any():
            table, sources = self.open(table, entries, only_first)
            if np.bincount(owners := owners[sources]).max() > most:
                raise TooManyPieces
        return table, owners
