"""Rows and cones that bound the dual norms of slopes."""

import math

from torch import Tensor

from ..program import Map, Program, spread_over_pieces
from ..program.maps import add, after, join


def read_moving_slopes(program: Program, certain: Tensor | None) -> Map:
    slopes = after(program.objective.pieces, 2)
    return slopes if certain is None else slopes * spread_over_pieces(1 - certain, program.objective.pieces)[..., None]


def reserve_absolutes(program: Program, slopes: Map, norm: float) -> tuple[Program, Map]:
    """The variables that `bound_lengths` needs under the max norm."""
    return program._with_block("absolute_slopes", math.prod(slopes.shape[1:3]) * (norm == math.inf))


def bound_lengths(program: Program, slopes: Map, limits: Map, absolutes: Map, norm: float) -> Program:
    """Keep the dual norm of each slope, (B, R, K, width), within its limit, (B, R, 1, width)."""
    if norm == 2:
        return program._with_cones("slopes", join([limits, slopes], 2))
    if norm == 1:
        limits = limits.repeat_interleave(slopes.shape[2], 2)
    else:
        absolutes = absolutes.reshape((*slopes.shape[:3], absolutes.shape[-1]))
        program, limits = program._with_rows("slope_lengths", add(limits.squeeze(2), -absolutes.sum(2))), absolutes
    return program._with_rows("slopes", *(add(limits, side).flatten(1, 2) for side in (-slopes, slopes)))
