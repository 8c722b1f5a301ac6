"""Named constraints as groups of a `Program`, and their multipliers back under their names.

A name that starts with an underscore marks rows that serve the constraint of that name, and have no multiplier.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._safeguards.problem import RESCALING
from .component import Values
from .program import Bounds, Cone, Group, Map, Program
from .program.maps import add, compress, dense, diagonal, join, largest_coefficients, read_constants, with_constants
from .program.sparse import Sparse
from .units import Units, replace_zero

SUMS = ("budget", "gross", "turnover")  # these add the entries up as they are


class Place(NamedTuple):
    """Where a named constraint's rows are."""

    group: int
    scales: Tensor  # what the rows were divided by, in the multiplier's shape

    def read_multiplier(self, duals: Sequence[Tensor], loss_unit: Tensor) -> Tensor:
        return (duals[self.group] * loss_unit[:, None]).reshape(self.scales.shape) / self.scales


Layout = dict[str, Any]  # each can `read_multiplier`, as a `Place` does


def build_fence(first: int, reach: Tensor) -> list[Group]:
    """Keep the variables from `first` on within `reach` of zero, (B, R)."""
    return [
        Group("_box", Cone.NONNEGATIVE, Bounds(first, reach, torch.full_like(reach, sign)), True) for sign in (-1, 1)
    ]


def relax(rows: Map, idle: Tensor) -> Map:
    """With the harmless 1 ≥ 0 in place of the `idle` rows, (B, R)."""
    return with_constants(rows * (~idle)[..., None], read_constants(rows).masked_fill(idle, 1.0))


class _Builder:
    def __init__(self, values: Values, unit: Tensor, box: Tensor) -> None:
        self.values, self.unit, self.box = values, unit, box
        self.fence, self.groups = build_fence(0, box / unit), list[tuple[Group, Tensor]]()

    def add_bound(self, name: str, sign: int) -> None:
        room = -sign * self.values[name]
        idle = room >= self.box
        bounds = Bounds(
            0, (room.masked_fill(idle, 0.0) / self.unit).masked_fill(idle, 1.0), sign * (~idle).to(room.dtype)
        )
        self.groups.append((Group(name, Cone.NONNEGATIVE, bounds), self.unit))

    def add_rows(self, name: str, cone: Cone, rows: Map, idle: Tensor | None = None) -> None:
        """Each with a largest coefficient of one."""
        scales = replace_zero(largest_coefficients(rows))
        rows = rows / scales[..., None]
        self.groups.append((Group(name, cone, rows if idle is None else relax(rows, idle)), scales))

    def add_linear(self, name: str, cone: Cone, matrix: Map, limit: Tensor) -> None:
        """limit − matrix·x. An inequality that cannot bind inside the box is left out."""
        idle = None if cone is Cone.ZERO else limit >= dense((matrix.detach().abs() * self.box[:, None]).sum(2))
        limit = limit if idle is None else limit.masked_fill(idle, 0.0)
        self.add_rows(name, cone, join([limit[..., None], matrix * -self.unit[:, None]], 2), idle)

    def add_absolute(self, name: str, first: int, centre: Tensor) -> Map:
        """The variables from `first` on bound each |x − centre|, and their sum may have the limit `name`."""
        unit, farthest = self.unit.maximum(centre.detach().abs()), self.box + centre.abs()
        self.fence += build_fence(first, 2 * farthest / unit)
        bound, offset = diagonal(unit, first), Bounds(0, -centre, self.unit).to_map()
        limit = self.values[name][:, None] if name in self.values else None
        idle = None if limit is None else limit >= farthest.sum(1, keepdim=True)
        unused = idle is not None and (name == "gross" or "cost" not in self.values)
        sides = join([add(bound, -offset), add(bound, offset)], 1)
        self.add_rows(f"_{name}", Cone.NONNEGATIVE, sides, idle if unused else None)
        if limit is not None:
            self.add_rows(name, Cone.NONNEGATIVE, with_constants(-bound.sum(1).unsqueeze(1), limit), idle)
        return bound


def attach_rows(program: Program, values: Values, units: Units, entries: int, sizes: Tensor) -> tuple[Program, Layout]:
    unit = units.variables[:, :entries]
    builder = _Builder(values, unit, RESCALING.box * sizes.expand_as(unit))
    if "quadratic" in values:
        program = program._replace(curvature=_scale_quadratic(values["quadratic"], unit, units.loss))
    if "budget" in values:
        builder.add_linear("budget", Cone.ZERO, torch.ones_like(unit[:, None]), values["budget"][:, None])
    if "A_eq" in values and values["A_eq"].shape[1]:
        builder.add_linear("A_eq", Cone.ZERO, compress(values["A_eq"]), values["b_eq"])
    if "_unheld" in values:
        builder.add_linear("_unheld", Cone.ZERO, -values["_unheld"], torch.zeros_like(values["_unheld"][..., 0]))
    for name, sign in (("lower", 1), ("upper", -1)):
        if name in values:
            builder.add_bound(name, sign)
    if "A_ub" in values and values["A_ub"].shape[1]:
        builder.add_linear("A_ub", Cone.NONNEGATIVE, compress(values["A_ub"]), values["b_ub"])
    if "gross" in values:
        builder.add_absolute("gross", program.variables, torch.zeros_like(unit))
        program = program._with_block("_gross", entries)[0]
    if "turnover" in values or "cost" in values:
        traded = builder.add_absolute("turnover", program.variables, values["previous"])
        program = program._with_block("_turnover", entries)[0]
        if "cost" in values:
            cost = (traded * (values["cost"] / units.loss[:, None])[..., None]).sum(1).unsqueeze(1)
            program = program._with_cost(cost)
    program, layout = program._with_groups(*builder.fence), {}
    for group, scales in builder.groups:
        if group.name[0] != "_":
            layout[group.name] = Place(len(program.groups), scales[:, 0] if group.name in SUMS else scales)
        program = program._with_groups(group)
    return program, layout


def _scale_quadratic(quadratic: Tensor, unit: Tensor, loss_unit: Tensor) -> Tensor:
    if (
        quadratic.ndim == 3
        and isinstance(thin := compress(quadratic), Sparse)
        and np.equal(*thin.pattern.coordinates).all()
    ):
        quadratic = quadratic.diagonal(dim1=1, dim2=2)
    if quadratic.ndim == 2:
        return quadratic * unit.square() / loss_unit[:, None]
    return (quadratic + quadratic.mT) * unit[:, None] * unit[..., None] / (2 * loss_unit[:, None, None])
