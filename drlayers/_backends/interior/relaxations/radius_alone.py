"""Without the moment bound: a Wasserstein ball whose moves stay in Σ0's range."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...._problem.ambiguity.wasserstein import add_slope_penalty
from ...._problem.program import Answer, MomentBound, Program, identity
from ...._safeguards.interior import RELAXING
from ...._spectra import eigenpairs
from ..algebra import magnitude, orthonormalise, zero_nonfinite
from ..method.newton import Iterate
from .base import Whole


class RadiusAlone(NamedTuple):
    program: Program
    whole: Whole
    possible: Tensor  # (B,)

    @staticmethod
    def of(whole: Whole) -> "RadiusAlone | None":
        projector, accurate = _build_projector(whole.region)
        if not (possible := whole.in_range & accurate).any():
            return None
        pieces = whole.program.pieces
        projected = whole.program._replace(
            pieces=torch.cat([pieces[:, :, :1], projector[:, None] @ pieces[:, :, 1:]], 2)
        )
        return RadiusAlone(add_slope_penalty(projected, whole.radius, whole.order, 2), whole, possible)

    @staticmethod
    def title() -> str:
        return "Without the moment bound"

    def is_tight(self, solution: Iterate) -> Tensor:
        """A piece's cone has the sum of its samples' moves as a dual. For order 1 they may share that in any way."""
        assert solution.decision.cones
        whole, samples = self.whole, self.whole.white_samples()[:, :, None]
        masses = solution.adversary.blocks.dual.view(len(samples), 1, -1, samples.shape[3])
        masses = masses * whole.program.weights[:, None, None]
        totals = -math.sqrt(whole.order) * (whole.region.whitener @ solution.decision.cones.dual[:, whole.order :])
        parts, excess = torch.ones_like(masses), torch.full_like(whole.radius, torch.inf)
        found, hopeful = torch.zeros_like(self.possible), self.possible
        for rounds_left in range(RELAXING.most_rounds if whole.order == 1 else 1, 0, -1):
            atoms = (samples + totals[..., None] * parts / (masses * parts).sum(3, keepdim=True)).flatten(2)
            moment = (atoms * masses.flatten(2)) @ atoms.mT
            excesses, axes = eigenpairs(zero_nonfinite(moment - (1 - RELAXING.spare) * whole.region.bound))
            before, excess, worst = excess, excesses[:, -1], axes[..., -1:].mT
            found = found | hopeful & (excess < 0) & moment.isfinite().flatten(1).all(1)
            hopeful = hopeful & ~found & (excess < rounds_left * (before - excess))
            if not hopeful.any():
                break
            # Mirror descent: the samples that lie farthest out along the worst axis take less of the move.
            outward = (worst @ totals).sign()[..., None] * (worst @ atoms).view_as(parts)
            parts = parts * (-RELAXING.share_step * outward).softmax(3)
        return found

    def add_duals(self, answer: Answer) -> Answer:
        batch, _, size = self.program.samples.shape
        dual = self.program._read("radius_dual", answer.variables)[:, 0].detach()
        return answer._replace(transport_price=dual, region_price=dual.new_zeros(batch, size, size))


def _build_projector(region: MomentBound) -> tuple[Tensor, Tensor]:
    """The orthogonal projector, right to first order in the factor, and where it is accurate."""
    factor, unit = region.factor.detach(), identity(region.factor.shape[2], region.factor)
    # A column outside this problem's own range is zero. It gets a coordinate of its own to point along.
    stand_ins = unit * factor.eq(0).all(1, keepdim=True)
    columns = zero_nonfinite(orthonormalise(torch.cat([factor, stand_ins], 1)))
    basis = columns[:, : factor.shape[1]]
    projector = basis @ basis.mT
    if region.factor.requires_grad:
        change = (region.factor - factor) @ (region.whitener @ projector)
        tilt = change - projector @ change
        projector = projector + tilt + tilt.mT
    return projector, magnitude(columns.mT @ columns - unit).flatten() <= RELAXING.basis_error
