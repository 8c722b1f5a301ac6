"""The decision's inequalities and its second-order cones. All the groups of one kind act as one."""

from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ...._problem.program import Bounds, Cone, Program
from ...._safeguards.interior import REGULARISATION
from ..algebra import Affine, dot, largest, magnitude
from ..cones import Lorentz, Orthant, Pair, inverse, reflect
from ..streams import cached_on_device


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

    def add_curvature(self, matrix: Tensor, cone: Orthant | Lorentz) -> None: ...


@cached_on_device
def _list_columns(runs: tuple[tuple[int, int], ...], device: torch.device) -> Tensor:
    return torch.as_tensor(
        np.concatenate([np.arange(0), *(first + np.arange(size) for first, size in runs)]), device=device
    )


class Inequalities(NamedTuple):
    """The bounds, and then the other rows."""

    constant: Tensor  # (B, rows, 1)
    scales: Tensor  # of the bounds, (B, bounds, 1)
    runs: tuple[tuple[int, int], ...]  # the first variable and the size of each group of bounds
    matrix: Tensor  # of the others, (B, rows − bounds, n)
    weight: Tensor  # (B, 1, 1)

    @staticmethod
    def of(program: Program) -> "Inequalities":
        bounds = [group.rows for group in program._list_bounds() if isinstance(group.rows, Bounds)]
        rows = program._dense(program._stack(program._list_groups(Cone.NONNEGATIVE)[len(bounds) :]))
        if not bounds:  # the row 1 ≥ 0 saves every later step from the case of none
            one = torch.ones_like(program.weights[:, :1])
            bounds = [] if rows.shape[1] else [Bounds(0, one, 0 * one)]
        constant = torch.cat([*(each.constants for each in bounds), rows[..., 0]], 1)[..., None]
        scales = torch.cat([program.weights.detach()[:, :0], *(each.scales for each in bounds)], 1)[..., None]
        runs, weight = tuple((each.first, each.shape[1]) for each in bounds), program.row_weight()[:, None, None]
        return Inequalities(
            constant + REGULARISATION.inequality_margin, scales, runs, rows[..., 1:].contiguous(), weight
        )

    @property
    def columns(self) -> Tensor:
        return _list_columns(self.runs, self.scales.device)

    def count_degrees(self) -> tuple[float, Tensor | float]:
        return 1, self.weight * self.constant.shape[1] - 1

    def at(self, variables: Tensor) -> Tensor:
        return self.apply(self.constant, variables)

    def apply(self, residual: Tensor, change: Tensor) -> Tensor:
        parts = [self.scales * change.index_select(1, self.columns)] if self.runs else []
        parts += [self.matrix.bmm(change)] if self.matrix.shape[1] else []
        return residual + (parts[0] if len(parts) == 1 else torch.cat(parts, 1))

    def subtract_transposed(self, gradient: Tensor, duals: Tensor) -> Tensor:
        if bounds := self.scales.shape[1]:
            gradient = gradient.index_add(1, self.columns, -self.scales * duals[:, :bounds])
        return gradient.baddbmm(self.matrix.mT, duals[:, bounds:], alpha=-1) if self.matrix.shape[1] else gradient

    def start(self, variables: Tensor, barrier: Tensor, margin: Tensor | float) -> Pair:
        slack = self.at(variables)
        slack = slack.abs() + largest(-slack).clamp_min(0) + (margin + 1 / variables.shape[1])
        return Pair(slack, self.weight * barrier / slack)

    def linearise(self, pair: Pair) -> Orthant:
        return Orthant(pair, find_dual=True)

    def measure(self, residual: Tensor, slack: Tensor) -> Tensor:
        return residual / (1 + slack)

    def find_diagonal(self, scaling: Tensor) -> Tensor:
        """The bounds' curvature, (B, n, 1)."""
        blank = scaling.new_zeros(len(scaling), self.matrix.shape[2], 1)
        return blank.index_add(1, self.columns, scaling[:, : self.scales.shape[1]] * self.scales.square())

    def add_curvature(self, matrix: Tensor, cone: Orthant | Lorentz) -> None:
        assert isinstance(cone, Orthant)
        if self.runs:
            matrix.diagonal(dim1=1, dim2=2).add_(self.find_diagonal(cone.scaling)[..., 0])
        if self.matrix.shape[1]:
            matrix.baddbmm_(self.matrix.mT, self.matrix * cone.scaling[:, self.scales.shape[1] :])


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

    def add_curvature(self, matrix: Tensor, cone: Orthant | Lorentz) -> None:
        assert isinstance(cone, Lorentz)
        flat = self.rows.matrix
        along = (flat.view(*cone.axis.shape, -1) * cone.axis[..., None]).sum(1)
        matrix.baddbmm_(along.mT * cone.scale, along, alpha=2)
        matrix.baddbmm_(flat.mT, flat * reflect(cone.scale.expand_as(cone.axis)).view(len(flat), -1, 1), alpha=-1)
