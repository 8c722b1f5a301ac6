"""The root of the tree, as an adversary in θ = (v, β, λ).

The fees are divided by the allowance, so β costs one. A few *floors* hold β and λ above zero, and on a hull they hold λ
above each slope along which a sample can go without end.
"""

from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._problem.program import Box, BoxMenu, Expectation, HullMenu, Plan, identity
from ...._problem.program.maps import dense
from ...._records import map_tensors
from ...._safeguards.interior import REGULARISATION
from ..adversary.base import Duals
from ..adversary.masses import scale_by_multiplier, share_barrier
from ..algebra import Affine, largest, magnitude, weighted_sum
from ..cones import Lengths, Orthant, Pair, Target
from ..regions.box import Walls
from .groups import Groups
from .maximum import Maximum
from .moves import Moves
from .squares import Squares

ESCAPING_MASS = 1e-9  # of a sample's, that carries a move without end in a plan


class State(NamedTuple):
    prices: Tensor  # β and λ, (B, 2, 1)
    floors: Pair
    tree: Any


class Residuals(NamedTuple):
    prices: Tensor
    floors: Tensor
    tree: Any


class Reduced(NamedTuple):
    rhs: Tensor
    floors: Tensor
    tree: Any


def _share_options(menu: BoxMenu) -> Tensor:
    """Of the barrier, (B, N, L, groups). Far options take less, and the last splits its own with any padding.

    Options come in pairs, one down and one up, after a hull's first.
    """
    lower, upper, fees = (each == each[:, :, -1:] for each in menu[:3])
    copies = (fees & (lower & upper).unflatten(3, (fees.shape[3], -1)).all(4)).to(menu.fees)
    places = (1 - copies).cumsum(2) - (1 - copies) + isinstance(menu, HullMenu)
    shares = (1 - copies + copies / copies.sum(2, keepdim=True)) / (1 + places // 2)
    return shares / shares.sum(2, keepdim=True)


def _build_options(part: Expectation, menu: BoxMenu, fees: Tensor, weights: Tensor) -> Maximum:
    """The node of each piece and group."""
    assert part.transport
    pieces, groups, samples = part.pieces.shape[1], fees.shape[3], part.samples[:, :, None].expand_as(menu.lower)

    def by_group(table: Tensor) -> Tensor:
        """(B, N, L, any) as (B·J·groups, the group's entries, L·N)."""
        own = table.unflatten(3, (groups, -1)).permute(0, 3, 4, 2, 1).flatten(3)
        return own.repeat(1, pieces, 1, 1).flatten(0, 1)

    weights, shares = weights.repeat_interleave(pieces * groups, 0), by_group(_share_options(menu))
    if isinstance(menu, HullMenu):
        moves = ((menu.upper - samples) + (menu.lower - samples)).nan_to_num(0.0, 0.0, 0.0)
        lengths = (menu.upper - menu.lower).nan_to_num(0.0, 0.0, 0.0)
        rows = torch.cat([by_group(each) for each in (samples + moves, -fees, -lengths)], 1)
        return Maximum(rows, None, weights, shares, 1.0, None)
    box, radius = Box(by_group(menu.lower).mT, by_group(menu.upper).mT), part.transport.radius
    transport = part.transport._replace(radius=radius.repeat_interleave(pieces * groups), region=box)
    kind = Squares if transport.order == transport.norm == 2 else Moves
    inner = kind.of(points := by_group(samples).mT, transport, weights.repeat(1, 1, fees.shape[2]), shares)
    return Maximum(pad(by_group(-fees), (0, 0, points.shape[2], 1)), None, weights, shares, 1.0, inner)


class Picking(NamedTuple):
    tree: Maximum
    floors: Affine
    costs: Tensor  # of β and λ, (B, 2, 1)
    supply: Tensor  # a sample's weight over its weight in the barrier, (B, 1, N)
    allowance: Tensor
    samples: Tensor

    @staticmethod
    def of(part: Expectation, exact: bool) -> "Picking":
        transport, pieces = part.transport, pad(dense(part.pieces), (0, 2))
        assert transport
        menu = transport.region
        assert isinstance(menu, BoxMenu)
        (batch, count, _, width), groups = pieces.shape, menu.fees.shape[3]
        allowance = menu.allowance.clamp_min(1e-100)[:, None, None, None]
        fees, allowance = menu.fees.minimum(REGULARISATION.most_fee * allowance) / allowance, menu.allowance.detach()
        weights, supply = share_barrier(part.weights[:, None])
        supply = supply + (Walls.least_supply() - supply.detach()).relu()
        prices, slopes = identity(width, pieces)[-2:], pieces[:, :, 1:].unflatten(2, (groups, -1))
        lift = Affine.of(torch.cat([slopes, prices.expand(batch, count, groups, -1, -1)], 3).flatten(1, 3))
        options = _build_options(part, menu, fees, weights)._replace(focused=exact)
        options = map_tensors(lambda each: each.unflatten(0, (batch, -1)), options)
        intercepts = pieces[:, :, 0].mT.repeat_interleave(weights.shape[2], 2)
        below, shares = Groups(options, lift, count, groups), torch.ones_like(intercepts[:, :1])
        tree = Maximum(intercepts[:, 1:].contiguous(), intercepts[:, :1], weights, shares, count, below)
        floors = [prices.expand(batch, -1, -1)]
        if isinstance(menu, HullMenu):
            for sign, edges in ((1, menu.upper), (-1, menu.lower)):
                endless = edges.isinf().flatten(1, 2).any(1)[:, None, :, None]
                floors.append((prices[1] - sign * endless * pieces[:, :, 1:]).flatten(1, 2))
        costs = torch.stack([torch.ones_like(allowance), transport.radius / transport.order], 1)[..., None]
        return Picking(tree, Affine.of(torch.cat(floors, 1)), costs, supply, allowance, part.samples)

    def start(self, variables: Tensor, least_barrier: Tensor, multiplier: Tensor | None = None) -> tuple[State, Tensor]:
        """The prices start so high that the barrier's pull on the masses spends about the budgets."""
        groups: Groups = self.tree.inner
        slopes = groups.split(groups.lift(pad(variables, (0, 0, 0, 2)))).abs().sum(1)
        steepest, shares = largest(slopes.view(len(variables), -1, 1)), groups.total + self.floors.matrix.shape[1]
        barrier = ((1 + 2 * steepest) * (0.2 + self.costs[:, 1:]) / shares).maximum(least_barrier)
        prices = barrier * shares / self.costs
        floors = self.floors(whole := torch.cat([variables, prices], 1))
        tree = self.tree.start(whole, barrier, scale_by_multiplier(self.supply, multiplier))[0]
        return State(prices, Pair(floors, barrier / floors), tree), barrier

    def export(self, state: State) -> State:
        return state

    def blend(self, exported: State, start: State, share: Tensor) -> State:
        return map_tensors(lambda one, other: one.lerp(other, share.view(-1, *[1] * (one.ndim - 1))), exported, start)

    def read_duals(self, state: State) -> Duals:
        return Duals(
            state.prices[:, 1, 0], state.prices[:, 0, 0] / self.allowance.clamp_min(1 / REGULARISATION.most_fee)
        )

    def at(self, state: State, multiplier: Tensor | None = None) -> "PickingSystem":
        return PickingSystem(self, state, multiplier)


class PickingSystem:
    idle_degree: Tensor | float = 0.0

    def __init__(self, data: Picking, state: State, multiplier: Tensor | None) -> None:
        self.data, self.state, self.multiplier, self.weights = data, state, multiplier, data.tree.weights * data.supply
        self.tree = data.tree.at(state.tree, scale_by_multiplier(data.supply, multiplier))
        self.cone, self.floors = Orthant(state.floors, find_dual=True), data.floors.matrix
        self.degree = self.tree.degree + self.floors.shape[1]

    def cost(self) -> Tensor:
        return self.cost_change(self.state)

    def cost_change(self, step: State) -> Tensor:
        return weighted_sum(self.tree.levels(step.tree), self.weights).baddbmm(self.data.costs.mT, step.prices)

    def gap(self) -> Tensor:
        return self.tree.gap() + self.cone.gap()

    def off_centre(self, barrier: Tensor) -> Tensor:
        return self.tree.off_centre(barrier) + self.cone.off_centre(barrier)

    def residuals(self, variables: Tensor) -> tuple[Residuals, Tensor]:
        data, (slack, dual) = self.data, self.state.floors
        tree, gradient = self.tree.residuals(whole := torch.cat([variables, self.state.prices], 1))
        gradient = gradient.baddbmm(self.floors.mT, dual, alpha=-1)
        prices = scale_by_multiplier(data.costs, self.multiplier) + gradient[:, -2:]
        return Residuals(prices, data.floors(whole) - slack, tree), gradient[:, :-2]

    def infeasibility(self, residuals: Residuals) -> Tensor:
        own = torch.cat(
            [residuals.prices / (1 + self.data.costs), residuals.floors / (1 + self.state.floors.primal)], 1
        )
        return magnitude(own).maximum(self.tree.infeasibility(residuals.tree))

    def schur_complement(self) -> Tensor:
        return self.tree.schur_complement().baddbmm(self.floors.mT, self.floors * self.cone.scaling)

    def operator(self) -> NoReturn:
        raise NotImplementedError("A menu has two dual variables, so its matrix is small.")

    def _after_variables(self, prices: Tensor) -> Tensor:
        return pad(prices, (0, 0, self.floors.shape[2] - 2, 0))

    def reduce(self, residuals: Residuals, target: Target | None, affine: State | None) -> tuple[Tensor, Reduced]:
        gradient, tree = self.tree.reduce(residuals.tree, target, affine and affine.tree)
        rhs = self.cone.rhs(target, affine and affine.floors)
        gradient = gradient.baddbmm(self.floors.mT, self.cone.respond(rhs, residuals.floors), alpha=-1)
        return gradient + self._after_variables(residuals.prices), Reduced(rhs, residuals.floors, tree)

    def cost_row(self) -> tuple[Tensor, Tensor]:
        rows, gives = self.tree.level_rows()
        row = self._after_variables(self.data.costs).baddbmm(rows, self.weights.mT)
        return row, weighted_sum(gives * self.data.supply, self.weights)

    def cost_offset(self, reduced: Reduced) -> Tensor:
        return weighted_sum(self.tree.level_offsets(reduced.tree), self.weights)

    def load(self, reduced: Reduced, multiplier_step: Tensor) -> Reduced:
        return reduced._replace(tree=self.tree.load(reduced.tree, self.data.supply * multiplier_step))

    def expand(self, reduced: Reduced, change: Tensor) -> State:
        slack = reduced.floors.baddbmm(self.floors, change)
        floors = Pair(slack, self.cone.respond(reduced.rhs, slack))
        return State(change[:, -2:], floors, self.tree.expand(reduced.tree, change))

    def rates(self, step: State) -> list[Lengths]:
        return [self.cone.rates(step.floors), *self.tree.rates(step.tree)]

    def shorten(self, step: State, lengths: Lengths, fraction: Tensor) -> Lengths:
        return lengths

    def add_step(self, step: State, lengths: Lengths) -> State:
        prices, floors, _ = self.state
        tree = self.tree.add_step(step.tree, lengths)
        return State(prices.addcmul(step.prices, lengths.primal), floors.add_step(step.floors, lengths), tree)

    def plan(self) -> Plan:
        options, by_piece, samples = self.tree.inner.inner, self.tree.chances(), self.data.samples
        batch, pieces, count = by_piece.shape

        def tabulate(entries: Tensor) -> Tensor:
            """As (J, B, N, L, entries)."""
            return entries.reshape(batch, pieces, -1, options.data.options, count).permute(1, 0, 4, 3, 2)

        points = tabulate(options.inner.atoms() if options.inner else options.data.rows[:, :1])
        chances = tabulate(options.chances())
        if not options.inner:  # a floor's multiplier is a move without end, less the same the other way
            endless = (self.floors[:, 2:, :-1].abs().sum(2) + self.data.floors.constant[:, 2:, 0].abs()) > 0
            up, down = (self.state.floors.dual[:, 2:, 0] * endless).view(batch, 2, pieces, 1, 1, -1).unbind(1)
            escaping = ESCAPING_MASS * weighted_sum(by_piece, self.weights)[..., None, None]
            far = samples[:, :, None] + ((up - down) / escaping).transpose(0, 1)
            points, chances = torch.cat([far, points], 3), pad(chances, (0, 0, 1, 0), value=ESCAPING_MASS)
        masses = chances * by_piece.transpose(0, 1)[..., None, None]
        return Plan.of_options(map(Plan.of_coordinates, points, masses), samples, self.weights[:, 0])
