"""A bound on the second moment: one semidefinite block for each sample and piece."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from torch import Tensor

from ...._problem.program import MomentBound, Plan, Program
from .base import Adversary, Array, Points, repeat_as_rows


class Ellipsoid(NamedTuple):
    factor: Any
    limit: Any

    @classmethod
    def of(cls, region: MomentBound, samples: Tensor) -> "Ellipsoid":
        return cls(region.factor, region.bound)

    def add_dual(self) -> tuple[Any, Any]:
        matrix = cp.Variable(self.limit.shape, symmetric=True)
        return matrix, cp.sum(cp.multiply(self.limit, matrix))

    def bound(self, adversary: Adversary, headroom: Any, slope: Any) -> list[Any]:
        count, size = shape = adversary.samples.shape
        paid, half, corner = cp.Variable(shape), cp.Variable(shape), cp.Variable(count)
        spent = cp.sum(cp.multiply(adversary.samples, paid), axis=1) + adversary.fee(paid)
        adversary.constraints.extend(
            [2 * half == (paid - repeat_as_rows(slope, count)) @ self.factor, corner == headroom - spent]
        )
        # Pick each block's entries out of one long vector: a single constraint compiles far faster than N of them.
        entries = cp.hstack([cp.vec(adversary.region_dual, order="C"), cp.vec(half, order="C"), corner])
        places = np.empty((count, size + 1, size + 1), dtype=int)
        inner, edges, corners = np.split(np.arange(entries.size), [size**2, size**2 + half.size])
        places[:, :-1, :-1], places[:, -1, -1] = inner.reshape(size, size), corners
        places[:, -1, :-1] = places[:, :-1, -1] = edges.reshape(shape)
        adversary.constraints.append(cp.reshape(entries[places.ravel()], places.shape, order="C") >> 0)
        return []

    def plan(self, program: Program, multipliers: list[list[Tensor]]) -> Plan:
        raise NotImplementedError("The torch back end finds this region's plan.")

    @staticmethod
    def points(region: MomentBound, weights: Array) -> Points:
        whitened = cp.Variable((len(weights), region.factor.shape[1]))
        bounded = cp.sigma_max(cp.multiply(np.sqrt(weights)[:, None], whitened)) <= 1
        return Points(whitened @ region.factor[0].numpy().T, [bounded])
