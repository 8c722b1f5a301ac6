"""The moment set against a loss whose slopes are multiples s_j of one vector g, as a portfolio's are.

Only u = gᵀ(ξ − m0)/σ matters then, with σ² = gᵀΣ0·g, and its set is the same one on a line: |Eu| ≤ √γ0, Eu² ≤ 1.
With the dual variables m of its mean and Λ of its second moment, piece j pays the fee (s_j·σ − m)²/4Λ. That is a
second-order cone program, whatever the number of coordinates.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..program import Answer, MomentBound, Program, join_cones
from ..units import replace_zero
from .base import Context
from .second_moment import collapse_samples, linearise_root


def reduce_to_slope(program: Program, bound: MomentBound, multiples: Tensor, reach: Tensor) -> Program:
    """`reach` is √γ0. The last variables are σ, m, |m| and Λ, and the first cone is σ's."""
    count = program.pieces.shape[1]
    program, added = collapse_samples(program).with_variables(count + 4)
    fees, deviation, mean_dual, length, moment_dual = added.split([count, 1, 1, 1, 1], 1)
    slope, multiples = find_common_slope(program, multiples)
    whitened = torch.cat([deviation, linearise_root(bound) @ bound.factor.mT @ slope], 1)
    depths = program.depths()
    unpaid = (multiples[..., None] * deviation - mean_dual) / depths.sqrt()
    cones = [
        whitened[:, None],
        torch.cat([length, mean_dual], 1)[:, None],
        torch.stack([moment_dual + fees, moment_dual - fees, unpaid], 2),
    ]
    return program._replace(
        cost=program.cost + moment_dual[:, 0] + reach[:, None] * length[:, 0],
        pieces=program.pieces + pad((fees * depths)[:, :, None], (0, 0, 0, slope.shape[1])),
        cones=join_cones(cones),
    )


def recover_slope_dual(program: Program, answer: Answer, context: Context) -> Tensor:
    """The dual variable of Σ0, in natural units: Λ·ggᵀ/σ²."""
    assert context.multiples is not None
    variables, units = pad(answer.variables, (1, 0), value=1.0), context.units
    deviation, moment_dual = variables[:, -4], variables[:, -1]
    slope = units.natural_slopes((find_common_slope(program, context.multiples)[0] @ variables[..., None]).mT)
    return slope.mT @ slope * (moment_dual * units.loss / replace_zero(deviation).square())[:, None, None]


def find_common_slope(program: Program, multiples: Tensor) -> tuple[Tensor, Tensor]:
    """g, (B, K, 1 + n), and the pieces' multiples of it, which have a mean square of one."""
    multiples = multiples / replace_zero(multiples.square().mean(1, keepdim=True)).sqrt()
    return (program.pieces[:, :, 1:] * multiples[..., None, None]).mean(1), multiples
