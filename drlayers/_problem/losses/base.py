"""What a loss provides. Every loss is a maximum of pieces, each affine in the outcome ξ and in the variables."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._errors import InputError
from ..component import Component, Values
from ..program import Map


class Loss(Component):
    """The base class of losses. A subclass must define `pieces`, and the other hooks are optional.

    A loss is the largest of J pieces, max_j (1, ξ)ᵀ·pieces_j·(1, v), for an outcome ξ and n variables v.

    Attributes:
        auxiliary: how many variables at the end of v are the loss's own, such as CVaR's threshold. The rest are the
            decision.
        per_column: whether the decision has an entry for each column of the samples, and takes their labels.
        portfolio: whether the loss also sees both only through xᵀξ. An asset that is not held may then have NaN
            returns.
    """

    auxiliary = 0
    per_column = False
    portfolio = False
    _is_written = False  # whether it is a whole problem in cvxpy
    _is_certain = False  # whether it ignores the outcome, and so needs no adversary

    def pieces(self, values: Values, size: int) -> Tensor:
        """Write the loss as a maximum of pieces, in natural units and differentiably.

        Args:
            values: the call's numeric arguments by name, each with one batch dimension B.
            size: the number of coordinates K.

        Returns:
            Shape (B, J, 1 + K, 1 + n). Row 0 is the intercept, and the other rows are the slope in ξ. Column 0 is the
                constant, and the other columns multiply v.
        """
        raise NotImplementedError

    def steepness(self, values: Values) -> Tensor | None:
        """Give the loss's scale, where the pieces' mean slope would overstate it.

        Args:
            values: the call's numeric arguments by name, each with one batch dimension B.

        Returns:
            The loss from one unit of ξ and of the decision, shape (B,). By default None, for the mean slope.
        """
        return None

    def multiples(self, values: Values) -> Tensor | None:
        """Say whether the pieces' slopes are all multiples of one vector, which makes `Moment` far faster.

        Args:
            values: the call's numeric arguments by name, each with one batch dimension B.

        Returns:
            The multiples, shape (B, J). By default None, for slopes that are not.
        """
        return None

    def least_scale(self, values: Values, samples: Tensor, weights: Tensor) -> Tensor | None:
        """Give the scale of the smallest part of a loss that is a sum, so that smoothing does not swamp that part.

        Args:
            values: the call's numeric arguments by name, each with one batch dimension B.
            samples: shape (B, N, K).
            weights: the samples' probabilities, shape (B, N).

        Returns:
            The scale in the loss's units, shape (B,). By default None, for a loss with one part.
        """
        return None

    def has_closed_form(self) -> bool:
        """Say whether `expected` works.

        Returns:
            True if the loss has no auxiliary variables, or if the subclass defines `expected`.
        """
        return not self.auxiliary or type(self).expected is not Loss.expected

    def expected(self, values: Values, decision: Tensor, samples: Tensor, weights: Tensor) -> Tensor:
        """Evaluate the loss on samples, without a solve.

        Args:
            values: the call's numeric arguments by name, each with one batch dimension B.
            decision: shape (B, N, D). Each row meets the sample in the same row.
            samples: shape (B, N, K).
            weights: the samples' probabilities, shape (B, N).

        Returns:
            The loss, shape (B,).

        Raises:
            InputError: if the loss has auxiliary variables, and the subclass does not define this method.
        """
        return (self._evaluate(values, decision, samples) * weights).sum(1)

    def _evaluate(self, values: Values, decision: Tensor, samples: Tensor) -> Tensor:
        """The loss on each sample, (B, N)."""
        if self.auxiliary:
            raise InputError("A loss with auxiliary variables has no empirical value: pass your own validation loss.")
        pieces = self.pieces(values, samples.shape[-1])
        outcomes, variables = pad(samples, (1, 0), value=1.0), pad(decision, (1, 0), value=1.0)
        return torch.einsum("bjkv,bik,biv->bij", pieces, outcomes, variables).amax(2)

    def _build_map(self, values: Values, size: int, terms: bool = False) -> Map:
        """The pieces. With `terms`, a sum over the coordinates gives each term's in turn, (B, K·J, 2, 1 + n)."""
        return self.pieces(values, size)

    def _list_by_sample(self, values: Values) -> Map | None:
        """A part of the loss that is given for each sample, (B, N, 1 + n). The pieces hold only its mean."""
        return None

    def _typical_pieces(self, values: Values, pieces: Map) -> Map:
        """The pieces that the loss's scale is taken from."""
        return pieces

    def _measure_breaches(self, values: Values, decision: Tensor, samples: Tensor, weights: Tensor) -> list[Tensor]:
        """If it holds constraints in the outcome too, how far each is broken, (B,). The arguments are `expected`'s."""
        return []

    def _list_excesses(self) -> list[tuple[str, Callable[..., Tensor]]]:
        """If it holds risk limits too, each one's name and its risk less its bound, as a function like `expected`."""
        return []

    def _list_limited_tails(self, values: Values) -> list[float]:
        """The share α of each CVaR in those limits, for one problem."""
        return []

    @property
    def _sign(self) -> int:
        """From a solve's value to a loss."""
        return 1

    def _count_entries(self, values: Values, size: int, count: int = 1) -> int:
        """Of the decision, for so many samples."""
        return self._build_map(values, size, terms=True).shape[3] - 1 - self.auxiliary


def tail_mean(losses: Tensor, weights: Tensor, alpha: Tensor) -> Tensor:
    """Compute the conditional value at risk: the mean of the worst share of some losses.

    Args:
        losses: shape (..., N).
        weights: their probabilities, shape (..., N).
        alpha: the share, shape (...).

    Returns:
        The conditional value at risk, shape (...).
    """
    ordered, order = losses.sort(-1, descending=True)
    weights = weights.expand_as(losses).gather(-1, order)
    inside = (alpha[..., None] - (weights.cumsum(-1) - weights)).clamp_min(0).minimum(weights)
    return (ordered * inside).sum(-1) / alpha
