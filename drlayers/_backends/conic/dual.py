"""A `Program`'s dual in cvxpy. `parameters` gives the numbers, and `Dual` the problem that takes them."""

import math
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from ..._problem.program import DUAL_NORMS, Box, MomentBound, Program
from .custom import CustomRows

# cvxpy compiles an elementwise product in time quadratic in the parameter's size, so large ones come in parts.
PART = 800


def parameters(program: Program) -> dict[str, Tensor]:
    """Each parameter's value, with at most two dimensions after the batch."""
    values = {
        "cost": program.cost,
        "pieces": program.pieces.flatten(1, 2),
        "samples": program.samples,
        "weights": program.weights,
        "equalities": program.equalities,
        "inequalities": program.inequalities,
    }
    if program.cones is not None:
        values["cones"] = program.cones.flatten(1, 2)
    if transport := program.transport:
        region, values["radius"] = transport.region, transport.radius
        if isinstance(region, MomentBound):
            values |= {"factor": region.factor, "bound": region.bound}
        elif isinstance(region, Box):
            values |= _in_parts(walls(program.samples, region.lower, region.upper))
        else:
            values |= _in_parts(walls(program.samples[:, :, None], region.lower, region.upper) | {"fees": region.fees})
            values["allowance"] = region.allowance
    return {name: value for name, value in values.items() if value.numel()}


def _in_parts(values: dict[str, Tensor]) -> dict[str, Tensor]:
    return {
        f"{name} {index}": part
        for name, value in values.items()
        for index, part in enumerate(value.flatten(1).split(PART, 1))
    }


def walls(samples: Tensor, lower: Tensor, upper: Tensor) -> dict[str, Tensor]:
    """Each distance to a wall as a ratio room/size of two finite numbers, so that it may be infinite."""
    ratios = {}
    for side, edge, sign in (("up", upper, 1), ("down", lower, -1)):
        distant = edge.isinf()
        room = sign * (edge.masked_fill(distant, 0.0) - samples)
        size = (1 + room.detach().abs()).reciprocal()
        ratios[f"{side}_room"], ratios[f"{side}_size"] = torch.where(distant, 1.0, room * size), size * ~distant
    return ratios


class Form(NamedTuple):
    """All that the cvxpy problem depends on. Programs of one form share a compiled layer."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    cone_size: int
    order: int
    norm: float
    custom: CustomRows | None

    @staticmethod
    def of(program: Program, values: dict[str, Tensor], custom: CustomRows | None) -> "Form":
        return Form(
            tuple((name, tuple(value.shape[1:])) for name, value in values.items()),
            0 if program.cones is None else program.cones.shape[2],
            program.transport.order if program.transport else 1,
            program.transport.norm if program.transport else 2,
            custom,
        )


def _rows(vector: Any, count: int) -> Any:
    return np.ones((count, 1)) @ cp.reshape(vector, (1, vector.size), order="C")


def _columns(vector: Any, count: int) -> Any:
    return cp.reshape(vector, (vector.size, 1), order="C") @ np.ones((1, count))


class Dual:
    """The problem, its parameters in the form's order, and the primal and dual variables to read, by name."""

    def __init__(self, form: Form) -> None:
        self.form = form
        self.given = given = {name: cp.Parameter(shape, name=name) for name, shape in form.shapes}
        self.count, self.size = given["samples"].shape
        variables, value = cp.Variable(given["cost"].size - 1), cp.Variable()
        self.outputs: dict[str, Any] = {"variables": variables, "value": value}
        self.constraints: list[Any] = []

        def affine(name: str) -> Any:
            return given[name][..., 0] + given[name][..., 1:] @ variables

        self._constrain_decision(variables, affine)
        # DPP allows one parameter in a product, so each piece's intercept and slope become variables.
        pieces = cp.Variable((given["pieces"].shape[0] // (1 + self.size), 1 + self.size))
        self.constraints.append(cp.vec(pieces, order="C") == affine("pieces"))
        levels = cp.Variable(self.count)
        objective = affine("cost") + given["weights"] @ levels + self._prices()
        for index in range(pieces.shape[0]):
            self._bound_piece(index, levels - pieces[index, 0], pieces[index, 1:])
        self.problem = cp.Problem(cp.Minimize(value), [*self.constraints, value == objective])

    def _add(self, name: str, constraint: Any) -> None:
        self.constraints.append(constraint)
        self.outputs[name] = constraint.dual_variables[0]

    def _parts(self, name: str) -> list[cp.Parameter]:
        return [parameter for key, parameter in self.given.items() if key.startswith(f"{name} ")]

    def _times(self, name: str, vector: Any) -> Any:
        """The elementwise product of a parameter that comes in parts."""
        parts = enumerate(self._parts(name))
        return cp.hstack([cp.multiply(part, vector[PART * index : PART * (index + 1)]) for index, part in parts])

    def _constrain_decision(self, variables: cp.Variable, affine: Any) -> None:
        self._add("inequality_prices", affine("inequalities") >= 0)  # the third output, where smoothing looks for it
        if "equalities" in self.given:
            self._add("equality_prices", -affine("equalities") == 0)
        if "cones" in self.given:
            cones = cp.reshape(affine("cones"), (-1, self.form.cone_size), order="C")
            self.constraints.append(cp.SOC(cones[:, 0], cones[:, 1:], axis=1))
        if self.form.custom:
            decision = cp.multiply(self.given["units"], variables[: self.form.custom.entries])
            self.constraints += self.form.custom.constraints(decision, self.given["custom"])

    def _prices(self) -> Any:
        """Create the adversary's prices, and return what they cost."""
        given, cost = self.given, 0
        if "radius" in given:
            self.price = self.outputs["transport_price"] = cp.Variable()
            cost = self.price * given["radius"] / self.form.order
        if "bound" in given:
            self.region_price = self.outputs["region_price"] = cp.Variable((self.size, self.size), symmetric=True)
            cost += cp.sum(cp.multiply(given["bound"], self.region_price))
        if "allowance" in given:
            self.region_price = self.outputs["region_price"] = cp.Variable()
            self.constraints.append(self.region_price >= 0)
            cost += self.region_price * given["allowance"]
        return cost

    def _bound_piece(self, index: int, headroom: Any, slope: Any) -> None:
        """Each sample's headroom must cover the most that the adversary can make of slope·ξ, less what it pays."""
        given = self.given
        if "factor" in given:
            self._bound_in_ellipsoid(headroom, slope)
            return
        headroom = headroom - given["samples"] @ slope
        if "allowance" in given:
            self._bound_on_menu(index, headroom, slope)
        elif "radius" in given:
            self.constraints.append(headroom >= self._gain_in_boxes(index, _rows(slope, self.count)))
        else:
            self.constraints.append(headroom >= 0)

    def _transport_fee(self, paid: Any) -> Any:
        """Each row's fee for letting transport pay for the slopes in `paid`."""
        rows, width = paid.shape
        squared, dual_norm = self.form.order == 2, DUAL_NORMS[self.form.norm]
        lengths = paid
        if not squared or (dual_norm != 2 and width > 1):
            limit = cp.Variable(rows) if squared else self.price * np.ones(rows)
            if dual_norm == math.inf or width == 1:
                self.constraints += [paid <= _columns(limit, width), -paid <= _columns(limit, width)]
            elif dual_norm == 1:
                self.constraints.append(cp.sum(cp.abs(paid), axis=1) <= limit)
            else:
                self.constraints.append(cp.SOC(limit, paid, axis=1))
            if not squared:
                return 0
            lengths = _columns(limit, 1)
        fee = cp.Variable(rows)
        tails = cp.hstack([_columns(self.price - fee, 1), math.sqrt(2) * lengths])
        self.constraints.append(cp.SOC(self.price + fee, tails, axis=1))
        return self.given["radius"] * fee

    def _bound_in_ellipsoid(self, headroom: Any, slope: Any) -> None:
        shape = self.count, self.size
        paid, half, corner = cp.Variable(shape), cp.Variable(shape), cp.Variable(self.count)
        spent = cp.sum(cp.multiply(self.given["samples"], paid), axis=1) + self._transport_fee(paid)
        self.constraints += [
            2 * half == (paid - _rows(slope, self.count)) @ self.given["factor"],
            corner == headroom - spent,
        ]
        # Pick each block's entries out of one long vector: a single constraint compiles far faster than N of them.
        entries = cp.hstack([cp.vec(self.region_price, order="C"), cp.vec(half, order="C"), corner])
        places = np.empty((self.count, self.size + 1, self.size + 1), dtype=int)
        inner, edges, corners = np.split(np.arange(entries.size), [self.size**2, self.size**2 + half.size])
        places[:, :-1, :-1], places[:, -1, -1] = inner.reshape(self.size, self.size), corners
        places[:, -1, :-1] = places[:, :-1, -1] = edges.reshape(shape)
        self.constraints.append(cp.reshape(entries[places.ravel()], places.shape, order="C") >> 0)

    def _gain_in_boxes(self, index: int, slopes: Any) -> Any:
        left, gain = cp.Variable(slopes.size), cp.Variable(slopes.size)
        if slopes.shape[1] == self.size:  # a coordinate's own options are one-sided, and their near wall implies this
            self.constraints.append(gain >= 0)
        for side, sign in (("up", 1), ("down", -1)):
            self._add(f"{side} {index}", self._times(f"{side}_size", gain) >= sign * self._times(f"{side}_room", left))
        left_rows, gain_rows = (cp.reshape(part, slopes.shape, order="C") for part in (left, gain))
        return cp.sum(gain_rows, axis=1) + self._transport_fee(slopes - left_rows)

    def _bound_on_menu(self, index: int, headroom: Any, slope: Any) -> None:
        # Where each coordinate picks for itself, every coordinate is a box of its own.
        rows, entries = (sum(part.size for part in self._parts(name)) for name in ("fees", "up_room"))
        width = entries // rows
        groups = self.size // width
        options = rows // (self.count * groups)
        # Each sample has its own copy of the slope. Columns that span every box would make the ordering take seconds.
        best, copies = cp.Variable((self.count, groups)), cp.Variable((self.count, self.size))
        self.constraints += [headroom >= cp.sum(best, axis=1), copies == _rows(slope, self.count)]
        owners = np.repeat(np.arange(self.count), options)
        slopes = cp.reshape(copies[owners], (rows, width), order="C")
        net = self._gain_in_boxes(index, slopes) - self._times("fees", self.region_price * np.ones(rows))
        self._add(f"mass {index}", cp.vec(best[owners], order="C") >= net)
