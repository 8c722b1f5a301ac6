"""Without the radius: the moment set, against slopes that are multiples of one vector."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from ...._problem.ambiguity.one_slope import find_common_slope, read_slope_dual, reduce_to_slope
from ...._problem.program import Answer, Program, identity
from ...._safeguards.interior import RELAXING
from ..algebra import magnitude
from ..method.newton import Iterate
from .base import Whole
from .worst_cases import WorstCases, comes_within

# The second moment keeps the whitened mean within one, so this limit on it never binds.
SLACK_REACH = 2.0


class BoundAlone(NamedTuple):
    program: Program
    whole: Whole
    multiples: Tensor  # s, (B, J)
    possible: Tensor  # (B,)

    @staticmethod
    def of(whole: Whole) -> "BoundAlone | None":
        program, region = whole.program, whole.region
        if program.multiples is None:
            return None
        with torch.no_grad():
            slope, multiples = find_common_slope(program, program.multiples)
            # A subclass of the set may have changed the slopes or the bound since.
            slopes = program.pieces[:, :, 1:].flatten(2)
            same = magnitude(slopes - multiples[..., None] * slope.flatten(1)[:, None]) <= 1e-12 * magnitude(slopes)
            white = magnitude(region.bound - identity(region.bound.shape[1], slope)) == 0
        if not (possible := whole.in_range & (same & white).flatten()).any():
            return None
        relaxed = reduce_to_slope(program, region, program.multiples, torch.full_like(whole.radius, SLACK_REACH))
        return BoundAlone(relaxed, whole, multiples, possible)

    @staticmethod
    def title() -> str:
        return "Without the radius"

    def is_tight(self, solution: Iterate) -> Tensor:
        assert solution.decision.cones
        whole, samples = self.whole, self.whole.white_samples()
        tilt = -solution.decision.cones.dual[:, 1 : 1 + samples.shape[1], :1]
        totals, weights = normalize(solution.adversary.blocks.dual.mT, 1), whole.program.weights[:, None]
        cases = WorstCases(tilt, self.multiples[..., None], totals, weights)
        radius = ((1 - RELAXING.spare) * whole.radius * self.possible)[:, None, None]
        return comes_within(radius, whole.order, whole.region.factor, samples, cases).flatten()

    def add_duals(self, answer: Answer) -> Answer:
        with torch.no_grad():
            factor, (slope, weight) = (
                self.whole.region.factor,
                read_slope_dual(self.program, answer.variables, self.multiples),
            )
            white = pad(slope @ factor, (factor.shape[1] - factor.shape[2], 0))
            return answer._replace(
                transport_price=torch.zeros_like(weight[:, 0, 0]), region_price=white.mT @ white * weight
            )
