"""What the dual needs from a region, and the transport that every region shares."""

import math
from typing import Any, NamedTuple, Protocol, Self

import cvxpy as cp
import numpy as np
from torch import Tensor

from ...._problem.program import DUAL_NORMS, Plan, Program

Array = np.ndarray


def repeat_as_rows(vector: Any, count: int) -> Any:
    return np.ones((count, 1)) @ cp.reshape(vector, (1, vector.size), order="C")


def repeat_as_columns(vector: Any, count: int) -> Any:
    return cp.reshape(vector, (vector.size, 1), order="C") @ np.ones((1, count))


class Adversary(NamedTuple):
    """The part of the dual that a region adds to."""

    samples: cp.Parameter
    radius: cp.Parameter
    order: int
    norm: float
    radius_dual: cp.Variable  # λ
    region_dual: Any  # the region's own, if it has one
    constraints: list[Any]
    moving: cp.Parameter | None = None  # a diagonal matrix, with zeros for the coordinates that may not move

    def fee(self, paid: Any) -> Any:
        """Each row's fee for letting transport pay for the slopes in `paid`."""
        (count, width), paid = paid.shape, paid if self.moving is None else paid @ self.moving
        squared, dual_norm = self.order == 2, DUAL_NORMS[self.norm]
        lengths = paid
        if not squared or (dual_norm != 2 and width > 1):
            limit = cp.Variable(count) if squared else self.radius_dual * np.ones(count)
            if dual_norm == math.inf or width == 1:
                self.constraints.extend(
                    [paid <= repeat_as_columns(limit, width), -paid <= repeat_as_columns(limit, width)]
                )
            elif dual_norm == 1:
                self.constraints.append(cp.sum(cp.abs(paid), axis=1) <= limit)
            else:
                self.constraints.append(cp.SOC(limit, paid, axis=1))
            if not squared:
                return 0
            lengths = repeat_as_columns(limit, 1)
        fee = cp.Variable(count)
        tails = cp.hstack([repeat_as_columns(self.radius_dual - fee, 1), math.sqrt(2) * lengths])
        self.constraints.append(cp.SOC(self.radius_dual + fee, tails, axis=1))
        return self.radius * fee


class Points(NamedTuple):
    """One point for each sample of one problem, as an unknown of the primal."""

    expression: Any
    constraints: list[Any]  # that keep them in the region
    limits: tuple[Any, Any] = (-math.inf, math.inf)  # that a solver's rounding must not pass


class Region(Protocol):
    """A record of a region's numbers: tensors when it is made, and cvxpy parameters in their place in the dual."""

    @classmethod
    def of(cls, region: Any, samples: Tensor) -> Self: ...

    def add_dual(self) -> tuple[Any, Any]:
        """A variable for the region's own dual variable, or None, and what that costs."""

    def bound(self, adversary: Adversary, headroom: Any, slope: Any) -> list[Any]:
        """Make each sample's headroom cover the most that can be made of slope·ξ, less what the move costs.

        Returns the constraints whose multipliers `plan` needs.
        """

    def plan(self, program: Program, multipliers: list[list[Tensor]]) -> Plan:
        """From each piece's multipliers. It is needed only of a region that the torch back end does not take."""

    @staticmethod
    def points(region: Any, weights: Array) -> Points: ...
