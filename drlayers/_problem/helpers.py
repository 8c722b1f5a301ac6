"""Helper variables, which stand for convex atoms, and the cones that define them.

A helper has no units of its own. It takes its size from the *line* of affine functions that its atom acts on.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._safeguards.problem import RESCALING, SCALING
from .program import Cone, Group, Program
from .program.maps import Map, add, after, by_column, dense, join, largest_coefficients, settle
from .program.sparse import Pattern, Places, Sparse
from .units import replace_zero, take_root


def gather(values: Tensor, places: Places) -> Tensor:
    return values.index_select(1, torch.as_tensor(places, device=values.device))


def add_into(parts: Tensor, places: Places, count: int) -> Tensor:
    """Sums of the parts (B, any), in so many places."""
    return parts.new_zeros(len(parts), count).index_add(1, torch.as_tensor(places, device=parts.device), parts)


class Slot(NamedTuple):
    """Where an array's nonzeros lie in a vector of numbers."""

    start: int
    pattern: Pattern

    def values(self, numbers: Tensor) -> Tensor:
        return numbers.narrow(1, self.start, len(self.pattern.places))

    def read(self, numbers: Tensor) -> Map:
        return settle(Sparse(self.values(numbers), self.pattern))


class Cones(NamedTuple):
    name: str
    cone: Cone
    rows: Slot
    powers: tuple[float, ...]
    rotated: bool  # (p, q, z) with p·q ≥ ‖z‖²


class Gauges(NamedTuple):
    rows: Slot  # of all the lines, in (1, decision)
    depth: int  # of the longest chain of helpers
    row_lines: Places
    two_sided: np.ndarray  # for each row, zero if it is an option of a maximum, and otherwise one
    lines: Places  # each helper's
    degrees: np.ndarray  # a helper's size is its line's to this power
    unproven: np.ndarray  # one for a helper whose line is not known to bound it

    @property
    def line_count(self) -> int:
        return int(self.row_lines[-1]) + 1


@dataclass(frozen=True)
class Helpers:
    """In one call. They are the decision's last entries."""

    numbers: Tensor
    own: int  # how many entries come before them
    gauges: Gauges | None
    cones: tuple[Cones, ...]

    def _place(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, device=self.numbers.device)

    def _list_terms(self, gauges: Gauges, entries: Tensor, constant: float) -> Tensor:
        columns = gauges.rows.pattern.coordinates[1]
        return gauges.rows.values(self.numbers) * gather(pad(entries, (1, 0), value=constant), columns)

    def _sum_lines(self, gauges: Gauges, terms: Tensor) -> Tensor:
        """For each helper."""
        return gather(
            add_into(terms, gauges.row_lines[gauges.rows.pattern.coordinates[0]], gauges.line_count), gauges.lines
        )

    @cached_property
    def _levels(self) -> Tensor:
        """The squared size of each helper's line at a decision of zero. A maximum ignores its lower options."""
        gauges = self.gauges
        assert gauges
        terms = self._list_terms(gauges, self.numbers.new_zeros(len(self.numbers), self.own + len(gauges.lines)), 1.0)
        constants = add_into(terms, gauges.rows.pattern.coordinates[0], len(gauges.row_lines))
        below = (constants < 0) & self._place(gauges.two_sided == 0)
        parts = constants.square() * ~below, below / replace_zero(constants.square()), (~below).to(constants)
        squares, inverses, others = (add_into(each, gauges.row_lines, gauges.line_count) for each in parts)
        return gather(squares.where(others > 0, 1 / replace_zero(inverses)), gauges.lines)

    def _raise(self, sizes: Tensor, degrees: np.ndarray) -> Tensor:
        if not np.isin(degrees, (0, 1, 2)).all():
            return replace_zero(sizes) ** self._place(degrees) * ((sizes > 0) | self._place(degrees <= 0))
        if (degrees == 1).all():
            return sizes
        return sizes.where(self._place(degrees > 0), 1.0) * sizes.where(
            self._place(degrees > 1), 1.0
        )  # a tape has no power

    def measure(self, sizes: Tensor, least: float = SCALING.least_helper) -> Tensor:
        """The sizes (B, D), with the helpers' as they follow from the others'."""
        if gauges := self.gauges:
            own = sizes[:, : self.own]
            for _ in range(gauges.depth):
                lines = take_root(self._sum_lines(gauges, self._list_terms(gauges, sizes, 0.0).square()) + self._levels)
                sizes = torch.cat([own, self._raise(lines, gauges.degrees) + least], 1)
        return sizes

    def bound(self, sizes: Tensor, growth: Tensor | None) -> tuple[Tensor, Tensor]:
        """Sizes whose bounding box holds the helpers of any decision inside it, and ones to watch that box by."""
        if not (gauges := self.gauges):
            return sizes, sizes
        own, bounds = sizes[:, : self.own], RESCALING.box * sizes
        # A logarithm or an inverse is not bounded by its argument.
        wide = RESCALING.helper_box * sizes[:, self.own :] * self._place(gauges.degrees < 1) + SCALING.least_helper
        for _ in range(gauges.depth):
            lines = self._sum_lines(gauges, self._list_terms(gauges, bounds, 0.0).abs()) + RESCALING.box * take_root(
                self._levels
            )
            ends = self._raise(lines, gauges.degrees) * (1 if growth is None else growth[:, self.own :]) + wide
            bounds = torch.cat([RESCALING.box * own, ends], 1)
        watched = (SCALING.watched_helper * ends / RESCALING.near_box).where(
            self._place(gauges.unproven > 0), torch.inf
        )
        return bounds / RESCALING.box, torch.cat([own, watched], 1)

    def hand_back(self, amounts: Tensor, sizes: Tensor) -> Tensor:
        """Share each helper's amount among the variables in its line, by their squared terms. Both are (B, D)."""
        for _ in range(self.gauges.depth if self.gauges else 0):
            assert self.gauges
            gauges, (rows, columns) = self.gauges, self.gauges.rows.pattern.coordinates
            squares, lines = self._list_terms(gauges, sizes, 0.0).square(), gauges.row_lines[rows]
            rates = add_into(amounts[:, self.own :], gauges.lines, gauges.line_count) / replace_zero(
                add_into(squares, lines, gauges.line_count)
            )
            passed = add_into(squares * gather(rates, lines), columns, 1 + sizes.shape[1])[:, 1:]
            amounts = pad(amounts[:, : self.own], (0, len(gauges.lines))) + passed
        return amounts

    def measure_lines_by_helpers(self, sizes: Tensor) -> Tensor:
        """For each row of the lines, the squared size that its helpers' own sizes suggest."""
        gauges = self.gauges
        assert gauges
        own, degrees = sizes[:, self.own :], gauges.degrees
        squares = own.where(self._place(degrees == 2), own.square()) * self._place(np.isin(degrees, (0, 1, 2)) * 1.0)
        return gather(add_into(squares, gauges.lines, gauges.line_count), gauges.row_lines)

    def lift(self, point: Tensor, margins: Tensor) -> Tensor:
        """A decision (B, D), with each maximum, norm and square raised to just above its value."""
        if gauges := self.gauges:
            kept, rows = (
                self._place(np.append(np.ones(self.own), gauges.unproven) > 0),
                gauges.rows.pattern.coordinates[0],
            )
            for _ in range(gauges.depth):
                values = add_into(self._list_terms(gauges, point, 1.0), rows, len(gauges.row_lines))
                squares = values.where(self._place(gauges.two_sided > 0), values.relu()).square()
                lines = gather(add_into(squares, gauges.row_lines, gauges.line_count), gauges.lines).sqrt()
                point = point.where(kept, pad(self._raise(lines, gauges.degrees), (self.own, 0)) + margins)
        return point

    def attach(self, program: Program, unit: Tensor, sizes: Tensor) -> Program:
        """With all the cones, each scaled to be about one."""
        units, sizes = pad(unit, (1, 0), value=1.0), pad(sizes / unit, (1, 0), value=1.0)
        for name, cone, slot, powers, rotated in self.cones:
            rows = (rows := slot.read(self.numbers)) * by_column(units, rows)
            if rows.ndim == 3:
                rows = rows / replace_zero(largest_coefficients(rows))[..., None]
            else:
                rows = _balance(rows, dense(((rows * by_column(sizes, rows)) ** 2).sum(3)), cone, powers, rotated)
            program = program._with_groups(Group(name, cone, rows, powers=powers))
        return program


def _balance(cones: Map, squares: Tensor, cone: Cone, powers: tuple[float, ...], rotated: bool) -> Map:
    """The same cones with entries of about one. `squares` (B, count, size) has their squared sizes as they are."""
    if not rotated and cone not in (Cone.EXPONENTIAL, Cone.POWER):
        return cones / replace_zero(squares.sum(2)).sqrt()[..., None, None]
    units = replace_zero(squares[..., None]).sqrt().split(1, 2)
    if cone is Cone.EXPONENTIAL:  # y·exp(x/y) ≤ z
        x, y, z = (cones.narrow(2, place, 1) for place in range(3))
        return join([add(x, y * (units[1] / units[2]).log()) / units[1], y / units[1], z / units[2]], 2)
    p, q, z = cones.narrow(2, 0, 1) / units[0], cones.narrow(2, 1, 1) / units[1], after(cones, 2, 2)
    if cone is Cone.POWER:  # p^α·q^(1 − α) ≥ |z|
        shares = squares.new_tensor(powers)[:, None, None]
        return join([p, q, z / (units[0] ** shares * units[1] ** (1 - shares))], 2)
    return join([add(p, q), add(p, -q), z * (2 / (units[0] * units[1]).sqrt())], 2)
