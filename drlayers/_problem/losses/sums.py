"""Losses that are a sum over the coordinates, with a maximum of affine pieces for each."""

from __future__ import annotations

from collections.abc import Iterable
from typing import ClassVar

import torch
from torch import Tensor

from ..._errors import TooLargeError
from ..._types import Numeric
from ..component import Trait, Values
from ..domains import AtLeast, Domain
from ..program.maps import Map, dense, diagonal, evaluate_each, identity, join, with_constants, zeros
from ..units import compute_spread, replace_zero
from .affine import AffineParts
from .base import Loss

# Of the sum written as one maximum, with a piece for each choice of the terms' pieces.
MOST_PIECES = 256


class SumLoss(Loss):
    """Σ_k max_j (1, ξ_k)ᵀ·terms_kj·(1, v). A set that separates treats each term by itself."""

    _traits = frozenset({Trait.TERMS})

    def _build_terms(self, values: Values, size: int) -> Map:
        """(B, K·J, 2, 1 + n): each coordinate's pieces in turn, as an intercept and a slope in that coordinate."""
        raise NotImplementedError

    def pieces(self, values: Values, size: int) -> Tensor:
        flat = self._build_terms(values, size)
        if (count := flat.shape[1] // size) ** size > MOST_PIECES:
            fitting = max(each for each in range(size) if count**each <= MOST_PIECES)
            raise TooLargeError(
                f"Under this set {type(self).__name__} has {count}^K pieces, so it takes {fitting} products or terms, "
                f"not {size}. Empirical and Divergence take any number. So do Wasserstein and RankCRSO "
                "(rank_order=inf), if order equals norm, any metric is a vector, and no RiskLimit on this loss has "
                "an alpha."
            )
        terms = dense(flat).unflatten(1, (size, count))
        patterns, places = (torch.arange(each, device=terms.device) for each in (count**size, size))
        picks = identity(count, terms)[patterns[:, None] // count**places % count]
        picked = torch.einsum("pkj,bkjrv->bpkrv", picks, terms)
        return torch.cat([picked[:, :, :, 0].sum(2, keepdim=True), picked[:, :, :, 1]], 2)

    def _build_map(self, values: Values, size: int, terms: bool = False) -> Map:
        return self._build_terms(values, size) if terms and Trait.TERMS in self._traits else self.pieces(values, size)

    def _evaluate(self, values: Values, decision: Tensor, samples: Tensor) -> Tensor:
        if self.auxiliary or Trait.TERMS not in self._traits:
            return super()._evaluate(values, decision, samples)
        rows = evaluate_each(self._build_terms(values, size := samples.shape[2]), decision).unflatten(2, (size, -1))
        return (rows[..., 0] + rows[..., 1] * samples[..., None]).amax(3).sum(2)


class SumOfMaxima(SumLoss, AffineParts):
    """A cost that is summed over products or hours, where each term depends on its own coordinate of the outcome ξ.

        Σ_k max_j (slope_kj·v + slope_offset_kj)·ξ_k + intercept_kj·v + intercept_offset_kj

    There are K coordinates, J pieces in each term, and n variables v. A part that is left out is zero. Under
    `Empirical`, and under `Wasserstein` or `RankCRSO` with `order == norm`, each term is treated by itself. Other sets
    need J^K pieces, and take up to 256.

    Args:
        slope: the coefficients of the products of ξ_k and v, shape (..., K, J, n).
        slope_offset: the coefficients of ξ_k alone, shape (..., K, J).
        intercept: the coefficients of v alone, shape (..., K, J, n).
        intercept_offset: the constants, shape (..., K, J).
        auxiliary: how many of the n variables, counted from the end, are not part of the decision. They are optimised
            too, but no constraint sees them and the layer does not return them. The default is 0.
        learn: the names of the numeric arguments to make parameters of. By default all are fixed.

    Raises:
        InputError: if an argument has a wrong shape or value.

    Examples:
        >>> signs = torch.tensor([1.0, -1.0])
        >>> SumOfMaxima(slope_offset=signs.expand(3, 2), intercept=-signs.expand(3, 2)[..., None])  # Σ_k |ξ_k − x|
        SumOfMaxima(slope_offset=<3×2>, intercept=<3×2×1>, auxiliary=0)
    """

    domains: ClassVar = {
        "slope": Domain("KJn"),
        "slope_offset": Domain("KJ"),
        "intercept": Domain("KJn"),
        "intercept_offset": Domain("KJ"),
    }

    def _build_terms(self, values: Values, size: int) -> Map:
        flat = {name: values[name].flatten(1, 2) for name in self.domains if name in values}
        return self._join_parts(flat, 1)


class Newsvendor(SumLoss):
    """The cost of ordering x before the demand ξ is known: Σ_k holding_k·(x_k − ξ_k)₊ + backorder_k·(ξ_k − x_k)₊.

    It takes any number of products under `Empirical`, and under `Wasserstein` or `RankCRSO` with `order == norm`. Under
    other sets it has 2^K pieces, and takes up to 8 products.

    Args:
        holding: the cost of a unit that is left over. One number for all products, or shape (..., K).
        backorder: the cost of a unit that is missing. One number for all products, or shape (..., K).
        learn: the names of the numeric arguments to make parameters of. By default all are fixed.

    Raises:
        InputError: if an argument has a wrong shape or value.

    Examples:
        >>> Newsvendor(holding=1.0, backorder=[4.0, 2.0])
        Newsvendor(holding=1, backorder=<2>)
    """

    domains: ClassVar = {"holding": AtLeast("K", fill=True), "backorder": AtLeast("K", fill=True)}
    per_column = True

    def __init__(self, holding: Numeric, backorder: Numeric, *, learn: Iterable[str] = ()) -> None:
        super().__init__(learn, holding=holding, backorder=backorder)

    def _build_terms(self, values: Values, size: int) -> Map:
        self.require(values, *self.domains)
        slopes = torch.stack([-values["holding"], values["backorder"]], 2).flatten(1)[..., None]
        orders = diagonal(torch.ones_like(values["holding"])).repeat_interleave(2, 1)
        constants = with_constants(zeros(orders.shape, slopes), slopes[..., 0])
        return join([(orders * -slopes).unsqueeze(2), constants.unsqueeze(2)], 2)

    def least_scale(self, values: Values, samples: Tensor, weights: Tensor) -> Tensor:
        costs, demands = (values["holding"], values["backorder"]), samples.mT[..., None]
        # The smaller cost is the weaker hold on the order. A product that costs or sells nothing has no scale.
        weaker = torch.where(
            torch.minimum(*costs) > 0, 2 * torch.mul(*costs) / replace_zero(torch.add(*costs)), sum(costs)
        )
        scales = weaker * compute_spread(demands, weights[:, None])
        return scales.masked_fill((scales == 0) | (samples == 0).all(1), torch.inf).amin(1)
