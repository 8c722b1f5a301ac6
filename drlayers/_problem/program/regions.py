"""Where an adversary may move the samples."""

import math
from typing import NamedTuple, NoReturn

import torch
from torch import Tensor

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


class HullMenu(BoxMenu):
    """A menu for order 1 and the ℓ1 norm, whose options need be taken only to their far ends.

    Each is an interval that ends at the sample. The first is the sample alone. An endless one is open to all samples.
    """

    __slots__ = ()


class Transport(NamedTuple):
    """An adversary that moves the samples inside a region, within a Wasserstein radius."""

    radius: Tensor  # R0, (B,)
    order: int
    norm: float
    region: Box | MomentBound | BoxMenu
