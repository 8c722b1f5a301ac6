"""Losses of a portfolio's return."""

from __future__ import annotations

from collections.abc import Iterable
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._types import Numeric
from ..columns import Columns
from ..component import Trait, Values
from ..domains import AtLeast, Domain, Share
from ..program import identity
from .base import Loss, tail_mean


def portfolio_pieces(slopes: Tensor, size: int, constants: Tensor | None = None) -> Tensor:
    """Build the pieces slopes_j·xᵀξ + constants_j of a loss that depends only on a portfolio's return.

    Args:
        slopes: shape (B, J).
        size: the number of assets K.
        constants: shape (B, J). By default they are zero.

    Returns:
        The pieces as `Loss.pieces` returns them, shape (B, J, 1 + K, 1 + K).
    """
    pieces = pad(slopes[..., None, None] * identity(size, slopes), (1, 0, 1, 0))
    return pieces if constants is None else pieces + pad(constants[..., None, None], (0, size, 0, size))


class PortfolioLoss(Loss):
    """A loss of the return xᵀξ, less a benchmark's return if one is named."""

    per_column = portfolio = True
    benchmark: Columns | None = None
    _column_arguments = ("benchmark",)

    def _return_pieces(self, values: Values, slopes: Tensor, size: int, constants: Tensor | None = None) -> Tensor:
        pieces = portfolio_pieces(slopes, size, constants)
        if "benchmark" not in values:
            return pieces
        return pieces - pad((slopes[..., None] * values["benchmark"][:, None])[..., None], (0, size, 1, 0))

    def _returns(self, values: Values, decision: Tensor, samples: Tensor) -> Tensor:
        return ((decision - values["benchmark"][:, None] if "benchmark" in values else decision) * samples).sum(2)


class TailLoss(PortfolioLoss):
    """A weighted sum of the mean and the CVaR of −xᵀξ."""

    auxiliary = 1

    def _mix(self, values: Values) -> tuple[Tensor, Tensor]:
        """The weights of the mean and of the CVaR."""
        raise NotImplementedError

    _traits = frozenset({Trait.ONE_SLOPE})

    def pieces(self, values: Values, size: int) -> Tensor:
        self.require(values, *self.domains)
        # The threshold variable is c·τ, which stays determined at c = 0. At α = 1 the best τ is −∞, so there the
        # pieces are those of the plain mean, plus |τ|.
        alpha, slopes = values["alpha"], self._slopes(values)
        threshold = torch.stack([torch.ones_like(alpha), (1 - 1 / alpha).masked_fill(alpha == 1, -1.0)], 1)
        return torch.cat(
            [self._return_pieces(values, slopes, size), pad(threshold[..., None, None], (0, 0, 0, size))], 3
        )

    def _slopes(self, values: Values) -> Tensor:
        (mean, tail), alpha = self._mix(values), values["alpha"]
        return -torch.stack([mean + tail * (alpha == 1), mean.addcdiv(tail, alpha)], 1)

    def multiples(self, values: Values) -> Tensor | None:
        return self._slopes(values) if Trait.ONE_SLOPE in self._traits else None

    def steepness(self, values: Values) -> Tensor:
        return torch.add(*self._mix(values))

    def expected(self, values: Values, decision: Tensor, samples: Tensor, weights: Tensor) -> Tensor:
        (mean, tail), losses = self._mix(values), -self._returns(values, decision, samples)
        return mean * (losses * weights).sum(1) + tail * tail_mean(losses, weights, values["alpha"])


class MeanCVaR(TailLoss):
    """A portfolio's mean loss, plus a multiple of its conditional value at risk (CVaR).

    The CVaR is the mean loss in the worst share of outcomes. For weights x and returns ξ, the whole loss is E[−xᵀξ] +
    c·CVaR_α(−xᵀξ).

    Args:
        c: the weight of the CVaR, at least 0. The default is 10. A number, or one for each problem, shape (...).
        alpha: the share of outcomes that count as the worst, above 0 and at most 1. The default of 0.2 means the worst
            20%. A number, or shape (...).
        benchmark: a column of the returns to track, by position or label. The loss is then of the return in excess of
            that column, which the portfolio may not hold. By default there is none.
        learn: the names of the numeric arguments to make parameters of. By default all are fixed.

    Raises:
        InputError: if an argument has a wrong shape or value.

    Examples:
        >>> MeanCVaR(c=5, alpha=0.1)
        MeanCVaR(c=5, alpha=0.1)
    """

    domains: ClassVar = {"c": AtLeast(), "alpha": Share()}

    def __init__(
        self, c: Numeric = 10.0, alpha: Numeric = 0.2, *, benchmark: Columns | None = None, learn: Iterable[str] = ()
    ) -> None:
        super().__init__(learn, c=c, alpha=alpha)
        self.benchmark = benchmark

    def _mix(self, values: Values) -> tuple[Tensor, Tensor]:
        return torch.ones_like(values["c"]), values["c"]


class CVaR(TailLoss):
    """A portfolio's conditional value at risk: its mean loss in the worst share of outcomes.

    Args:
        alpha: that share, above 0 and at most 1. The default of 0.05 means the worst 5%. A number, or one for each
            problem, shape (...).
        benchmark: a column of the returns to track, by position or label. The loss is then of the return in excess of
            that column, which the portfolio may not hold. By default there is none.
        learn: the names of the numeric arguments to make parameters of. By default all are fixed.

    Raises:
        InputError: if an argument has a wrong shape or value.

    Examples:
        >>> CVaR(0.05, learn=("alpha",))
        CVaR(alpha=0.05, learn=('alpha',))
    """

    domains: ClassVar = {"alpha": Share()}

    def __init__(self, alpha: Numeric = 0.05, *, benchmark: Columns | None = None, learn: Iterable[str] = ()) -> None:
        super().__init__(learn, alpha=alpha)
        self.benchmark = benchmark

    def _mix(self, values: Values) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(values["alpha"]), torch.ones_like(values["alpha"])


class PiecewiseUtility(PortfolioLoss):
    """Minus a portfolio's expected utility, where the utility is concave and made of straight lines.

    The utility of a return r is the least of slopes_j·r + intercepts_j over the J lines.

    Args:
        slopes: the lines' slopes, shape (..., J).
        intercepts: their values at a return of zero, shape (..., J), or one number for all. The default is 0.
        benchmark: a column of the returns to track, by position or label. The loss is then of the return in excess of
            that column, which the portfolio may not hold. By default there is none.
        learn: the names of the numeric arguments to make parameters of. By default all are fixed.

    Raises:
        InputError: if an argument has a wrong shape or value.

    Examples:
        >>> PiecewiseUtility([1.0, 3.0])  # a loss hurts three times as much as a gain pleases
        PiecewiseUtility(slopes=<2>, intercepts=0)
    """

    domains: ClassVar = {"slopes": Domain("J"), "intercepts": Domain("J", fill=True)}

    def __init__(
        self, slopes: Numeric, intercepts: Numeric = 0.0, *, benchmark: Columns | None = None, learn: Iterable[str] = ()
    ) -> None:
        super().__init__(learn, slopes=slopes, intercepts=intercepts)
        self.benchmark = benchmark

    _traits = frozenset({Trait.ONE_SLOPE})

    def pieces(self, values: Values, size: int) -> Tensor:
        self.require(values, *self.domains)
        return self._return_pieces(values, -values["slopes"], size, -values["intercepts"])

    def multiples(self, values: Values) -> Tensor | None:
        return values["slopes"] if Trait.ONE_SLOPE in self._traits else None
