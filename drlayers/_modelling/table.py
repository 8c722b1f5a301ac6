"""Arrays of polynomials, as sparse tables.

Each entry of a table is a coefficient times at most one coordinate of the outcome, one variable and one *feature*,
which is a number that a call's arguments give. Index zero stands for none of a kind.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._problem.program.sparse import Places


def pair_up(left: Places, right: Places) -> tuple[Places, Places]:
    """Every pair of places, one in each list, whose keys are equal."""
    order = np.argsort(right, kind="stable")
    starts, stops = (np.searchsorted(right[order], left, side) for side in ("left", "right"))
    firsts = np.arange(len(left)).repeat(stops - starts)
    return firsts, order[starts[firsts] + count_up(stops - starts)]


def count_up(counts: Places) -> Places:
    """0, 1, …, count − 1 for each count in turn."""
    return np.arange(counts.sum()) - (counts.cumsum() - counts).repeat(counts)


def group_by_owner(owners: Places) -> Places:
    """For rising owners, a row with each one's places. Short rows repeat theirs."""
    counts = np.bincount(owners)
    return (counts.cumsum() - counts)[:, None] + np.arange(counts.max()) % counts[:, None]


def list_lines(shape: tuple[int, ...], axis: int | tuple[int, ...] | None) -> Places:
    """An array's flat places, as a matrix whose rows run along these axes, or along all."""
    axes = range(len(shape)) if axis is None or not shape else np.atleast_1d(axis).tolist()
    moved = np.moveaxis(np.arange(math.prod(shape)).reshape(shape), axes, range(-len(axes), 0))
    return moved.reshape(-1, math.prod(shape[each] for each in axes))


@dataclass(frozen=True, eq=False)
class Table:
    """A list of `size` polynomials, its *rows*."""

    size: int
    rows: Places
    outcomes: Places
    variables: Places
    features: Places
    coefficients: NDArray[np.float64]

    @staticmethod
    def of(
        size: int, rows: Any, outcomes: Any = 0, variables: Any = 0, features: Any = 0, coefficients: Any = 1.0
    ) -> "Table":
        """With like entries added up, and zeros left out."""
        *given, numbers = np.broadcast_arrays(rows, outcomes, variables, features, coefficients)
        keys = np.stack(given).astype(np.int64)
        keys, numbers = keys[:, order := np.lexsort(keys[::-1])], numbers[order].astype(np.float64)
        if len(order):
            starts = np.flatnonzero(np.diff(keys, prepend=-1).any(0))
            keys, numbers = keys[:, starts], np.add.reduceat(numbers, starts)
        kept = keys[:, numbers != 0]
        return Table(size, kept[0], kept[1], kept[2], kept[3], numbers[numbers != 0])

    @staticmethod
    def zeros(size: int) -> "Table":
        return Table.of(size, np.arange(0))

    @staticmethod
    def total(tables: Sequence["Table"]) -> "Table":
        return Table.of(tables[0].size, *map(np.concatenate, zip(*(each.columns for each in tables), strict=True)))

    @staticmethod
    def stack(tables: Sequence["Table"]) -> "Table":
        ends = np.cumsum([0, *(each.size for each in tables)])
        moved = (replace(each, rows=each.rows + start) for each, start in zip(tables, ends, strict=False))
        return Table.total([Table.zeros(int(ends[-1])), *moved])

    @property
    def columns(self) -> tuple[Any, ...]:
        return self.rows, self.outcomes, self.variables, self.features, self.coefficients

    def change(self, size: int | None = None, **columns: Any) -> "Table":
        return Table.of(self.size if size is None else size, *replace(self, **columns).columns)

    def where(self, entries: Any) -> "Table":
        return Table(self.size, *(each[entries] for each in self.columns))

    def take(self, rows: Places) -> "Table":
        """These rows, with zero for any that is −1."""
        places, entries = pair_up(rows, self.rows)
        return Table(len(rows), places, *(each[entries] for each in self.columns[1:]))

    def scale(self, factors: Any) -> "Table":
        """By a number, or one for each row."""
        return self.change(coefficients=self.coefficients * np.broadcast_to(factors, self.size)[self.rows])

    def count(self, entries: Any) -> Places:
        """How many of these entries each row has."""
        return np.bincount(self.rows[entries], minlength=self.size)

    def find_unknown(self) -> NDArray[np.bool_]:
        """The rows that depend on more than the call's arguments."""
        return self.count((self.variables > 0) | (self.outcomes > 0)) > 0

    def equals(self, other: "Table") -> bool:
        return all(map(np.array_equal, self.columns, other.columns))

    def __add__(self, other: "Table") -> "Table":
        return Table.total([self, other])

    def __neg__(self) -> "Table":
        return replace(self, coefficients=-self.coefficients)


@dataclass(frozen=True, eq=False)
class Array:
    """A table with a shape, in C order. It has one copy of that shape, or one for each sample in turn."""

    table: Table
    shape: tuple[int, ...]

    @staticmethod
    def constant(value: Any) -> "Array":
        if sparse.issparse(value):
            entries = sparse.coo_array(value)
            places, numbers = np.ravel_multi_index(entries.coords, value.shape), entries.data
        else:
            value = np.asarray(value, dtype=np.float64)
            numbers = value.ravel()[places := np.flatnonzero(value)]
        return Array(Table.of(math.prod(value.shape), places, coefficients=numbers), value.shape)

    @staticmethod
    def total(arrays: Sequence["Array"]) -> "Array":
        aligned = align(*arrays)
        return Array(Table.total([each.table for each in aligned]), aligned[0].shape)

    @staticmethod
    def join(arrays: Sequence["Array"]) -> "Array":
        """Along the last axis. The other axes broadcast."""
        starts, parts = np.cumsum([0, *(each.shape[-1] for each in arrays)]).tolist(), []
        for each, start in zip(align(*arrays, axes=1), starts, strict=False):
            (lines, places), size = divmod(each.table.rows, each.shape[-1]), each.table.size // each.shape[-1]
            parts.append(replace(each.table, size=size * starts[-1], rows=lines * starts[-1] + start + places))
        return Array(Table.total(parts), (*each.shape[:-1], starts[-1]))

    @staticmethod
    def options(*arrays: "Array") -> "Array":
        """Along a new last axis."""
        return Array.join([each.reshape((*each.shape, 1)) for each in arrays])

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def copies(self) -> int:
        return self.table.size // self.size

    @property
    def places(self) -> Places:
        return np.arange(self.size).reshape(self.shape)

    def reshape(self, shape: Sequence[int]) -> "Array":
        return Array(self.table, tuple(shape))

    def pick(self, places: Any) -> "Array":
        """The entries at these flat places, with zero for any that is −1."""
        flat = np.ravel(places)
        rows = np.where(flat >= 0, self.size * np.arange(self.copies)[:, None] + flat, -1)
        return Array(self.table.take(rows.ravel()), np.shape(places))

    def lines(self, axis: int | tuple[int, ...] | None) -> "Array":
        return self.pick(list_lines(self.shape, axis))

    def sum_last(self) -> "Array":
        table, width = self.table, self.shape[-1]
        return Array(table.change(table.size // width, rows=table.rows // width), self.shape[:-1])

    def pool(self) -> "Array":
        """With its copies along a new last axis."""
        whole = Array(self.table, (self.copies, *self.shape))
        return whole.pick(np.moveaxis(whole.places, 0, -1))

    def scale(self, factors: Any) -> "Array":
        return Array(self.table.scale(np.tile(np.broadcast_to(factors, self.shape).ravel(), self.copies)), self.shape)

    def is_known(self) -> bool:
        return not self.table.find_unknown().any()

    def __add__(self, other: "Array") -> "Array":
        return Array.total([self, other])

    def __neg__(self) -> "Array":
        return Array(-self.table, self.shape)

    def __sub__(self, other: "Array") -> "Array":
        return self + -other


def align(*arrays: Array, axes: int = 0) -> list[Array]:
    """With as many copies each, and with all but so many last axes broadcast."""
    shape = np.broadcast_shapes(*(each.shape[: len(each.shape) - axes] for each in arrays))
    copies, aligned = max(each.copies for each in arrays), []
    for each in arrays:
        if each.shape != (wanted := (*shape, *each.shape[len(each.shape) - axes :])):
            each = each.pick(np.broadcast_to(each.places, wanted))
        if each.copies < copies:
            each = Array(each.table.take(np.tile(np.arange(each.size), copies)), wanted)
        aligned.append(each)
    return aligned
