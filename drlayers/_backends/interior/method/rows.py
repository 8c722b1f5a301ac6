"""The decision's inequalities and its second-order cones. All the groups of one kind act as one."""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ...._problem.program import Bounds, Cone, Group, Program
from ...._problem.program.maps import after, dense, join, read_constants, widen
from ...._problem.program.sparse import Sparse
from ...._safeguards.interior import REGULARISATION
from ..algebra import Affine, dot, largest, magnitude
from ..cones import Lorentz, Orthant, Pair, inverse, reflect
from ..lift import Lift

# A group of sparse rows is thin if none has more entries than this. Its curvature then costs next to nothing.
MOST_THIN = 8


class Rows(Protocol):
    """Affine functions of v that must lie in one kind of cone."""

    @property
    def weight(self) -> Tensor | float:
        """Of each cone in the barrier."""

    def count_degrees(self) -> tuple[float, Tensor | float]:
        """Their weighted degree, and that of further rows which cannot bind."""

    def at(self, variables: Tensor) -> Tensor: ...

    def apply(self, residual: Tensor, change: Tensor) -> Tensor:
        """The residual, plus what a change in v adds."""

    def subtract_transposed(self, gradient: Tensor, duals: Tensor) -> Tensor: ...

    def start(self, variables: Tensor, barrier: Tensor, margin: Tensor | float) -> Pair: ...

    def linearise(self, pair: Pair) -> Orthant | Lorentz: ...

    def measure(self, residual: Tensor, slack: Tensor) -> Tensor:
        """The residual relative to the slack, (B, any, 1)."""

    def add_curvature(self, matrix: Tensor, cone: Orthant | Lorentz, bordered: bool) -> list[Tensor]:
        """If `bordered`, a stiff part RᵀR may be left out, and the rows R returned."""


def _classify(group: Group) -> str:
    if isinstance(group.rows, Sparse):
        return "thin" if np.bincount(group.rows.pattern.coordinates[0]).max(initial=0) <= MOST_THIN else "dense"
    return "bounds" if isinstance(group.rows, Bounds) else "dense"


def is_dense(group: Group) -> bool:
    """Whether the solver holds it as a dense matrix."""
    return group.cone is not Cone.NONNEGATIVE or _classify(group) == "dense"


class Inequalities(NamedTuple):
    constant: Tensor  # (B, rows, 1)
    lifts: tuple[Lift, ...]  # one for each run of bounds, of thin rows, or of dense ones
    weight: Tensor  # (B, 1, 1)

    @staticmethod
    def of(program: Program) -> "Inequalities":
        constants, lifts, one = [], [], torch.ones_like(program.weights[:, :1])
        # The row 1 ≥ 0 saves every later step from the case of none.
        groups = program._list_groups(Cone.NONNEGATIVE) or [Group("", Cone.NONNEGATIVE, Bounds(0, one, 0 * one))]
        for kind, run in groupby(groups, _classify):
            if kind == "bounds":
                bounds = [group.rows for group in run if isinstance(group.rows, Bounds)]
                constants += [each.constants for each in bounds]
                lifts.append(Lift.of_bounds(bounds, program.variables))
            else:
                rows = widen(join([group.map for group in run], 1), 1 + program.variables)
                constants.append(read_constants(rows))
                lifts.append(Lift.of(after(rows if kind == "thin" else dense(rows), 2).unsqueeze(2)))
        constant = torch.cat(constants, 1)[..., None] + REGULARISATION.inequality_margin
        return Inequalities(constant, tuple(lifts), program.row_weight()[:, None, None])

    def split(self, entries: Tensor) -> Iterator[tuple[Lift, Tensor]]:
        """Each lift, with its rows' part of the entries."""
        sizes = [lift.matrix.shape[1] for lift in self.lifts]
        return zip(self.lifts, entries.split_with_sizes(sizes, 1) if sizes[1:] else (entries,), strict=True)

    def count_degrees(self) -> tuple[float, Tensor | float]:
        return 1, self.weight * self.constant.shape[1] - 1

    def at(self, variables: Tensor) -> Tensor:
        return self.apply(self.constant, variables)

    def apply(self, residual: Tensor, change: Tensor) -> Tensor:
        parts = [lift.apply(change) for lift in self.lifts]
        return residual + (parts[0] if len(parts) == 1 else torch.cat(parts, 1))

    def subtract_transposed(self, gradient: Tensor, duals: Tensor) -> Tensor:
        for lift, own in self.split(-duals):
            gradient = lift.add_transposed(gradient, own)
        return gradient

    def start(self, variables: Tensor, barrier: Tensor, margin: Tensor | float) -> Pair:
        slack = self.at(variables)
        slack = slack.abs() + largest(-slack).clamp_min(0) + (margin + 1 / variables.shape[1])
        return Pair(slack, self.weight * barrier / slack)

    def linearise(self, pair: Pair) -> Orthant:
        return Orthant(pair, find_dual=True)

    def measure(self, residual: Tensor, slack: Tensor) -> Tensor:
        return residual / (1 + slack)

    def add_curvature(self, matrix: Tensor, cone: Orthant | Lorentz, bordered: bool) -> list[Tensor]:
        assert isinstance(cone, Orthant)
        borders = []
        for lift, scaling in self.split(cone.scaling):
            if not lift.seen and matrix.shape[2] < lift.size:  # it would fill an arrow
                borders.append(lift.matrix[:, :, 0] * scaling.sqrt())
                continue
            # As for an equality, a little stays to keep the matrix definite. Rows that outnumber v are a costly border.
            if bordered and not lift.seen and scaling.shape[1] <= lift.size:
                borders.append(lift.matrix[:, :, 0] * (scaling - REGULARISATION.augmentation).relu().sqrt())
                scaling = scaling.clamp_max(REGULARISATION.augmentation)
            lift.add_curvature(matrix, lift.matrix * scaling[..., None])
        return borders


class SecondOrderCones(NamedTuple):
    """All padded to one size. Their points are (B, size, count)."""

    rows: Affine
    size: int
    weight: float = 1.0

    @staticmethod
    def of(cones: Tensor) -> "SecondOrderCones":
        return SecondOrderCones(Affine.of(cones.transpose(1, 2).flatten(1, 2)), cones.shape[2])

    def count_degrees(self) -> tuple[float, Tensor | float]:
        return self.rows.constant.shape[1] // self.size, 0.0

    def at(self, variables: Tensor) -> Tensor:
        return self.rows(variables).view(len(variables), self.size, -1)

    def apply(self, residual: Tensor, change: Tensor) -> Tensor:
        return residual + self.rows.matrix.bmm(change).view_as(residual)

    def subtract_transposed(self, gradient: Tensor, duals: Tensor) -> Tensor:
        return gradient.baddbmm(self.rows.matrix.mT, duals.reshape(len(gradient), -1, 1), alpha=-1)

    def start(self, variables: Tensor, barrier: Tensor, margin: Tensor | float) -> Pair:
        tail = self.at(variables)[:, 1:]
        point = torch.cat([1 + margin + 2 * dot(tail, tail).sqrt(), tail], 1)
        return Pair(point, barrier * inverse(point))

    def linearise(self, pair: Pair) -> Lorentz:
        return Lorentz(pair, find_dual=True)

    def measure(self, residual: Tensor, slack: Tensor) -> Tensor:
        return magnitude(residual / (1 + slack[:, :1]))

    def add_curvature(self, matrix: Tensor, cone: Orthant | Lorentz, bordered: bool) -> list[Tensor]:
        assert isinstance(cone, Lorentz)
        flat = self.rows.matrix
        along = (flat.view(*cone.axis.shape, -1) * cone.axis[..., None]).sum(1)
        matrix.baddbmm_(along.mT * cone.scale, along, alpha=2)
        matrix.baddbmm_(flat.mT, flat * reflect(cone.scale.expand_as(cone.axis)).view(len(flat), -1, 1), alpha=-1)
        return []
