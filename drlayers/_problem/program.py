"""The one form in which every problem reaches a back end.

    minimise over v    cost·(1, v) + sup over μ of E_μ[ max_j (1, ξ)ᵀ pieces_j (1, v) ]

An affine function of the variables v is a row whose first entry is the constant. Every tensor is float64 and
has one leading batch dimension B. There are N samples of K coordinates, J pieces and n variables.
"""

import math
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

    @property
    def variables(self) -> int:
        return self.cost.shape[-1] - 1

    def with_variables(self, count: int) -> tuple["Program", Tensor]:
        """Append variables. Also returns the rows that read them, with shape (B, count, 1 + n)."""
        width = self.cost.shape[-1]
        wider = self._replace(
            cost=pad(self.cost, (0, count)),
            pieces=pad(self.pieces, (0, count)),
            equalities=pad(self.equalities, (0, count)),
            inequalities=pad(self.inequalities, (0, count)),
            cones=None if self.cones is None else pad(self.cones, (0, count)),
        )
        return wider, pad(identity(count, self.cost), (width, 0)).expand(len(self.cost), -1, -1)

    def depths(self) -> Tensor:
        """The unit of each piece's fee, (B, J, 1). A piece far below the others may take a fee as large as that gap."""
        constants = self.pieces.detach()[:, :, 0, :1]
        return 1 + constants.amax(1, keepdim=True) - constants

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


class ConeRows(Protocol):
    """A user's own constraints on the decision, in a form that only the `cvxpylayers` back end reads."""

    @property
    def forced(self) -> float:
        """The least ℓ1 norm of a decision that meets them."""

    @property
    def stops(self) -> tuple[float, ...]:
        """The sizes at which they might begin to bind."""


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

    @property
    def native(self) -> bool:
        return self.route != "tensor"

    @staticmethod
    def of_nothing(program: Program) -> "Answer":
        """For an empty batch. It stays in the graph, so that a training step gives gradients of zero."""
        value = sum((each.sum() for each in tensors_of(program)), program.cost[:, 0])
        none, region = value.detach(), program.transport and program.transport.region
        of_region = region.bound if isinstance(region, MomentBound) else none if isinstance(region, BoxMenu) else None
        prices = program.equalities[..., 0], program.inequalities[..., 0], none if region else None, of_region
        return Answer(value[:, None] + program.cost[:, 1:], value, none.long(), none, none.long(), *prices)


class Plan(NamedTuple):
    """Where the adversary sends each sample: to A atoms, with masses that sum to one."""

    atoms: Tensor  # (B, N, A, K)
    masses: Tensor  # (B, N, A)


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)
