"""The moment set against a loss whose slopes are multiples s_j of one vector g, as a portfolio's are.

Only u = gᵀ(ξ − m0)/σ matters then, with σ² = gᵀΣ0·g, and its set is the same one on a line: |Eu| ≤ √γ0, Eu² ≤ 1.
With the dual variables m of its mean and Λ of its second moment, piece j pays the fee (s_j·σ − m)²/4Λ. That is a
second-order cone program, whatever the number of coordinates.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..program import Answer, MomentBound, Program
from ..program.maps import evaluate, join
from ..units import replace_zero
from .base import Context
from .second_moment import collapse_samples, linearise_root


def reduce_to_slope(program: Program, bound: MomentBound, multiples: Tensor, reach: Tensor) -> Program:
    """`reach` is √γ0. The first cone that it adds is σ's."""
    (slope, multiples), depths = find_common_slope(program, multiples), program.depths()
    program, fees = collapse_samples(program)._with_block("fees", multiples.shape[1])
    program, deviation = program._with_block("deviation", 1)
    program, mean_dual = program._with_block("mean_dual", 1)
    program, length = program._with_block("mean_dual_length", 1)
    program, moment_dual = program._with_block("moment_dual", 1)
    fees, deviation, mean_dual, length, moment_dual = map(
        program._dense, (fees, deviation, mean_dual, length, moment_dual)
    )
    unpaid = (multiples[..., None] * deviation - mean_dual) / depths.sqrt()
    return (
        program._replace(pieces=program.pieces + pad((fees * depths)[:, :, None], (0, 0, 0, slope.shape[1])))
        ._with_cost(moment_dual + reach[:, None, None] * length)
        ._with_cones("deviation", join([deviation, linearise_root(bound) @ bound.factor.mT @ slope], 1).unsqueeze(1))
        ._with_cones("mean", torch.cat([length, mean_dual], 1)[:, None])
        ._with_cones("fees", torch.stack([moment_dual + fees, moment_dual - fees, unpaid], 2))
    )


def read_slope_dual(program: Program, variables: Tensor, multiples: Tensor) -> tuple[Tensor, Tensor]:
    """The dual variable of Σ0 is Λ·ggᵀ/σ². These are g, (B, 1, K), and Λ/σ², (B, 1, 1)."""
    deviation, moment_dual = (program._read(name, variables) for name in ("deviation", "moment_dual"))
    slope = evaluate(find_common_slope(program, multiples)[0], variables)
    return slope[:, None], (moment_dual / replace_zero(deviation).square())[..., None]


def recover_slope_dual(program: Program, answer: Answer, context: Context) -> Tensor:
    """The dual variable of Σ0, in natural units."""
    assert context.multiples is not None
    slope, weight = read_slope_dual(program, answer.variables, context.multiples)
    slope = context.units.natural_slopes(slope)
    return slope.mT @ slope * weight * context.units.loss[:, None, None]


def find_common_slope(program: Program, multiples: Tensor) -> tuple[Tensor, Tensor]:
    """g, (B, K, 1 + n), and the pieces' multiples of it, which have a mean square of one."""
    multiples = multiples / replace_zero(multiples.square().mean(1, keepdim=True)).sqrt()
    return (program.pieces[:, :, 1:] * multiples[..., None, None]).mean(1), multiples
