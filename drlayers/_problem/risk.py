"""Robust constraints: limits on a loss's worst expectation."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import ClassVar, NamedTuple

from torch import Tensor

from .._errors import InputError
from .._types import Numeric
from .component import Component, Values
from .domains import Domain, Share
from .losses import Loss, TailLoss, tail_mean
from .program.maps import Map, add, dense, diagonal, join, pad_along


class RiskLimit(Component):
    """A constraint that a loss's expectation is at most `bound`, under every distribution in the layer's set.

    Pass one or a list as `Constraints(risk=...)`. Each limit has a worst distribution of its own. In a call, the
    arguments are named `risk_bound` and `risk_alpha`, and those of the loss `risk_loss_<name>`. In a list, the prefixes
    are `risk_0_`, `risk_1_` and so on.

    Args:
        loss: any loss of the same decision, such as `CVaR(0.05)`.
        bound: the limit, in the loss's units. A number, or one for each problem, shape (...). Infinity lifts the limit.
        alpha: if given, the limit is on the loss's mean in the worst share `alpha` of outcomes. The loss then exceeds
            the bound with a probability of at most `alpha`. By default the limit is on the plain mean.
        learn: the names of the numeric arguments to make parameters of. By default all are fixed.

    Raises:
        InputError: if an argument has a wrong shape or value.

    Examples:
        >>> import drlayers as dr
        >>> cap = RiskLimit(dr.CVaR(0.05), 0.02)  # the mean of the worst 5% of losses is at most 2%
        >>> target = RiskLimit(dr.MeanCVaR(c=0), -0.01)  # the mean return is at least 1%
    """

    domains: ClassVar = {"bound": Domain(infinity=math.inf), "alpha": Share()}

    def __init__(self, loss: Loss, bound: Numeric, alpha: Numeric | None = None, *, learn: Iterable[str] = ()) -> None:
        super().__init__(learn, bound=bound, alpha=alpha)
        if not isinstance(loss, Loss):
            raise InputError(f"A RiskLimit's loss must be an object such as drlayers.CVaR(0.05), but is {loss!r}.")
        self.loss = loss

    def _bind(self, prefix: str, values: Values) -> BoundLimit:
        """With its own share of a call's values, whose names start with `prefix`."""
        own = _strip(prefix + "loss_", values)
        if prefix + "bound" not in values:
            raise InputError(f"RiskLimit needs {prefix}bound: give it to the constructor or to the call.")
        if prefix + "alpha" not in values:
            return BoundLimit(self.loss, own, values[prefix + "bound"])
        if isinstance(self.loss, TailLoss):
            raise InputError(
                f"{type(self.loss).__name__} has a tail of its own, so its RiskLimit takes no alpha. "
                "Write RiskLimit(CVaR(alpha), bound)."
            )
        return BoundLimit(_TailOf(self.loss), own | {"_tail": values[prefix + "alpha"]}, values[prefix + "bound"])


class BoundLimit(NamedTuple):
    """A `RiskLimit` in one call."""

    loss: Loss
    values: Values  # the loss's
    bound: Tensor  # (B,)


def _strip(prefix: str, values: Values) -> Values:
    return {name.removeprefix(prefix): value for name, value in values.items() if name.startswith(prefix)}


class _TailOf(Loss):
    """The CVaR of another loss ℓ, as max(τ, τ + (ℓ − τ)/α) with one more variable τ."""

    def __init__(self, inner: Loss) -> None:
        super().__init__()
        self.inner, self.auxiliary = inner, inner.auxiliary + 1

    def pieces(self, values: Values, size: int) -> Tensor:
        return dense(self._build_map(values, size))

    def _build_map(self, values: Values, size: int, terms: bool = False) -> Map:
        inner, alpha = self.inner._build_map(values, size), values["_tail"][:, None, None, None]
        # At α = 1 the best τ is −∞. There the pieces are ℓ's own, with the first twice, and τ has no effect.
        whole = alpha == 1
        threshold = pad_along(diagonal((~whole[..., 0, 0]).to(alpha), inner.shape[3] - 1).unsqueeze(1), 2, 0, size)
        excess = add(inner / alpha, (threshold * (1 - 1 / alpha)).repeat_interleave(inner.shape[1], 1))
        return join([add(threshold, inner.narrow(1, 0, 1) * whole), excess], 1)

    def _typical_pieces(self, values: Values, pieces: Map) -> Map:
        return pieces * values["_tail"][:, None, None, None]  # the steep pieces count only in a share α of outcomes

    def has_closed_form(self) -> bool:
        return not self.inner.auxiliary

    def expected(self, values: Values, decision: Tensor, samples: Tensor, weights: Tensor) -> Tensor:
        return tail_mean(self.inner._evaluate(values, decision, samples), weights, values["_tail"])
