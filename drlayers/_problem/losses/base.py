"""What a loss provides. Every loss is a maximum of pieces, each affine in the outcome ξ and in the variables."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._errors import InputError
from ..component import Component, Values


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
        return (self._evaluate(values, decision, samples) * weights).sum(1)

    def _evaluate(self, values: Values, decision: Tensor, samples: Tensor) -> Tensor:
        """The loss on each sample, (B, N)."""
        if self.auxiliary:
            raise InputError("A loss with auxiliary variables has no empirical value: pass your own validation loss.")
        pieces = self.pieces(values, samples.shape[-1])
        outcomes, variables = pad(samples, (1, 0), value=1.0), pad(decision, (1, 0), value=1.0)
        return torch.einsum("bjkv,bik,biv->bij", pieces, outcomes, variables).amax(2)

    def _separate_pieces(self, values: Values, size: int) -> Tensor | None:
        """For a sum over the coordinates, the pieces of each term in turn, (B, K·J, 2, 1 + n)."""
        return None

    def _typical_pieces(self, values: Values, pieces: Tensor) -> Tensor:
        """The pieces that the loss's scale is taken from."""
        return pieces

    def _count_entries(self, values: Values, size: int) -> int:
        """Of the decision."""
        separate = self._separate_pieces(values, size)
        return (self.pieces(values, size) if separate is None else separate).shape[3] - 1 - self.auxiliary


def tail_mean(losses: Tensor, weights: Tensor, alpha: Tensor) -> Tensor:
    """The CVaR of weighted losses (..., N): the mean of their worst share `alpha` (...)."""
    ordered, order = losses.sort(-1, descending=True)
    weights = weights.expand_as(losses).gather(-1, order)
    inside = (alpha[..., None] - (weights.cumsum(-1) - weights)).clamp_min(0).minimum(weights)
    return (ordered * inside).sum(-1) / alpha
