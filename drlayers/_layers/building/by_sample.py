"""A loss that is given sample by sample, as a smooth one or recourse is under a set that changes the probabilities."""

from torch import Tensor
from torch.nn.functional import pad

from ..._problem.program import Map, Program
from ..._problem.program.maps import (
    add,
    by_column,
    dense,
    largest_coefficients,
    pad_along,
    read_constants,
    with_constants,
)
from ..._problem.units import Units, take_root


def _centre(rows: Map, weights: Tensor) -> Map:
    constants = read_constants(rows)
    return with_constants(rows, constants - (constants * weights).sum(1, keepdim=True))


def widen_scale(scale: Tensor, pieces: Map, rows: Map, weights: Tensor, sizes: Tensor) -> Tensor:
    """The loss's unit, which the mean of the rows would make N times too small."""
    rows = _centre(rows, weights)
    own = take_root((dense(((rows * by_column(pad(sizes, (1, 0), value=1.0), rows)) ** 2).sum(2)) * weights).sum(1))
    return own.maximum(scale * (largest_coefficients(pieces).flatten(1).amax(1) > 0)).where(own > 0, scale)


def spread_mean(program: Program, rows: Map, units: Units) -> Program:
    """With the rows, in natural units, in place of their mean among the pieces."""
    pieces, rows = program.objective.pieces, _centre(rows, program.weights)
    rows = rows * by_column(pad(units.variables, (1, 0), value=1.0) / units.loss[:, None], rows)
    mean = (rows * program.weights[..., None]).sum(1).unsqueeze(1).unsqueeze(1)
    return program._replace(pieces=add(pieces, -pad_along(mean, 2, 0, pieces.shape[2] - 1)), by_sample=rows)
