"""The one form in which every problem reaches a back end.

    minimise over v    cost·(1, v) + sup over μ of E_μ[ max_j (1, ξ)ᵀ pieces_j (1, v) ]

An affine function of the variables v is a row whose first entry is the constant. Every tensor is float64 and
has one leading batch dimension B. There are N samples of K coordinates, J pieces and n variables.

A loss may also be a sum of K such maxima, its *terms*, each in its own coordinate. The pieces of one term then follow
those of another, and each has one slope. A *limit* is a further expression of the form above, at most zero.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn, Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._records import list_tensors

DUAL_NORMS = {1: math.inf, 2: 2, math.inf: 1}


class Box(NamedTuple):
    """A region in which each sample stays between its own edges, which may be infinite."""

    lower: Tensor  # (B, N, K)
    upper: Tensor  # (B, N, K)

    def is_separable(self) -> bool:
        """Say whether the region limits each sample by itself, apart from budgets that are sums.

        Returns:
            True if it does. If not, the set may be empty.
        """
        return True

    def shares(self, points: Tensor, weights: Tensor) -> list[Tensor]:
        """Measure what some points would use of the budgets that the samples share.

        Args:
            points: A points in the region for each sample, shape (B, N, A, K).
            weights: the samples' probabilities, shape (B, N).

        Returns:
            For each budget, each point's share of it, shape (B, N, A). A box has no budget.
        """
        return []


class MomentBound(NamedTuple):
    """A region with a bound on the second moment: ξ = factor·u, with E[uuᵀ] ⪯ bound.

    A singular factor confines ξ to its range.
    """

    factor: Tensor  # T, (B, K, K)
    bound: Tensor  # (B, K, K)
    whitener: Tensor  # the factor's inverse on its range, (B, K, K)

    def is_separable(self) -> bool:
        """Say whether the region limits each sample by itself.

        Returns:
            False, as the bound joins all the samples.
        """
        return False

    def shares(self, points: Tensor, weights: Tensor) -> NoReturn:
        """Refuse to split the bound into shares, as a `Box` splits its budgets.

        Args:
            points: not read.
            weights: not read.

        Raises:
            NotImplementedError: always.
        """
        raise NotImplementedError("A matrix inequality is no sum of shares.")


class BoxMenu(NamedTuple):
    """A region in which each sample may pick any of L boxes at a fee, and the mean fee is limited.

    With one column of fees, a box is picked whole. With K columns, each coordinate picks for itself.
    """

    lower: Tensor  # (B, N, L, K)
    upper: Tensor  # (B, N, L, K)
    fees: Tensor  # (B, N, L, 1 or K)
    allowance: Tensor  # (B,)

    def is_separable(self) -> bool:
        """Say whether the region limits each sample by itself.

        Returns:
            True, as the fees only add up.
        """
        return True

    def shares(self, points: Tensor, weights: Tensor) -> list[Tensor]:
        """Measure what some points would use of the budgets that the samples share.

        Args:
            points: A points in the region for each sample, shape (B, N, A, K).
            weights: the samples' probabilities, shape (B, N).

        Returns:
            One tensor (B, N, A), with each point's share of the allowance.
        """
        points = points[:, :, :, None]
        inside = (self.lower[:, :, None] - 1e-12 <= points) & (points <= self.upper[:, :, None] + 1e-12)
        inside = inside.all(4, keepdim=True) if self.fees.shape[3] == 1 else inside
        fees = self.fees[:, :, None].masked_fill(~inside, torch.inf).amin(3).sum(3)
        shares = weights[..., None] * fees / self.allowance.clamp_min(1e-9)[:, None, None]
        return [shares.nan_to_num(2.0).clamp_max(2.0)]


class Transport(NamedTuple):
    """An adversary that moves the samples inside a region, within a Wasserstein radius."""

    radius: Tensor  # R0, (B,)
    order: int
    norm: float
    region: Box | MomentBound | BoxMenu


class Program(NamedTuple):
    """A batch of problems in scaled units: minimise cost·(1, v) + sup E[max_j (1, ξ)ᵀ pieces_j (1, v)] over v.

    An affine function of the n variables v is a row whose first entry is the constant. Tensors are float64.
    """

    cost: Tensor  # (B, 1 + n)
    pieces: Tensor  # (B, J, 1 + K, 1 + n)
    equalities: Tensor  # (B, rows, 1 + n), each zero
    inequalities: Tensor  # (B, rows, 1 + n), each at least zero
    samples: Tensor  # (B, N, K)
    weights: Tensor  # (B, N), summing to one
    cones: Tensor | None = None  # (B, count, size, 1 + n), each first entry at least the ℓ2 norm of the rest
    transport: Transport | None = None  # without it, the samples stay where they are
    smoothing: Tensor | None = None  # the wanted central point's duality gap, (B,), or None for the optimum
    fence: int = 0  # how many of the first inequalities are the bounding box, which keeps the variables finite
    multiples: Tensor | None = None  # (B, J), if a set tells the solver that the slopes are these multiples of one
    bounds: int = 0  # how many of the first inequalities hold one variable each, which saves the solver work
    quadratic: Tensor | None = None  # Q, (B, D, D), which adds xᵀQx for the first D variables x
    certain: Tensor | None = None  # (B, K), one where a moment bound's adversary may not move the samples
    limits: tuple["Program", ...] = ()  # each in the same variables, and with its rows and cones moved to this program

    @property
    def variables(self) -> int:
        """The number of variables n."""
        return self.cost.shape[-1] - 1

    @property
    def terms(self) -> int:
        """How many maxima the loss is a sum of: one, or one for each coordinate."""
        return count_terms(self.pieces, self.samples.shape[2])

    def _map_losses(self, function: Callable[["Program"], "Program"]) -> "Program":
        """Apply a function to the objective and to each limit."""
        return function(self)._replace(limits=tuple(map(function, self.limits)))

    def with_variables(self, count: int) -> tuple["Program", Tensor]:
        """Append variables.

        Args:
            count: how many.

        Returns:
            The wider program, and the rows that read the new variables, shape (B, count, 1 + n).
        """
        width = self.cost.shape[-1]
        wider = self._replace(
            cost=pad(self.cost, (0, count)),
            pieces=pad(self.pieces, (0, count)),
            equalities=pad(self.equalities, (0, count)),
            inequalities=pad(self.inequalities, (0, count)),
            cones=None if self.cones is None else pad(self.cones, (0, count)),
            limits=tuple(limit.with_variables(count)[0] for limit in self.limits),
        )
        return wider, pad(identity(count, self.cost), (width, 0)).expand(len(self.cost), -1, -1)

    def depths(self) -> Tensor:
        """Give the unit of each piece's fee. A piece far below the others may take a fee as large as that gap.

        Returns:
            One plus each piece's distance below the highest, shape (B, J, 1).
        """
        constants = self.pieces.detach()[:, :, 0, :1].unflatten(1, (self.terms, -1))
        return (1 + constants.amax(2, keepdim=True) - constants).flatten(1, 2)

    def row_weight(self) -> Tensor:
        """Give each inequality's weight in the barrier. Those that can bind weigh one in all, as the samples do.

        Returns:
            The weight, shape (B,).
        """
        binding = self.inequalities[:, self.fence :, 1:].ne(0).any(2).sum(1)
        return 1 / binding.clamp_min(1).to(self.cost.dtype)

    def replace(self, **fields: Any) -> "Program":
        """Copy the program with some fields changed.

        Args:
            **fields: the new values by name.

        Returns:
            The copy.
        """
        return self._replace(**fields)

    def with_inequalities(self, *rows: Tensor) -> "Program":
        """Append inequalities.

        Args:
            *rows: affine functions that must be at least zero, each of shape (B, any, 1 + n).

        Returns:
            The program with those rows.
        """
        return self._replace(inequalities=torch.cat([self.inequalities, *rows], 1))

    def _with_limit(self, limit: "Program", shared: int) -> "Program":
        """Hold another program's objective at or below zero. The two share their first variables, and no others."""
        own = self.variables - shared
        program, _ = self.with_variables(limit.variables - shared)

        def placed(rows: Tensor) -> Tensor:
            return torch.cat([rows[..., : 1 + shared], pad(rows[..., 1 + shared :], (own, 0))], -1)

        cones = [
            each for each in (program.cones, None if limit.cones is None else placed(limit.cones)) if each is not None
        ]
        no_rows = program.inequalities[:, :0]
        moved = Program(placed(limit.cost), placed(limit.pieces), no_rows, no_rows, limit.samples, limit.weights)
        return program._replace(
            equalities=torch.cat([program.equalities, placed(limit.equalities)], 1),
            inequalities=torch.cat([program.inequalities, placed(limit.inequalities)], 1),
            cones=join_cones(cones) if cones else None,
            limits=(*program.limits, moved._replace(transport=limit.transport, certain=limit.certain)),
        )


def join_cones(groups: list[Tensor]) -> Tensor:
    """Groups (B, count, size, 1 + n) as one, with the smaller cones padded."""
    size = max(group.shape[2] for group in groups)
    return torch.cat([pad(group, (0, 0, 0, size - group.shape[2])) for group in groups], 1)


def count_terms(pieces: Tensor, size: int) -> int:
    """One, or `size` for a sum over that many coordinates."""
    return size // (pieces.shape[2] - 1)


def spread_over_pieces(vector: Tensor, pieces: Tensor) -> Tensor:
    """From an entry for each coordinate, (B, K), those that each piece has a slope in, (B, J, K or 1)."""
    terms = count_terms(pieces, vector.shape[1])
    return vector.unflatten(1, (terms, 1, -1)).expand(-1, -1, pieces.shape[1] // terms, -1).flatten(1, 2)


class ConeRows(Protocol):
    """A user's own constraints on the decision, in a form that only the `cvxpylayers` back end reads."""

    @property
    def forced(self) -> float:
        """The least ℓ1 norm of a decision that meets them."""

    @property
    def breakpoints(self) -> tuple[float, ...]:
        """The sizes at which they might begin to bind."""

    @property
    def involved(self) -> tuple[bool, ...]:
        """The decision's entries that they act on."""


class LimitDuals(NamedTuple):
    """A limit's multiplier, (B,), and the derivatives of its own worst case, as an `Answer` has the objective's."""

    multiplier: Tensor
    radius: Tensor | None
    region: Tensor | None


class Answer(NamedTuple):
    """A back end's solution of a `Program`. Gradients flow through `variables` and `value`.

    The fields that are named as prices are dual variables, in the program's units.
    """

    variables: Tensor  # (B, n)
    value: Tensor  # (B,)
    status: Tensor  # (B,)
    gap: Tensor  # (B,)
    iterations: Tensor  # (B,)
    equality_prices: Tensor  # (B, rows)
    inequality_prices: Tensor  # (B, rows)
    transport_price: Tensor | None = None  # the value's derivative in the radius, (B,)
    region_price: Tensor | None = None  # and in a moment bound, (B, K, K), or a menu's allowance, (B,)
    state: Any = None  # the back end's own record, for a warm start
    route: str = "tensor"  # what ran the torch back end's iterations
    limit_duals: tuple[LimitDuals, ...] = ()

    @property
    def native(self) -> bool:
        """Whether native code ran the iterations."""
        return self.route != "tensor"

    @staticmethod
    def of_nothing(program: Program) -> "Answer":
        """Build the answer for an empty batch.

        Args:
            program: a program with B = 0.

        Returns:
            An answer that stays in the graph, so that a training step gives gradients of zero.
        """
        value = sum((each.sum() for each in list_tensors(program)), program.cost[:, 0])
        none = value.detach()

        def list_duals(part: Program) -> tuple[Tensor | None, Tensor | None]:
            region = part.transport and part.transport.region
            own = region.bound if isinstance(region, MomentBound) else none if isinstance(region, BoxMenu) else None
            return none if region else None, own

        variables = value[:, None] + program.cost[:, 1:]
        rows = (program.equalities[..., 0], program.inequalities[..., 0])
        answer = Answer(variables, value, none.long(), none, none.long(), *rows, *list_duals(program))
        return answer._replace(limit_duals=tuple(LimitDuals(none, *list_duals(limit)) for limit in program.limits))


class Plan(NamedTuple):
    """Where the adversary sends each sample: to A atoms, with masses that sum to one."""

    atoms: Tensor  # (B, N, A, K)
    masses: Tensor  # (B, N, A)

    @staticmethod
    def of_coordinates(points: Tensor, masses: Tensor) -> "Plan":
        """Join each coordinate's own distribution, (B, N, A, K), into one, quantile by quantile.

        Where the costs and the loss are sums over coordinates, any joining has the same costs and value. Masses
        (B, N, A, 1) are those of whole points already.
        """
        if masses.shape[3] == 1 or masses.shape[2] == 1:
            return Plan(points, masses[..., 0])
        whole = masses.sum(2, keepdim=True)
        quantiles = (masses / whole).cumsum(2)
        cuts = pad(quantiles[:, :, :-1].flatten(2).sort(2).values, (1, 0))
        cuts = pad(cuts, (0, 1), value=1.0).clamp_max(1)
        middles = ((cuts[..., 1:] + cuts[..., :-1]) / 2)[:, :, None].expand(-1, -1, masses.shape[3], -1)
        options = torch.searchsorted(quantiles.mT.contiguous(), middles.contiguous()).clamp_max(masses.shape[2] - 1)
        return Plan(points.gather(2, options.mT), cuts.diff(dim=2) * whole.mean(3))


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)
