"""cvxpy's constraints and its variables' attributes, as rows in cones."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, Equality, Inequality, NonNeg, NonPos, Zero
from cvxpy.reductions.cone2cone.exact import ExactCone2Cone

from .._errors import InputError
from .._problem.program import Cone
from .language import quote
from .symbols import Rows
from .table import Array, Table

Read = Callable[[Any, int], Array]


def as_comparison(rule: Any) -> tuple[Any, bool] | None:
    """An expression that must be at most zero, and whether it must be zero. None for other constraints."""
    match rule:
        case Equality() | Zero():
            return rule.expr, True
        case Inequality() | NonPos():
            return rule.expr, False
        case NonNeg():
            return -rule.expr, False
        case cp.SOC():
            head, tail = rule.args
            length = cp.norm(tail, 2, axis=rule.axis) if tail.ndim == 2 else cp.norm(tail, 2)
            return cp.reshape(length, head.shape, order="C") - head, False
    return None


def read_constraint(rule: Any, read: Read) -> list[Rows]:
    match rule:
        case cp.SOC():
            head, tail = (read(each, 0) for each in rule.args)
            cones = Array.join([head.lines(()), tail.lines(rule.axis if len(tail.shape) == 2 else None)])
            first, second, rest = (cones.pick(each) for each in np.split(cones.places, [1, 2], 1))
            p, q = first + second, first - second
            # cvxpy writes p·q ≥ ‖z‖² in the sum and the difference of p and q, which may have different units.
            if rotated := bool(rest.size) and len(p.table.rows) + len(q.table.rows) < 2 * len(first.table.rows):
                cones = Array.join([p, q, rest])
            return [Rows(Cone.SECOND_ORDER, cones.table, cones.shape[1], rotated=rotated)]
        case PSD():
            matrix = read(rule.expr, 0)
            rows, columns = np.triu_indices(matrix.shape[-1])
            both = matrix.pick(matrix.places[..., rows, columns]) + matrix.pick(matrix.places[..., columns, rows])
            return [Rows(Cone.SEMIDEFINITE, both.scale(np.where(rows == columns, 0.5, 0.5**0.5)).table, len(rows))]
        case cp.ExpCone():
            return [Rows(Cone.EXPONENTIAL, Array.options(*(read(each, 0) for each in rule.args)).table, 3)]
        case cp.PowCone3D():
            cones = Array.options(*(read(each, 0) for each in rule.args))
            powers = np.broadcast_to(np.ravel(rule.alpha.value), cones.size // 3).tolist() * cones.copies
            return [Rows(Cone.POWER, cones.table, 3, tuple(powers))]
        case cp.PowConeND():  # it needs helpers, which an expression brings with it
            return [Rows(Cone.NONNEGATIVE, (Array.constant(1.0) - read(cp.transforms.indicator([rule]), 1)).table)]
    if not (comparison := as_comparison(rule)):
        raise InputError(
            f"The constraint {quote(rule)} is a {type(rule).__name__}, which is not supported. Write it with atoms."
        )
    expression, equal = comparison
    return [Rows(Cone.ZERO if equal else Cone.NONNEGATIVE, -read(expression, 0 if equal else 1).table)]


def split_power_cones(rules: list[Any]) -> list[Any]:
    """With cones of three entries in place of each `PowConeND`."""
    if not any(isinstance(each, cp.PowConeND) for each in rules):
        return rules
    return ExactCone2Cone(target_cones={cp.PowConeND}).apply(cp.Problem(cp.Minimize(0), rules))[0].constraints


def declare_variable(variable: Any, declare: Callable[[int], Table]) -> Array:
    """With one variable for each entry that is free. `declare` makes so many, for each sample if they need copies."""
    attributes, places = variable.attributes, np.arange(variable.size).reshape(variable.shape)
    if any(attributes[name] for name in ("symmetric", "PSD", "NSD")):
        places = np.minimum(places, places.swapaxes(-1, -2))
    if attributes["diag"] or attributes["sparsity"]:
        kept = np.zeros(variable.shape, dtype=bool)
        kept[np.diag_indices(len(kept)) if attributes["diag"] else variable.sparse_idx] = True
        places = np.where(kept, places, -1)
    free = np.unique(places[places >= 0])
    return Array(declare(len(free)), free.shape).pick(np.where(places >= 0, np.searchsorted(free, places), -1))


def read_attributes(variable: Any, read: Read) -> list[Rows]:
    attributes, own = variable.attributes, read(variable, 0)
    sides = [own] * (attributes["nonneg"] or attributes["pos"]) + [-own] * (attributes["nonpos"] or attributes["neg"])
    for sign, end in zip((1, -1), attributes["bounds"] or (), strict=False):
        if end is not None:
            sides.append((own - (read(end, 0) if isinstance(end, cp.Expression) else Array.constant(end))).scale(sign))
    cones = [sign * variable >> 0 for sign, name in ((1, "PSD"), (-1, "NSD")) if attributes[name]]
    return [Rows(Cone.NONNEGATIVE, each.table) for each in sides] + [
        rows for each in cones for rows in read_constraint(each, read)
    ]
