"""The one form in which every problem reaches a back end.

    minimise over v    cost·(1, v) + sup over μ of E_μ[ max_j (1, ξ)ᵀ pieces_j (1, v) ]

An affine function of the variables v is a row whose first entry is the constant. Every tensor is float64 and
has one leading batch dimension B. There are N samples of K coordinates, J pieces and n variables.

A loss may also be a sum of K such maxima, its *terms*, each in its own coordinate. The pieces of one term then follow
those of another, and each has one slope. A *limit* is a further expression of the form above, at most zero.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._records import tensors_of

DUAL_NORMS = {1: math.inf, 2: 2, math.inf: 1}


class Box(NamedTuple):
    """Each sample stays between its own edges, which may be infinite."""

    lower: Tensor  # (B, N, K)
    upper: Tensor  # (B, N, K)

    def is_separable(self) -> bool:
        """Whether it holds each sample by itself, but for budgets that are sums. If not, the set may be empty."""
        return True

    def shares(self, points: Tensor, weights: Tensor) -> list[Tensor]:
        """What each of some points (B, N, A, K) in the region uses of each budget that the samples share."""
        return []


class MomentBound(NamedTuple):
    """ξ = factor·u with E[uuᵀ] ⪯ bound. A singular factor confines ξ to its range."""

    factor: Tensor  # T, (B, K, K)
    bound: Tensor  # (B, K, K)
    whitener: Tensor  # the factor's inverse on its range, (B, K, K)

    def is_separable(self) -> bool:
        return False

    def shares(self, points: Tensor, weights: Tensor) -> list[Tensor]:
        raise NotImplementedError("A matrix inequality is no sum of shares.")


class BoxMenu(NamedTuple):
    """Each sample may pick any of L boxes at a fee, and the mean fee is limited.

    With one column of fees, a box is picked whole. With K columns, each coordinate picks for itself.
    """

    lower: Tensor  # (B, N, L, K)
    upper: Tensor  # (B, N, L, K)
    fees: Tensor  # (B, N, L, 1 or K)
    allowance: Tensor  # (B,)

    def is_separable(self) -> bool:
        return True

    def shares(self, points: Tensor, weights: Tensor) -> list[Tensor]:
        points = points[:, :, :, None]
        inside = (self.lower[:, :, None] - 1e-12 <= points) & (points <= self.upper[:, :, None] + 1e-12)
        inside = inside.all(4, keepdim=True) if self.fees.shape[3] == 1 else inside
        fees = self.fees[:, :, None].masked_fill(~inside, torch.inf).amin(3).sum(3)
        shares = weights[..., None] * fees / self.allowance.clamp_min(1e-9)[:, None, None]
        return [shares.nan_to_num(2.0).clamp_max(2.0)]


class Transport(NamedTuple):
    """The adversary moves the samples inside a region, within a Wasserstein radius."""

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
    fence: int = 0  # how many of the first inequalities only keep the variables finite
    multiples: Tensor | None = None  # (B, J), if a set tells the solver that the slopes are these multiples of one
    bounds: int = 0  # how many of the first inequalities hold one variable each, which saves the solver work
    quadratic: Tensor | None = None  # Q, (B, D, D), which adds xᵀQx for the first D variables x
    certain: Tensor | None = None  # (B, K), one where a moment bound's adversary may not move the samples
    limits: tuple["Program", ...] = ()  # each in the same variables, and with its rows and cones moved to this program

    @property
    def variables(self) -> int:
        return self.cost.shape[-1] - 1

    @property
    def terms(self) -> int:
        return count_terms(self.pieces, self.samples.shape[2])

    def map_losses(self, function: Callable[["Program"], "Program"]) -> "Program":
        """Apply a function to the objective and to each limit."""
        return function(self)._replace(limits=tuple(map(function, self.limits)))

    def with_variables(self, count: int) -> tuple["Program", Tensor]:
        """Append variables. Also returns the rows that read them, with shape (B, count, 1 + n)."""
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
        """The unit of each piece's fee, (B, J, 1). A piece far below the others may take a fee as large as that gap."""
        constants = self.pieces.detach()[:, :, 0, :1].unflatten(1, (self.terms, -1))
        return (1 + constants.amax(2, keepdim=True) - constants).flatten(1, 2)

    def row_weight(self) -> Tensor:
        """Each inequality's weight in the barrier, (B,). Those that can bind weigh one in all, as the samples do."""
        binding = self.inequalities[:, self.fence :, 1:].ne(0).any(2).sum(1)
        return 1 / binding.clamp_min(1).to(self.cost.dtype)

    def replace(self, **fields: Any) -> "Program":
        """A copy with other values in these fields."""
        return self._replace(**fields)

    def with_inequalities(self, *rows: Tensor) -> "Program":
        """Append rows, each (B, any, 1 + n), that must be at least zero."""
        return self._replace(inequalities=torch.cat([self.inequalities, *rows], 1))

    def with_limit(self, limit: "Program", shared: int) -> "Program":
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


def for_each_piece(vector: Tensor, pieces: Tensor) -> Tensor:
    """From an entry for each coordinate, (B, K), those that each piece has a slope in, (B, J, K or 1)."""
    terms = count_terms(pieces, vector.shape[1])
    return vector.unflatten(1, (terms, 1, -1)).expand(-1, -1, pieces.shape[1] // terms, -1).flatten(1, 2)


class ConeRows(Protocol):
    """A user's own constraints on the decision, in a form that only the `cvxpylayers` back end reads."""

    @property
    def forced(self) -> float:
        """The least ℓ1 norm of a decision that meets them."""

    @property
    def stops(self) -> tuple[float, ...]:
        """The sizes at which they might begin to bind."""


class LimitPrices(NamedTuple):
    """A limit's multiplier, (B,), and the derivatives of its own worst case, as an `Answer` has the objective's."""

    multiplier: Tensor
    transport_price: Tensor | None
    region_price: Tensor | None


class Answer(NamedTuple):
    """A back end's solution of a `Program`. Gradients flow through `variables` and `value`."""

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
    limit_prices: tuple[LimitPrices, ...] = ()

    @property
    def native(self) -> bool:
        return self.route != "tensor"

    @staticmethod
    def of_nothing(program: Program) -> "Answer":
        """For an empty batch. It stays in the graph, so that a training step gives gradients of zero."""
        value = sum((each.sum() for each in tensors_of(program)), program.cost[:, 0])
        none = value.detach()

        def prices(part: Program) -> tuple[Tensor | None, Tensor | None]:
            region = part.transport and part.transport.region
            own = region.bound if isinstance(region, MomentBound) else none if isinstance(region, BoxMenu) else None
            return none if region else None, own

        variables, rows = (
            value[:, None] + program.cost[:, 1:],
            (program.equalities[..., 0], program.inequalities[..., 0]),
        )
        answer = Answer(variables, value, none.long(), none, none.long(), *rows, *prices(program))
        return answer._replace(limit_prices=tuple(LimitPrices(none, *prices(limit)) for limit in program.limits))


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
