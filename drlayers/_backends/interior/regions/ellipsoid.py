"""The moment bound's data, and the states that a solve may start from."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._assumptions import usually
from ...._problem.program import MomentBound
from ..algebra import dot, unit_matrix, weighted_sum
from ..matrix_free.operator import WholeSystem
from .base import Start
from .moment import Bound, MomentSystem, State, choose_log_det_weight
from .packing import PackedSystem


class Ellipsoid(NamedTuple):
    bound: Bound
    matrix_free: bool

    @classmethod
    def of(cls, region: MomentBound, pieces: int, matrix_free: bool) -> "Ellipsoid":
        idle = region.factor.eq(0).all(1, keepdim=True).to(region.factor.dtype)
        return cls(Bound(region.factor, region.bound * (1 - idle.maximum(idle.mT)), region.whitener, idle), matrix_free)

    @staticmethod
    def least_supply() -> float:
        return 0.0  # more mass could empty the set

    @staticmethod
    def trim(region: MomentBound) -> MomentBound:
        """Σ0's null space comes first among the factor's columns."""
        if usually(region.factor[..., 0].ne(0).any(1)):
            return region
        kept = slice(-max(1, int(region.factor.ne(0).any(1).any(0).cumsum(0).gt(0).sum())), None)
        return MomentBound(region.factor[..., kept], region.bound[:, kept, kept], region.whitener[:, kept])

    @staticmethod
    def dual_order(region: MomentBound) -> int:
        return region.factor.shape[2]

    def start(self, start: Start) -> State:
        """Start at the samples, drawn in towards the centre if they break the bound."""
        bound, size, mass = self.bound, self.bound.limit.shape[1], start.mass
        identity, white = unit_matrix(size, mass.device), bound.whitener.bmm(start.samples)
        used = weighted_sum(mass * dot(white, white), start.weights) / size
        moment_slack = choose_log_det_weight(bound.factor.shape[1], start.pieces) * start.barrier
        moment_dual = moment_slack
        if start.multiplier is not None:
            used, moment_dual = used / start.multiplier, moment_dual / start.multiplier
        moment_dual, axes = moment_dual / (1 - used).clamp_min(0.5), bound.axes(identity.expand_as(bound.limit))
        atom = axes.mT.bmm(white) * (moment_dual / used.clamp_min(1)).sqrt()
        basis, root = axes * moment_dual.rsqrt(), axes.mT * moment_dual.sqrt()
        return State(basis, root, atom, start.barrier / mass, atom, mass, identity * moment_slack)

    def export(self, state: State) -> State:
        """With the basis in the data's coordinates, as the whitened ones turn when Σ0 changes."""
        return state._replace(basis=self.bound.factor.bmm(state.basis), root=state.root.bmm(self.bound.whitener))

    def blend(self, exported: State, start: State, share: Tensor, weights: Tensor) -> State:
        """A straight line in the blocks' true matrices, worked out in the start's basis."""
        old, kept, bound = exported, 1 - share, self.bound
        of_duals = old.root.bmm(bound.factor).bmm(start.basis).mT
        of_atoms = start.root.bmm(bound.whitener).bmm(old.basis)
        moment_dual = torch.lerp(of_duals.bmm(of_duals.mT), unit_matrix(start.basis.shape[1], share.device), share)
        half_slope = torch.lerp(of_duals.bmm(old.maximiser), start.maximiser, share)
        old_level, first_level = (each.slack + dot(each.maximiser, each.maximiser) for each in (old, start))
        mass, apart = torch.lerp(old.mass, start.mass, share), of_atoms.bmm(old.atom) - start.atom
        old_share = kept * old.mass / mass
        moment_slack = torch.lerp(of_atoms.bmm(old.moment_slack).bmm(of_atoms.mT), start.moment_slack, share)
        moment_slack.baddbmm_(apart * (weights * old_share * share * start.mass), apart.mT)

        turn = bound.turn(start.basis, moment_dual)
        maximiser = turn.slopes.bmm(half_slope)
        slack = (torch.lerp(old_level, first_level, share) - dot(maximiser, maximiser)).maximum(share * start.slack)
        return turn.state(start, maximiser, slack, start.atom.addcmul(apart, old_share), mass, moment_slack)

    def read_dual(self, state: State) -> Tensor:
        dropped = self.bound.factor.shape[1] - self.bound.factor.shape[2]
        return pad(state.root.mT.bmm(state.root), (dropped, 0, dropped, 0))

    def at(self, state: State, weights: Tensor, pieces: int) -> MomentSystem:
        return (WholeSystem if self.matrix_free else PackedSystem)(self.bound, state, weights, pieces)
