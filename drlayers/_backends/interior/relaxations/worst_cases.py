"""Searching the moment set's worst cases for one that is near the samples.

In whitened coordinates, let piece j have the multiple s_j and the mass p_j, and let −y be the dual of the slope's cone.
A distribution is a worst case, and leaves the decision optimal, if its atoms are s_j·y/Σps² + w, with w orthogonal to
y, E[s·w] = 0 and E[wwᵀ] ⪯ I. The atoms follow the alternating direction method of multipliers, and the masses mirror
descent. Each round ends on a worst case, so the first that is near enough settles the question.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ...._problem.units import replace_zero
from ...._safeguards.interior import RELAXING
from ...._spectra import eigenpairs
from ..algebra import dot, total, weighted_sum, zero_nonfinite


class WorstCases(NamedTuple):
    """With an atom for each block, in the solver's layout."""

    tilt: Tensor  # y, (B, R, 1)
    multiples: Tensor  # s, (B, J, 1)
    totals: Tensor  # p, (B, J, 1)
    weights: Tensor  # of the samples, (B, 1, N)

    def places(self) -> Tensor:
        """Each piece's atoms along y, as multiples of it, (B, J, 1)."""
        return self.multiples / replace_zero(total(self.multiples.square() * self.totals))

    def shares(self, scores: Tensor) -> Tensor:
        """Each sample's shares of the pieces, (B, J, N): a softmax of the scores, shifted to give the masses p."""
        for _ in range(RELAXING.matching_steps):
            shares = scores.softmax(1)
            excess = weighted_sum(shares, self.weights) - self.totals
            slopes = weighted_sum(shares * (1 - shares), self.weights)
            scores = scores - zero_nonfinite(excess / (2 * slopes)).clamp(-1, 1)
        # The proof needs p exactly, so whatever is still too much goes to the pieces that lack it.
        shares = normalize(scores.softmax(1).clamp_min(1e-12), 1)
        kept = shares * (self.totals / weighted_sum(shares, self.weights)).clamp_max(1)
        lacking = (self.totals - weighted_sum(kept, self.weights)).relu()
        return kept + (1 - kept.sum(1, keepdim=True)).relu() * lacking / replace_zero(total(lacking))

    def nearest(self, atoms: Tensor, masses: Tensor) -> tuple[Tensor, Tensor]:
        """The projection in the mean of squares, and what its multipliers charge for each atom's mass."""
        count, axis = self.weights.shape[2], normalize(self.tilt, eps=1e-300)
        multiples, places = (each.mT.repeat_interleave(count, 2) for each in (self.multiples, self.places()))
        rest = atoms - axis * dot(axis, atoms)
        drift = weighted_sum(rest, multiples * masses) * places
        rest = rest - drift
        moments, axes = eigenpairs(zero_nonfinite((rest * masses) @ rest.mT))
        inside = (axes * moments.clamp_min(1).rsqrt()[:, None]) @ (axes.mT @ rest)
        return inside + self.tilt * places, dot(inside, drift + (rest - inside) / 2)


def comes_within(radius: Tensor, order: int, factor: Tensor, samples: Tensor, cases: WorstCases) -> Tensor:
    """Where a worst case is found within the radius, (B, 1, 1). A whitened move d is ‖factor·d‖ long."""
    curvatures, axes = eigenpairs(factor.mT @ factor)
    curvatures = curvatures.relu()[..., None]
    counted = curvatures > 1e-14 * curvatures[:, -1:]
    penalty = RELAXING.penalty * (total(curvatures.log().where(counted, 0.0)) / total(counted).clamp_min(1)).exp()

    starts = wanted = samples.repeat(1, 1, cases.totals.shape[1])
    scores, distance = 2 * cases.places() * dot(cases.tilt, samples), torch.full_like(radius, torch.inf)
    found, hopeful = torch.zeros_like(radius, dtype=torch.bool), radius > 0
    for rounds_left in range(RELAXING.most_rounds, 0, -1):
        shares = cases.shares(scores)
        masses = (shares * cases.weights).flatten(1)[:, None]
        atoms, charges = cases.nearest(wanted, masses)
        costs = (factor @ (atoms - starts)).norm(dim=1, keepdim=True) ** order
        before, distance = distance, total(masses * costs) ** (1 / order)
        found |= hopeful & (distance < radius)
        hopeful &= ~found & (distance - radius < rounds_left * (before - distance))
        if not hopeful.any():
            break
        reduced_costs = costs / (order * distance**order) + penalty * charges / distance.square()
        scores = shares.log() - RELAXING.mass_step * reduced_costs.view_as(shares)
        multipliers = (wanted - atoms) * (rounds_left < RELAXING.most_rounds)
        moves = _shorten_moves(axes.mT @ (atoms - multipliers - starts), curvatures / penalty, masses, order)
        wanted = atoms.lerp(starts + axes @ moves, RELAXING.over_relaxation) + multipliers
    return found


def _shorten_moves(moves: Tensor, curvatures: Tensor, masses: Tensor, order: int) -> Tensor:
    """The cost's proximal step, along its axes. For order 1, a length is bounded by the parabola that touches it."""
    shorter = moves / (1 + curvatures)
    for _ in range(2 if order == 1 else 0):
        lengths = dot(shorter.square(), curvatures).sqrt()
        shorter = moves / (1 + curvatures * zero_nonfinite(total(lengths * masses) / lengths).clamp_max(1e3))
    return shorter
