"""Constraints that must hold for every outcome in a set's `Reach`.

A row b + a·ξ ≤ 0 needs a slope of zero along each line, and of the right sign towards each open side. It must then hold
at the worst corner of each box. Within a ball, the box's walls take a part of the slope, and the radius takes the rest.
"""

import math

import numpy as np

from .._problem.program import Cone
from .._problem.program.sparse import Places
from .scope import Scope
from .symbols import Kind, Rows
from .table import Array, Table, align


def hold_everywhere(scope: Scope, pieces: Table, owners: Places, equal: bool) -> list[Rows]:
    """For rows that are affine in the outcome, and must be at most zero, or zero."""
    extent, ball, symbols, size = scope.setting.extent, scope.setting.ball, scope.symbols, scope.size
    assert extent
    levels, slopes = Array(pieces.where(pieces.outcomes == 0), (pieces.size,)), scope.read_slopes(pieces)
    in_ball, rules = ball is not None and ball.order == math.inf and (ball.norm != math.inf or ball.full_metric), []

    def read(name: str, kept: tuple[bool, ...] | bool = True, per_sample: bool = False) -> Array:
        return scope.read_input(name, (size,), per_sample).scale(kept)

    if extent.lines is None:
        rules.append(Rows(Cone.ZERO, symbols.matmul(slopes, scope.read_input("directions", (size, size))).table))
    else:
        rules.append(
            Rows(Cone.ZERO, symbols.times(slopes, read("moving") if equal else read("lines", extent.lines)).table)
        )
    if equal:  # with those slopes zero, any point will do
        points = scope.samples if extent.per_sample and not extent.moves else read("corner")
        levels += symbols.times(slopes, points).sum_last()
        return [*rules, Rows(Cone.ZERO, -levels.table, owners=np.tile(owners, levels.copies))]

    signs = read("signs", extent.signed)
    inward = (Array.constant(1.0) - symbols.times(signs, signs) - symbols.times(slopes, signs)).table
    rules.append(Rows(Cone.NONNEGATIVE, inward.take(np.unique(slopes.scale(extent.signed).table.rows))))
    if in_ball:
        assert ball
        taken = symbols.declare_like(Array.options(align(slopes, scope.samples)[0])) if ball.walls else slopes.scale(0)
        levels += scope.find_gains(slopes - taken) + symbols.times(slopes - taken, scope.samples).sum_last()
        slopes = taken
    corners, widths = read("corners", True, extent.per_sample), read("widths", extent.wide, extent.per_sample)
    rising = symbols.reduce(Kind.MAXIMUM, Array.options(slopes.scale(extent.wide), Array.constant(0.0)))
    levels += (symbols.times(slopes, corners) + symbols.times(rising, widths)).sum_last()
    return [*rules, Rows(Cone.NONNEGATIVE, -levels.table, owners=np.tile(owners, levels.copies))]
