"""The region in which the second moment is bounded.

Each block is a true semidefinite pair, [Λ, −η/2; ·, ℓ] against [X, q; ·, π], but is never stored as one. The primal
matrix is known by its *maximiser* Λ⁻¹η/2 and slack s, the dual by its *atom* q/π and mass π. Only the sum of the X
matters, so one slack matrix D = ΣX − Σπ·atom·atomᵀ stands for them all. Steps are straight lines in the
matrices, so residuals shrink in proportion to a step's length, as in any conic method.

The state lives in a basis that is chosen anew after each step, in which Λ is the identity and the ℓ2 norm is
diagonal. That keeps a nearly singular Λ accurate, and makes each block's K×K system diagonal.
"""

from abc import abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from ..algebra import (
    dot,
    least_eigenvalue,
    magnitude,
    smallest,
    symmetrise,
    total,
    unit_matrix,
    weighted_sum,
)
from ..cones import Lengths, Target
from .axes import find_orthogonal_axes
from .base import DiagonalInverse, RegionOffsets, RegionSystem
from .polyhedral import DenseInverse


def choose_log_det_weight(size: int, pieces: int) -> float:
    """The weight of log det Λ in the barrier, for data of this many coordinates.

    The plain conic barrier has 1 for each piece. With a quarter, or down to a tenth for many coordinates, the
    directions of Λ no longer crowd out the transport cone, which saves about a quarter of the iterations.
    """
    return pieces * min(0.25, max(0.1, 10 / size))


class State(NamedTuple):
    basis: Tensor  # V, with VᵀΛV = I, (B, K, K)
    root: Tensor  # V⁻¹
    maximiser: Tensor  # (B, K, M)
    slack: Tensor  # s, (B, 1, M)
    atom: Tensor  # (B, K, M)
    mass: Tensor  # π, (B, 1, M)
    moment_slack: Tensor  # D, (B, K, K)


class Step(NamedTuple):
    """The primal step as seen from the maximiser, and the dual step as seen from the atom."""

    moment_dual: Tensor  # dΛ
    edge: Tensor  # dΛ·maximiser − dη/2
    slack: Tensor
    mass: Tensor
    shift: Tensor  # dq − atom·dπ
    scatter: Tensor  # the step of the second moment about the maximisers


class Rhs(NamedTuple):
    scatter: Tensor
    gradient: Tensor


class Turn(NamedTuple):
    """A change to the next basis."""

    basis: Tensor
    points: Tensor  # takes a point's coordinates there
    slopes: Tensor  # and a slope's

    def state(self, old: State, maximiser: Tensor, slack: Tensor, atom: Tensor, mass: Tensor, spread: Tensor) -> State:
        """The maximiser is in the next basis already. The atom and the slack matrix are not."""
        moment_slack = symmetrise(self.points.bmm(spread).bmm(self.points.mT))
        return State(self.basis, self.points.bmm(old.root), maximiser, slack, self.points.bmm(atom), mass, moment_slack)


class Bound(NamedTuple):
    """A `MomentBound` on its range, of R coordinates."""

    factor: Tensor  # (B, K, R)
    limit: Tensor  # Σ, on this problem's own range, (B, R, R)
    whitener: Tensor  # (B, R, K)
    idle: Tensor  # one for each of the R that lies outside that range, (B, 1, R). Its bound is one, and costs nothing.

    def axes(self, basis: Tensor) -> Tensor:
        """The rotation of `basis` that makes its vectors orthogonal in the data's coordinates."""
        return find_orthogonal_axes(self.factor.bmm(basis))

    def turn(self, basis: Tensor, moment_dual: Tensor) -> Turn:
        """To the basis that suits a new Λ, which is given in the present one."""
        root = torch.linalg.cholesky_ex(moment_dual).L
        whitener = torch.linalg.solve_triangular(root, unit_matrix(root.shape[1], root.device), upper=False)
        whitened = basis.bmm(whitener.mT)
        axes = self.axes(whitened)
        return Turn(whitened.bmm(axes), root.bmm(axes).mT, axes.mT.bmm(whitener))


class MomentSystem(RegionSystem):
    """A subclass lays dΛ out as unknowns of θ."""

    def __init__(self, data: Bound, state: State, weights: Tensor, pieces: int) -> None:
        self.data, self.state, self.weights, self.pieces = data, state, weights, pieces
        self.identity = unit_matrix(state.basis.shape[1], weights.device)
        self.log_det_weight = choose_log_det_weight(data.factor.shape[1], pieces)
        self.degree = pieces + self.log_det_weight * state.basis.shape[1]
        self.vectors = data.factor.bmm(state.basis)
        self.idle_degree = self.log_det_weight * total(data.idle)
        self.bound = state.root.bmm(data.limit).bmm(state.root.mT)
        self.mass, self.moment = state.mass, state.mass * state.atom
        self.slope, self.level = state.maximiser + state.maximiser, state.slack + dot(state.maximiser, state.maximiser)
        self.offset = state.atom - state.maximiser  # zero on the central path
        self.weighted_offset = self.offset * (state.mass * weights)
        self.scatter = state.moment_slack.baddbmm(self.weighted_offset, self.offset.mT)
        self.scatter_trace = self._trace(self.scatter)

    def _trace(self, matrix: Tensor) -> Tensor:
        return total(matrix * self.identity)

    def to_data(self, vector: Tensor) -> Tensor:
        return self.vectors.bmm(vector)

    def from_data(self, slope: Tensor) -> Tensor:
        return self.vectors.mT.bmm(slope)

    def stretch(self) -> Tensor:
        return 1 + self.vectors.norm(dim=1)[..., None]

    def cost(self) -> Tensor:
        return self._trace(self.bound)

    def cost_change(self, step: Step) -> Tensor:
        return total(self.bound * step.moment_dual)

    def gap(self) -> Tensor:
        return weighted_sum(self.mass * self.state.slack, self.weights) + self.scatter_trace

    def off_centre(self, barrier: Tensor) -> Tensor:
        share = self.mass / barrier
        blocks = (share * self.state.slack - 1).square() + 2 * share * dot(self.offset, self.offset)
        error = self.scatter / (self.log_det_weight * barrier) - self.identity
        return weighted_sum(blocks, self.weights) + self.log_det_weight * total(error.square())

    def cost_row(self) -> list[Tensor]:
        return [self.pack(self.bound)]

    def residual(self, multiplier: Tensor | None) -> Tensor:
        state = self.state
        self.demand = (self.bound if multiplier is None else self.bound * multiplier).baddbmm(
            state.root * self.data.idle, state.root.mT
        )
        return (self.demand - state.moment_slack).baddbmm_(self.moment * self.weights, state.atom.mT, alpha=-1)

    def infeasibility(self, residual: Tensor) -> Tensor:
        return magnitude(residual) / (1 + magnitude(self.demand))

    def linearise(self, transport_diagonal: Tensor) -> DiagonalInverse | DenseInverse:
        """The HKM linearisation, with D taken for a multiple of Λ⁻¹ where it meets a single block."""
        state = self.state
        self.centre, self.mass_scaling = state.maximiser.add(self.offset, alpha=0.5), state.slack / state.mass
        # On the central path the two terms are equal. The second holds the maximiser still where the slack runs out.
        inverse_scaling = state.mass.addcdiv(self._trace(state.moment_slack) / (self.degree - self.pieces), state.slack)
        self.scaling, self.share = 4 / inverse_scaling, state.mass / inverse_scaling
        self.near_offset = self.share * self.offset
        self.anchor, self.far_offset = state.maximiser + self.near_offset, self.offset - self.near_offset
        self.curvature = state.moment_slack.baddbmm(self.weighted_offset, self.far_offset.mT)
        self.block_inverse: DiagonalInverse | DenseInverse
        if transport_diagonal.shape[1] == 1:
            squares = self.vectors.square().sum(1)[..., None]
            self.block_inverse = DiagonalInverse(
                self.scaling.addcmul(transport_diagonal, squares).reciprocal_(), self.vectors
            )
        else:
            self.block_inverse = DenseInverse.of(self.scaling, transport_diagonal, self.vectors, self.identity)
        self.weighted_anchor = self.anchor * self.weights
        return self.block_inverse

    def partners(self, shift_by_mass: Tensor, shift_by_multiplier: Tensor) -> tuple[Tensor, Tensor]:
        """In dΛ, a block's mass row and its projection row are each partnerᵀ·dΛ·anchor."""
        return (self.near_offset - self.state.atom).add_(shift_by_mass, alpha=2), -2 * shift_by_multiplier

    @abstractmethod
    def unpack(self, unknowns: Tensor) -> Tensor:
        """dΛ."""

    @abstractmethod
    def pack(self, matrix: Tensor) -> Tensor:
        """The transpose of `unpack`."""

    def _rhs(self, target: Target | None, affine: Step | None) -> tuple[Tensor | float, Tensor, Tensor]:
        """What complementarity asks of the new mass, of the shift (negated) and of the scatter's step."""
        if target is None:
            return 0.0, self.offset * (self.mass / 2), -self.scatter
        slack = self.state.slack
        scatter = self.identity * (self.log_det_weight * target.barrier) - self.scatter
        if affine is None:
            mass = target.barrier / slack
            return mass, self.offset * ((mass + self.mass) / 2), scatter
        # Mehrotra's term, sym(dZ·dS·S⁻¹), entry by entry.
        moved = affine.shift.addcmul(self.offset, affine.mass).mul_(target.correction)
        gained, spread = affine.mass * target.correction, affine.scatter * target.correction
        mass = (target.barrier - dot(moved, affine.edge)).addcmul_(gained, affine.slack, value=-1) / slack
        shift = (moved * affine.slack).baddbmm_(spread, affine.edge, alpha=1 / self.log_det_weight).div_(slack)
        shift = shift.addcmul_(affine.edge, gained).addcmul_(self.offset, mass + self.mass)
        second_order = spread.bmm(affine.moment_dual).baddbmm_(moved * self.weights, affine.edge.mT)
        return mass, shift.baddbmm_(affine.moment_dual, moved, beta=0.5, alpha=0.5), scatter - symmetrise(second_order)

    def offsets(self, residual: Tensor, target: Target | None, affine: Step | None) -> RegionOffsets:
        mass, shift, scatter = self._rhs(target, affine)
        slope = self.scaling * shift
        gradient = (residual - scatter).baddbmm_(slope, self.weighted_offset.mT, alpha=-0.5)
        return RegionOffsets(slope, self.mass_scaling * (mass - self.mass), Rhs(scatter, gradient))

    def dual_gradient(self, offsets: RegionOffsets, shift: Tensor) -> list[Tensor]:
        gradient = offsets.own.gradient.baddbmm(shift, self.weighted_anchor.mT, alpha=-2)
        return [self.pack(gradient)]

    def apply(self, slopes: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        moment_dual = self.unpack(change)
        return slopes.baddbmm_(moment_dual, self.anchor, alpha=-2), moment_dual

    def step(self, offsets: RegionOffsets, mass: Tensor, shift: Tensor, moment_dual: Tensor) -> Step:
        anchor_edge = offsets.slope.addcmul(self.scaling, shift).mul_(-0.5)
        turned = moment_dual.bmm(self.near_offset)
        slack = offsets.level.addcmul(self.mass_scaling, mass, value=-1)
        slack = slack - (self.offset * anchor_edge).addcmul_(self.near_offset, turned, value=-1).sum(1, keepdim=True)
        scatter = self.curvature.bmm(moment_dual).baddbmm_(anchor_edge, self.weighted_offset.mT)
        scatter = scatter.baddbmm_(self.near_offset * (mass * self.weights), self.far_offset.mT, alpha=-1)
        shift = shift.addcmul(self.offset, mass, value=-0.5)
        return Step(moment_dual, anchor_edge - turned, slack, mass, shift, offsets.own.scatter - symmetrise(scatter))

    def rates(self, step: Step) -> list[Lengths]:
        # A block's matrix is safe if the 2×2 one with dΛ's least eigenvalue in place of dΛ is.
        moment_dual, slack = least_eigenvalue(step.moment_dual), step.slack / self.state.slack
        half = (slack - moment_dual) / 2
        spread = half.square().addcdiv_(dot(step.edge, step.edge), self.state.slack).sqrt()
        return [Lengths(smallest(half - spread) + moment_dual, smallest(step.mass / self.mass))]

    def _slack_slope(self, step: Step, length: Tensor) -> tuple[Tensor, Tensor]:
        """The slope of the chord from D to where this length takes it, and each atom's move for a unit length."""
        stride = step.shift / self.mass.addcmul(step.mass, length)
        weighted_shift = step.shift.addcmul(self.offset, step.mass, value=0.5).mul_(self.weights)
        slope = step.scatter.baddbmm(weighted_shift, self.offset.mT, alpha=-2)
        return symmetrise(slope.baddbmm_(stride * (length * self.weights), step.shift.mT, alpha=-1)), stride

    def shorten(self, step: Step, lengths: Lengths, fraction: Tensor) -> Lengths:
        # D is concave along the step, so it lies above its chord.
        slope, _ = self._slack_slope(step, lengths.dual)
        root = torch.linalg.cholesky_ex(self.state.moment_slack).L
        whitener = torch.linalg.solve_triangular(root, self.identity, upper=False)
        rate = least_eigenvalue(whitener.bmm(slope).bmm(whitener.mT))
        return Lengths(lengths.primal, lengths.dual / (-rate * lengths.dual / fraction).clamp_min(1))

    def add_step(self, step: Step, lengths: Lengths) -> State:
        state = self.state
        turn = self.data.turn(self.state.basis, self.identity.addcmul(step.moment_dual, lengths.primal))
        edge = (turn.slopes * lengths.primal).bmm(step.edge)
        slope, stride = self._slack_slope(step, lengths.dual)
        return turn.state(
            state,
            turn.points.bmm(state.maximiser).sub_(edge),
            state.slack.addcmul(step.slack, lengths.primal) - dot(edge, edge),
            state.atom.addcmul(stride, lengths.dual),
            state.mass.addcmul(step.mass, lengths.dual),
            state.moment_slack.addcmul(slope, lengths.dual),
        )
