"""Losses of a portfolio's return."""

from collections.abc import Iterable
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._types import Numeric
from ..columns import Columns
from ..component import Values
from ..domains import AtLeast, Domain, Share
from ..program import identity
from .base import Loss, tail_mean


def portfolio_pieces(slopes: Tensor, size: int, constants: Tensor | None = None) -> Tensor:
    """The pieces slopes_j·xᵀξ + constants_j for `size` assets, from slopes and constants (B, J)."""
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
        return -torch.stack([mean + tail * (alpha == 1), mean + tail / alpha], 1)

    def multiples(self, values: Values) -> Tensor | None:
        return self._slopes(values) if type(self).pieces is TailLoss.pieces else None

    def steepness(self, values: Values) -> Tensor:
        return torch.add(*self._mix(values))

    def expected(self, values: Values, decision: Tensor, samples: Tensor, weights: Tensor) -> Tensor:
        (mean, tail), losses = self._mix(values), -self._returns(values, decision, samples)
        return mean * (losses * weights).sum(1) + tail * tail_mean(losses, weights, values["alpha"])


class MeanCVaR(TailLoss):
    """E[−xᵀξ] + c·CVaR_α(−xᵀξ), for weights x and returns ξ.

    Args:
        c: the weight of the CVaR, at least 0.
        alpha: the tail's mass. 0.2 means the worst 20%.
        benchmark: a column of the returns to track, by position or label. The loss is then of the return in excess of
            that column, which the portfolio may not hold.
        learn: the arguments to make parameters of.

    Example:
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
    """CVaR_α(−xᵀξ): the mean loss in the worst share `alpha` of outcomes.

    Args:
        alpha: the tail's mass, above 0 and at most 1.
        benchmark: a column of the returns to track, by position or label. The loss is then of the return in excess of
            that column, which the portfolio may not hold.
        learn: the arguments to make parameters of.

    Example:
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
    """−E[u(xᵀξ)] for the concave utility u(r) = min_j slopes_j·r + intercepts_j.

    Args:
        slopes: (..., J).
        intercepts: (..., J), or one number.
        benchmark: a column of the returns to track, by position or label. The loss is then of the return in excess of
            that column, which the portfolio may not hold.
        learn: the arguments to make parameters of.

    Example:
        >>> PiecewiseUtility([1.0, 3.0])  # a loss hurts three times as much as a gain pleases
        PiecewiseUtility(slopes=<2>, intercepts=0)
    """

    domains: ClassVar = {"slopes": Domain("J"), "intercepts": Domain("J", fill=True)}

    def __init__(
        self, slopes: Numeric, intercepts: Numeric = 0.0, *, benchmark: Columns | None = None, learn: Iterable[str] = ()
    ) -> None:
        super().__init__(learn, slopes=slopes, intercepts=intercepts)
        self.benchmark = benchmark

    def pieces(self, values: Values, size: int) -> Tensor:
        self.require(values, *self.domains)
        return self._return_pieces(values, -values["slopes"], size, -values["intercepts"])

    def multiples(self, values: Values) -> Tensor | None:
        return values["slopes"] if type(self).pieces is PiecewiseUtility.pieces else None
