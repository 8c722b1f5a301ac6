"""The region in which the second moment is bounded.

Each block is a true semidefinite pair, [Λ, −η/2; ·, ℓ] against [X, q; ·, π], but is never stored as one. The primal
matrix is known by its *peak* Λ⁻¹η/2 and slack s, the dual by its *atom* q/π and mass π. Only the sum of the X
matters, so one *spare* matrix D = ΣX − Σπ·atom·atomᵀ stands for them all. Steps are straight lines in the
matrices, so residuals shrink in proportion to a step's length, as in any conic method.

The state lives in a basis that is chosen anew after each step, in which Λ is the identity and the ℓ2 norm is
diagonal. That keeps a nearly singular Λ accurate, and makes each block's K×K system diagonal.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .algebra import dot, finite, least_eigenvalue, magnitude, smallest, symmetric, total, weighted_sum
from .cones import Lengths, Target
from .packing import AnyCompliance, DenseCompliance, add_row_curvature, packing, shifted
from .region import DiagonalCompliance, RegionOffsets, RegionSystem, Start

# The weight of log det Λ in the barrier, for each piece. The plain conic barrier has 1. With a quarter, the K
# directions of Λ no longer crowd out the transport cone, which saves about a quarter of the iterations.
PRICE_WEIGHT = 0.25


class State(NamedTuple):
    basis: Tensor  # V, with VᵀΛV = I, (B, K, K)
    peak: Tensor  # (B, K, M)
    slack: Tensor  # s, (B, 1, M)
    atom: Tensor  # (B, K, M)
    mass: Tensor  # π, (B, 1, M)
    spare: Tensor  # D, (B, K, K)


class Step(NamedTuple):
    """The primal step as seen from the peak, and the dual step as seen from the atom."""

    price: Tensor  # dΛ
    tilt: Tensor  # dΛ·peak − dη/2
    slack: Tensor
    mass: Tensor
    shift: Tensor  # dq − atom·dπ
    scatter: Tensor  # the step of the second moment about the peaks


class Aims(NamedTuple):
    scatter: Tensor
    force: Tensor


class Ellipsoid(NamedTuple):
    factor: Tensor
    bound: Tensor
    whitener: Tensor

    def start(self, start: Start) -> State:
        """Start at the samples, drawn in towards the centre if they break the bound."""
        size, mass = self.factor.shape[1], start.mass
        identity, white = packing(size, mass.device).identity, self.whitener.bmm(start.samples)
        used = weighted_sum(mass * dot(white, white), start.weights) / size
        spare = PRICE_WEIGHT * start.pieces * start.barrier
        price, axes = spare / (1 - used).clamp_min(0.5), self.axes(identity.expand_as(self.factor))
        atom = axes.mT.bmm(white) * (price / used.clamp_min(1)).sqrt()
        return State(axes * price.rsqrt(), atom, start.barrier / mass, atom, mass, identity * spare)

    def axes(self, basis: Tensor) -> Tensor:
        """The rotation of `basis` that makes its vectors orthogonal in the data's coordinates."""
        vectors = self.factor.bmm(basis)
        return torch.linalg.eigh(finite(vectors.mT.bmm(vectors))).eigenvectors

    def at(self, state: State, weights: Tensor, pieces: int) -> "MomentSystem":
        return MomentSystem(self, state, weights, pieces)


class MomentSystem(RegionSystem):
    def __init__(self, data: Ellipsoid, state: State, weights: Tensor, pieces: int) -> None:
        self.data, self.state, self.weights, self.pieces = data, state, weights, pieces
        self.packing = packing(state.basis.shape[1], weights.device)
        self.price_weight = PRICE_WEIGHT * pieces
        self.degree = pieces + self.price_weight * state.basis.shape[1]
        self.vectors = data.factor.bmm(state.basis)
        self.root = torch.linalg.inv_ex(state.basis).inverse
        self.bound = self.root.bmm(data.bound).bmm(self.root.mT)
        self.mass, self.moment = state.mass, state.mass * state.atom
        self.slope, self.level = state.peak + state.peak, state.slack + dot(state.peak, state.peak)
        self.offset = state.atom - state.peak  # zero on the central path
        self.weighted_offset = self.offset * (state.mass * weights)
        self.scatter = state.spare.baddbmm(self.weighted_offset, self.offset.mT)
        self.scatter_trace = self._trace(self.scatter)

    def _trace(self, matrix: Tensor) -> Tensor:
        return total(matrix * self.packing.identity)

    def to_data(self, vector: Tensor) -> Tensor:
        return self.vectors.bmm(vector)

    def from_data(self, slope: Tensor) -> Tensor:
        return self.vectors.mT.bmm(slope)

    def stretch(self) -> Tensor:
        return 1 + self.vectors.norm(dim=1)[..., None]

    def cost(self) -> Tensor:
        return self._trace(self.bound)

    def cost_change(self, step: Step) -> Tensor:
        return total(self.bound * step.price)

    def price(self) -> Tensor:
        return self.root.mT.bmm(self.root)

    def gap(self) -> Tensor:
        return weighted_sum(self.mass * self.state.slack, self.weights) + self.scatter_trace

    def off_centre(self, barrier: Tensor) -> Tensor:
        share = self.mass / barrier
        blocks = (share * self.state.slack - 1).square() + 2 * share * dot(self.offset, self.offset)
        spare = self.scatter / (self.price_weight * barrier) - self.packing.identity
        return weighted_sum(blocks, self.weights) + self.price_weight * total(spare.square())

    def residual(self) -> Tensor:
        return (self.bound - self.state.spare).baddbmm_(self.moment * self.weights, self.state.atom.mT, alpha=-1)

    def infeasibility(self, residual: Tensor) -> Tensor:
        return magnitude(residual) / (1 + magnitude(self.bound))

    def linearise(self, transport_stiffness: Tensor) -> AnyCompliance:
        """The HKM linearisation, with D taken for a multiple of Λ⁻¹ where it meets a single block."""
        state = self.state
        self.centre, self.softness = state.peak.add(self.offset, alpha=0.5), state.slack / state.mass
        # On the central path the two terms are equal. The second holds the peak still where the slack runs out.
        inertia = state.mass.addcdiv(self._trace(state.spare) / (self.degree - self.pieces), state.slack)
        self.stiffness, self.share = 4 / inertia, state.mass / inertia
        self.lead = self.share * self.offset
        self.anchor, self.trail = state.peak + self.lead, self.offset - self.lead
        self.curvature = state.spare.baddbmm(self.weighted_offset, self.trail.mT)
        self.compliance: AnyCompliance
        if transport_stiffness.shape[1] == 1:
            squares = self.vectors.square().sum(1)[..., None]
            self.compliance = DiagonalCompliance(
                self.stiffness.addcmul(transport_stiffness, squares).reciprocal_(), self.vectors
            )
        else:
            identity = self.packing.identity
            self.compliance = DenseCompliance.of(self.stiffness, transport_stiffness, self.vectors, identity)
        self.shifted_anchor, self.weighted_anchor = shifted(self.anchor), self.anchor * self.weights
        return self.compliance

    def rows(self, first: int, lean: Tensor, yielding: Tensor) -> tuple[Tensor, Tensor]:
        partners = (self.lead - self.state.atom).add_(lean, alpha=2), -2 * yielding
        mass, advance = (self.packing.outer(self.shifted_anchor, shifted(partner), first) for partner in partners)
        return mass, advance

    def add_price_curvature(self, matrix: Tensor, slopes: Tensor, pool: Tensor) -> None:
        layout = self.packing
        batch, size, pieces, variables = slopes.shape
        first, squares = variables + 1, layout.squares(self.shifted_anchor)
        by_row = self.curvature.view(batch, 1, -1)
        weighted = self.weighted_anchor.view(batch, size, pieces, -1)
        if isinstance(self.compliance, DiagonalCompliance):
            diagonal = self.compliance.diagonal
            packed = (diagonal * self.weights).bmm(squares.mT)
            by_row = by_row.add(packed.index_select(2, layout.places), alpha=4)
            by_piece = diagonal.view_as(weighted).transpose(1, 2) @ weighted.permute(0, 2, 3, 1)
            mixed = by_piece.permute(0, 2, 3, 1) @ slopes
        else:
            whole = self.compliance.whole()
            quartic = (whole.flatten(2).mT * self.weights).bmm(squares.mT).index_select(2, layout.places)
            quartic = quartic.view(batch, *[size] * 4).transpose(2, 3).reshape(batch, size**2, -1)
            matrix[:, first:, first:] += 4 * layout.pack(layout.pack(quartic).mT)
            by_row = by_row.expand(-1, size, -1)
            by_piece = torch.einsum("bjikl,bmji->bjklm", whole.unflatten(1, (pieces, -1)), weighted)
            mixed = torch.einsum("bjklm,bljv->bkmv", by_piece, slopes)
        add_row_curvature(matrix, first, by_row)
        matrix[:, first:, :variables].sub_(layout.pack(mixed.flatten(1, 2)), alpha=2)

    def _aims(self, target: Target | None, guess: Step | None) -> tuple[Tensor | float, Tensor, Tensor]:
        """What complementarity asks of the new mass, of the shift (negated) and of the scatter's step."""
        if target is None:
            return 0.0, self.offset * (self.mass / 2), -self.scatter
        slack = self.state.slack
        scatter = self.packing.identity * (self.price_weight * target.barrier) - self.scatter
        if guess is None:
            mass = target.barrier / slack
            return mass, self.offset * ((mass + self.mass) / 2), scatter
        # Mehrotra's term, sym(dZ·dS·S⁻¹), entry by entry.
        moved = guess.shift.addcmul(self.offset, guess.mass).mul_(target.trust)
        gained, spread = guess.mass * target.trust, guess.scatter * target.trust
        mass = (target.barrier - dot(moved, guess.tilt)).addcmul_(gained, guess.slack, value=-1) / slack
        shift = (moved * guess.slack).baddbmm_(spread, guess.tilt, alpha=1 / self.price_weight).div_(slack)
        shift = shift.addcmul_(guess.tilt, gained).addcmul_(self.offset, mass + self.mass)
        second_order = spread.bmm(guess.price).baddbmm_(moved * self.weights, guess.tilt.mT)
        return mass, shift.baddbmm_(guess.price, moved, beta=0.5, alpha=0.5), scatter - symmetric(second_order)

    def offsets(self, residual: Tensor, target: Target | None, guess: Step | None) -> RegionOffsets:
        mass, shift, scatter = self._aims(target, guess)
        slope = self.stiffness * shift
        force = (residual - scatter).baddbmm_(slope, self.weighted_offset.mT, alpha=-0.5)
        return RegionOffsets(slope, self.softness * (mass - self.mass), Aims(scatter, force))

    def price_force(self, offsets: RegionOffsets, shift: Tensor) -> list[Tensor]:
        force = offsets.own.force.baddbmm(shift, self.weighted_anchor.mT, alpha=-2)
        return [self.packing.pack(force.view(len(force), -1, 1))]

    def push(self, force: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        price = self.packing.unpack(change)
        return force.baddbmm_(price, self.anchor, alpha=-2), price

    def step(self, offsets: RegionOffsets, mass: Tensor, shift: Tensor, prices: Tensor) -> Step:
        anchor_tilt = offsets.slope.addcmul(self.stiffness, shift).mul_(-0.5)
        turned = prices.bmm(self.lead)
        slack = offsets.level.addcmul(self.softness, mass, value=-1)
        slack = slack - (self.offset * anchor_tilt).addcmul_(self.lead, turned, value=-1).sum(1, keepdim=True)
        scatter = self.curvature.bmm(prices).baddbmm_(anchor_tilt, self.weighted_offset.mT)
        scatter = scatter.baddbmm_(self.lead * (mass * self.weights), self.trail.mT, alpha=-1)
        shift = shift.addcmul(self.offset, mass, value=-0.5)
        return Step(prices, anchor_tilt - turned, slack, mass, shift, offsets.own.scatter - symmetric(scatter))

    def rates(self, step: Step) -> list[Lengths]:
        # A block's matrix is safe if the 2×2 one with dΛ's least eigenvalue in place of dΛ is.
        price, slack = least_eigenvalue(step.price), step.slack / self.state.slack
        half = (slack - price) / 2
        spread = half.square().addcdiv_(dot(step.tilt, step.tilt), self.state.slack).sqrt()
        return [Lengths(smallest(half - spread) + price, smallest(step.mass / self.mass))]

    def _spare_slope(self, step: Step, length: Tensor) -> tuple[Tensor, Tensor]:
        """The slope of the chord from D to where this length takes it, and each atom's move for a unit length."""
        stride = step.shift / self.mass.addcmul(step.mass, length)
        lead = step.shift.addcmul(self.offset, step.mass, value=0.5).mul_(self.weights)
        slope = step.scatter.baddbmm(lead, self.offset.mT, alpha=-2)
        return symmetric(slope.baddbmm_(stride * (length * self.weights), step.shift.mT, alpha=-1)), stride

    def shorten(self, step: Step, lengths: Lengths, fraction: Tensor) -> Lengths:
        # D is concave along the step, so it lies above its chord.
        slope, _ = self._spare_slope(step, lengths.dual)
        root = torch.linalg.cholesky_ex(self.state.spare).L
        whitener = torch.linalg.solve_triangular(root, self.packing.identity, upper=False)
        rate = least_eigenvalue(whitener.bmm(slope).bmm(whitener.mT))
        return Lengths(lengths.primal, lengths.dual / (-rate * lengths.dual / fraction).clamp_min(1))

    def moved(self, step: Step, lengths: Lengths) -> State:
        state, identity = self.state, self.packing.identity
        root = torch.linalg.cholesky_ex(identity.addcmul(step.price, lengths.primal)).L
        whitener = torch.linalg.solve_triangular(root, identity, upper=False)
        basis = state.basis.bmm(whitener.mT)
        axes = self.data.axes(basis)
        rebase = root.bmm(axes).mT
        tilt = (axes.mT.bmm(whitener) * lengths.primal).bmm(step.tilt)
        slope, stride = self._spare_slope(step, lengths.dual)
        return State(
            basis.bmm(axes),
            rebase.bmm(state.peak).sub_(tilt),
            state.slack.addcmul(step.slack, lengths.primal) - dot(tilt, tilt),
            rebase.bmm(state.atom.addcmul(stride, lengths.dual)),
            state.mass.addcmul(step.mass, lengths.dual),
            symmetric(rebase.bmm(state.spare.addcmul(slope, lengths.dual)).bmm(rebase.mT)),
        )
