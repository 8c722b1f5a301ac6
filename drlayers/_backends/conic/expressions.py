"""A program's maps and cones as cvxpy expressions, with a parameter for each stored number."""

import math
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse
from torch import Tensor

from ..._problem.program import Cone, Map
from ..._problem.program.sparse import Pattern

# cvxpy compiles an elementwise product in time quadratic in the parameter's size, so large ones come in parts.
PART = 800
# A cone puts a dense block into the derivative's matrix. So a larger one than this is split into such small ones.
LARGEST_CONE, SMALL_CONE = 128, 4


class Parts(NamedTuple):
    """A long vector."""

    parts: tuple[Any, ...]

    @staticmethod
    def of(values: Tensor) -> "Parts":
        return Parts(values.flatten(1).split(PART, 1))

    def times(self, vector: Any) -> Any:
        return cp.hstack([cp.multiply(part, vector[PART * at : PART * (at + 1)]) for at, part in enumerate(self.parts)])


class Matrix(NamedTuple):
    """A map with all its functions in one column: dense, or as the values at a pattern's places."""

    values: Any
    pattern: Pattern | None

    @staticmethod
    def of(rows: Map) -> "Matrix":
        if isinstance(flat := rows.flatten(1, -2), Tensor):
            return Matrix(flat, None)
        return Matrix(Parts.of(flat.values).parts if flat.values.shape[1] else (), flat.pattern)

    def at(self, variables: cp.Variable) -> Any:
        if self.pattern is None:
            width = self.values.shape[1]
            return self.values[:, 0] + (self.values[:, 1:] @ variables[: width - 1] if width > 1 else 0)
        (rows, columns), point = self.pattern.coordinates, cp.hstack([np.ones(1), variables])
        if not len(rows):
            return 0 * variables[0] + np.zeros(self.pattern.shape[0])
        starts = range(0, len(rows), PART)
        products = [
            cp.multiply(part, point[columns[at : at + PART]]) for at, part in zip(starts, self.values, strict=True)
        ]
        sums = sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (self.pattern.shape[0], len(rows)))
        return sums @ cp.hstack(products)


def constrain(rows: Any, cone: Cone, count: int, powers: tuple[float, ...] = ()) -> list[Any]:
    """Put a vector of rows into that many cones. The first constraint's first dual variable holds their prices."""
    if cone is Cone.ZERO:
        return [-rows == 0]
    if cone is Cone.NONNEGATIVE:
        return [rows >= 0]
    cones = cp.reshape(rows, (count, rows.size // count), order="C")
    if cone is Cone.SECOND_ORDER:
        return [cp.SOC(cones[:, 0], cones[:, 1:], axis=1)] if cones.shape[1] <= LARGEST_CONE else _split_cones(cones)
    if cone is Cone.SEMIDEFINITE:
        return [_unpack_triangle(cones[place]) >> 0 for place in range(count)]
    triple = cones[:, 0], cones[:, 1], cones[:, 2]
    return [cp.ExpCone(*triple) if cone is Cone.EXPONENTIAL else cp.PowCone3D(*triple, np.array(powers))]


def _split_cones(cones: Any) -> list[Any]:
    """‖x‖ ≤ t as ‖x_c‖² ≤ t·u_c/m for each of m chunks, with u's mean at most t. So u and t are of one size."""
    (count, size), chunks = cones.shape, math.ceil((cones.shape[1] - 1) / SMALL_CONE)
    head, tail, shares = cp.Variable(count), cones[:, 1:], cp.Variable((count, chunks))
    if spare := chunks * SMALL_CONE + 1 - size:
        tail = cp.hstack([tail, np.zeros((count, spare))])
    # The factor goes on the variables, as cvxpy fails on a constant times a slice that leaves out a whole parameter.
    heads, own = (
        each / (2 * math.sqrt(chunks)) for each in (head[np.arange(count).repeat(chunks)], cp.vec(shares, order="C"))
    )
    tails = cp.reshape(tail, (count * chunks, SMALL_CONE), order="C")
    small = cp.SOC(heads + own, cp.hstack([cp.reshape(heads - own, (own.size, 1), order="C"), tails]), axis=1)
    return [head - cones[:, 0] == 0, cp.sum(shares, axis=1) / chunks <= head, small]


def _unpack_triangle(entries: Any) -> Any:
    order = math.isqrt(2 * entries.size)
    places, upper = np.empty((order, order), dtype=int), np.triu_indices(order)
    places[upper] = places.T[upper] = np.arange(entries.size)
    scales, rows = np.where(np.eye(order), 1, 1 / math.sqrt(2)).ravel(), np.arange(order**2)
    return cp.reshape(sparse.csr_array((scales, (rows, places.ravel()))) @ entries, places.shape, order="C")
