"""Losses that are a maximum of pieces, each affine in the outcome ξ and in the variables."""

from collections.abc import Iterable
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._errors import InputError, TooLargeError
from .._types import Numeric
from .checks import whole_number
from .component import Component, Values
from .domains import AtLeast, Domain, Share
from .program import identity
from .units import or_one, spread_of


class Loss(Component):
    """max_j (1, ξ)ᵀ·pieces_j·(1, v), for outcomes ξ and variables v. A subclass must define `pieces`.

    Attributes:
        auxiliary: how many variables at the end of v are the loss's own, such as CVaR's threshold. The rest are the
            decision.
        per_column: the decision has an entry for each column of the samples, and takes their labels.
        portfolio: and the loss sees both only through xᵀξ, so an asset that is not held may have NaN returns.
    """

    auxiliary = 0
    per_column = False
    portfolio = False

    def pieces(self, values: Values, size: int) -> Tensor:
        """(B, J, 1 + K, 1 + n) for K = `size`, in natural units and differentiable in `values`.

        Row 0 is the intercept and the others are the slope in ξ. Column 0 is the constant and the others multiply v.
        """
        raise NotImplementedError

    def steepness(self, values: Values) -> Tensor | None:
        """The loss from a unit of ξ and of the decision, (B,), where the pieces' mean slope would overstate it."""
        return None

    def multiples(self, values: Values) -> Tensor | None:
        """(B, J), if the pieces' slopes are these multiples of one vector. `Moment` is then far faster."""
        return None

    def least_scale(self, values: Values, samples: Tensor, weights: Tensor) -> Tensor | None:
        """The scale of the smallest part, (B,), of a loss that is a sum of parts. Smoothing must not swamp it."""
        return None

    def has_closed_form(self) -> bool:
        """Whether `expected` works. With auxiliary variables it does only if the subclass defines it."""
        return not self.auxiliary or type(self).expected is not Loss.expected

    def expected(self, values: Values, decision: Tensor, samples: Tensor, weights: Tensor) -> Tensor:
        """The loss of decisions (B, N, D), each meeting its own sample (B, N, K), under the weights (B, N)."""
        if self.auxiliary:
            raise InputError("A loss with auxiliary variables has no empirical value: pass your own validation loss.")
        pieces = self.pieces(values, samples.shape[-1])
        outcomes, variables = pad(samples, (1, 0), value=1.0), pad(decision, (1, 0), value=1.0)
        return (torch.einsum("bjkv,bik,biv->bij", pieces, outcomes, variables).amax(2) * weights).sum(1)


def portfolio_pieces(slopes: Tensor, size: int, constants: Tensor | None = None) -> Tensor:
    """The pieces slopes_j·xᵀξ + constants_j for `size` assets, from slopes and constants (B, J)."""
    pieces = pad(slopes[..., None, None] * identity(size, slopes), (1, 0, 1, 0))
    return pieces if constants is None else pieces + pad(constants[..., None, None], (0, size, 0, size))


def tail_mean(losses: Tensor, weights: Tensor, alpha: Tensor) -> Tensor:
    """The CVaR of weighted losses (..., N): the mean of their worst share `alpha` (...)."""
    ordered, order = losses.sort(-1, descending=True)
    weights = weights.expand_as(losses).gather(-1, order)
    inside = (alpha[..., None] - (weights.cumsum(-1) - weights)).clamp_min(0).minimum(weights)
    return (ordered * inside).sum(-1) / alpha


class TailLoss(Loss):
    """A weighted sum of the mean and the CVaR of −xᵀξ."""

    auxiliary = 1
    per_column = portfolio = True

    def _mix(self, values: Values) -> tuple[Tensor, Tensor]:
        """The weights of the mean and of the CVaR."""
        raise NotImplementedError

    def pieces(self, values: Values, size: int) -> Tensor:
        self.require(values, *self.domains)
        # The threshold variable is c·τ, which stays determined at c = 0. At α = 1 the best τ is −∞, so there the
        # pieces are those of the plain mean, plus |τ|.
        alpha, slopes = values["alpha"], self._slopes(values)
        threshold = torch.stack([torch.ones_like(alpha), (1 - 1 / alpha).masked_fill(alpha == 1, -1.0)], 1)
        return torch.cat([portfolio_pieces(slopes, size), pad(threshold[..., None, None], (0, 0, 0, size))], 3)

    def _slopes(self, values: Values) -> Tensor:
        (mean, tail), alpha = self._mix(values), values["alpha"]
        return -torch.stack([mean + tail * (alpha == 1), mean + tail / alpha], 1)

    def multiples(self, values: Values) -> Tensor | None:
        return self._slopes(values) if type(self).pieces is TailLoss.pieces else None

    def steepness(self, values: Values) -> Tensor:
        return torch.add(*self._mix(values))

    def expected(self, values: Values, decision: Tensor, samples: Tensor, weights: Tensor) -> Tensor:
        (mean, tail), losses = self._mix(values), -(decision * samples).sum(2)
        return mean * (losses * weights).sum(1) + tail * tail_mean(losses, weights, values["alpha"])


class MeanCVaR(TailLoss):
    """E[−xᵀξ] + c·CVaR_α(−xᵀξ), for weights x and returns ξ.

    Args:
        c: the weight of the CVaR, at least 0.
        alpha: the tail's mass. 0.2 means the worst 20%.
        learn: the arguments to make parameters of.

    Example:
        >>> MeanCVaR(c=5, alpha=0.1)
        MeanCVaR(c=5, alpha=0.1)
    """

    domains: ClassVar = {"c": AtLeast(), "alpha": Share()}

    def __init__(self, c: Numeric = 10.0, alpha: Numeric = 0.2, *, learn: Iterable[str] = ()) -> None:
        super().__init__(learn, c=c, alpha=alpha)

    def _mix(self, values: Values) -> tuple[Tensor, Tensor]:
        return torch.ones_like(values["c"]), values["c"]


class CVaR(TailLoss):
    """CVaR_α(−xᵀξ): the mean loss in the worst share `alpha` of outcomes.

    Args:
        alpha: the tail's mass, above 0 and at most 1.
        learn: the arguments to make parameters of.

    Example:
        >>> CVaR(0.05, learn=("alpha",))
        CVaR(alpha=0.05, learn=('alpha',))
    """

    domains: ClassVar = {"alpha": Share()}

    def __init__(self, alpha: Numeric = 0.05, *, learn: Iterable[str] = ()) -> None:
        super().__init__(learn, alpha=alpha)

    def _mix(self, values: Values) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(values["alpha"]), torch.ones_like(values["alpha"])


class PiecewiseUtility(Loss):
    """−E[u(xᵀξ)] for the concave utility u(r) = min_j slopes_j·r + intercepts_j.

    Args:
        slopes: (..., J).
        intercepts: (..., J), or one number.
        learn: the arguments to make parameters of.

    Example:
        >>> PiecewiseUtility([1.0, 3.0])  # a loss hurts three times as much as a gain pleases
        PiecewiseUtility(slopes=<2>, intercepts=0)
    """

    domains: ClassVar = {"slopes": Domain("J"), "intercepts": Domain("J", fill=True)}
    per_column = portfolio = True

    def __init__(self, slopes: Numeric, intercepts: Numeric = 0.0, *, learn: Iterable[str] = ()) -> None:
        super().__init__(learn, slopes=slopes, intercepts=intercepts)

    def pieces(self, values: Values, size: int) -> Tensor:
        self.require(values, *self.domains)
        return portfolio_pieces(-values["slopes"], size, -values["intercepts"])

    def multiples(self, values: Values) -> Tensor | None:
        return values["slopes"] if type(self).pieces is PiecewiseUtility.pieces else None


class Newsvendor(Loss):
    """Σ_k holding_k·(x_k − ξ_k)₊ + backorder_k·(ξ_k − x_k)₊, for orders x and demands ξ.

    The sum has 2^K pieces, so K is at most 8.

    Args:
        holding: the cost of a unit left over. A number or (..., K).
        backorder: the cost of a unit missing. A number or (..., K).
        learn: the arguments to make parameters of.

    Example:
        >>> Newsvendor(holding=1.0, backorder=[4.0, 2.0])
        Newsvendor(holding=1, backorder=<2>)
    """

    domains: ClassVar = {"holding": AtLeast("K", fill=True), "backorder": AtLeast("K", fill=True)}
    per_column = True
    _MOST_PRODUCTS = 8

    def __init__(self, holding: Numeric, backorder: Numeric, *, learn: Iterable[str] = ()) -> None:
        super().__init__(learn, holding=holding, backorder=backorder)

    def pieces(self, values: Values, size: int) -> Tensor:
        self.require(values, *self.domains)
        if size > self._MOST_PRODUCTS:
            raise TooLargeError(f"Newsvendor has 2^K pieces, so it takes {self._MOST_PRODUCTS} products, not {size}.")
        holding, backorder = values["holding"][:, None], values["backorder"][:, None]
        patterns = torch.arange(2**size, device=holding.device)[:, None]
        short = (patterns >> torch.arange(size, device=holding.device)) % 2 == 1
        slopes = torch.where(short, backorder, -holding)
        return pad(slopes[..., None], (0, size, 1, 0)) - pad(slopes[..., None, :], (1, 0, 0, size))

    def least_scale(self, values: Values, samples: Tensor, weights: Tensor) -> Tensor:
        costs, demands = (values["holding"], values["backorder"]), samples.mT[..., None]
        # The smaller cost is the weaker hold on the order. A product that costs or sells nothing has no scale.
        weaker = torch.where(torch.minimum(*costs) > 0, 2 * torch.mul(*costs) / or_one(torch.add(*costs)), sum(costs))
        scales = weaker * spread_of(demands, weights[:, None])
        return scales.masked_fill((scales == 0) | (samples == 0).all(1), torch.inf).amin(1)


class PiecewiseAffine(Loss):
    """max_j (slope_j·v + slope_offset_j)ᵀξ + intercept_j·v + intercept_offset_j. A part left out is zero.

    Args:
        slope: (..., J, K, n).
        slope_offset: (..., J, K).
        intercept: (..., J, n).
        intercept_offset: (..., J).
        auxiliary: how many of the n variables, counted from the end, are not part of the decision. They are
            optimised too, but no constraint sees them and the layer does not return them.
        learn: the arguments to make parameters of.

    Example:
        >>> PiecewiseAffine(slope_offset=[[1.0], [-1.0]], intercept=[[-1.0], [1.0]])  # |ξ − x|
        PiecewiseAffine(slope_offset=<2×1>, intercept=<2×1>, auxiliary=0)
    """

    domains: ClassVar = {
        "slope": Domain("JKn"),
        "slope_offset": Domain("JK"),
        "intercept": Domain("Jn"),
        "intercept_offset": Domain("J"),
    }
    options = ("auxiliary",)

    def __init__(
        self,
        slope: Numeric | None = None,
        slope_offset: Numeric | None = None,
        intercept: Numeric | None = None,
        intercept_offset: Numeric | None = None,
        *,
        auxiliary: int = 0,
        learn: Iterable[str] = (),
    ) -> None:
        super().__init__(
            learn, slope=slope, slope_offset=slope_offset, intercept=intercept, intercept_offset=intercept_offset
        )
        self.auxiliary = whole_number("auxiliary", auxiliary, 0)

    def pieces(self, values: Values, size: int) -> Tensor:
        known = values.get("slope", values.get("intercept"))
        if known is None or known.shape[-1] <= self.auxiliary or known.shape[1] == 0:
            raise InputError("PiecewiseAffine needs a slope or an intercept with a piece and a decision variable.")
        batch, count, variables = *known.shape[:2], known.shape[-1]

        def part(name: str, rows: int, columns: int) -> Tensor:
            shape = (batch, count, rows, columns)
            return values[name].reshape(shape) if name in values else known.new_zeros(shape)

        top = torch.cat([part("intercept_offset", 1, 1), part("intercept", 1, variables)], 3)
        return torch.cat([top, torch.cat([part("slope_offset", size, 1), part("slope", size, variables)], 3)], 2)
