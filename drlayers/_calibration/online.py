"""A radius that follows the realised risk."""

import heapq
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._errors import InputError, warn
from .._problem.checks import number
from .._problem.labels import Argument
from .._types import Numeric


class _Tail:
    """The exact mean of the worst share of a stream. Two heaps meet at that quantile, so an update takes log T."""

    def __init__(self, alpha: float) -> None:
        self.alpha, self.worst, self.rest, self.total = alpha, list[float](), list[float](), 0.0

    def add(self, loss: float) -> float:
        """Returns T times the mean."""
        share = self.alpha * (len(self.worst) + len(self.rest) + 1)
        if len(self.worst) < share:
            heapq.heappush(self.worst, entering := -heapq.heappushpop(self.rest, -loss))
            self.total += entering
        else:
            heapq.heappush(self.rest, -(leaving := heapq.heappushpop(self.worst, loss)))
            self.total += loss - leaving
        return (self.total - (len(self.worst) - share) * self.worst[0]) / self.alpha


class OnlineRadius(nn.Module):
    """A radius that grows while the realised risk is over its bound, and shrinks while it is under.

    The risk is the mean of the worst share `alpha` of all the losses so far. After T of them, whatever the data,

        risk ≤ bound + scale · log(radius / start) / (step · T)

    as long as the radius is under its largest value. So the bound holds in the long run, even under drift.

    Args:
        bound: the most risk. For a breach rate, give that rate here and 0 or 1 as each loss. A number, or one for each
            stream, shape (...).
        alpha: the share of the worst losses whose mean is the risk. The default, 1, takes the plain mean.
        start: the first radius. A number, or shape (...). The default is 0.02.
        step: how far the radius's logarithm moves when the summed risk passes its allowance by one `scale`. The default
            is 0.01.
        scale: a typical size of the risk. By default it is the size of `bound`.
        span: the radius stays within this factor of `start`. The default is 1000.

    Attributes:
        count: how many losses each stream has had.

    Raises:
        InputError: if an argument has a wrong shape or value.

    Examples:
        >>> online = OnlineRadius(bound=0.05, start=0.1, step=0.01)  # breaches in at most 5% of periods
        >>> round(online.update(1.0).item(), 4)  # one breach is 19 bounds too many
        0.1209
    """

    def __init__(
        self,
        bound: Numeric,
        alpha: float = 1.0,
        start: Numeric = 0.02,
        step: float = 0.01,
        *,
        scale: Numeric | None = None,
        span: float = 1000.0,
    ) -> None:
        super().__init__()
        self.alpha, self.step = number("alpha", alpha, 0, 1), number("step", step, 0, ends=False)
        self.span, self._bound, self._start = (
            number("span", span, 1, ends=False),
            _read("bound", bound),
            _read("start", start),
        )
        self._scale = np.abs(self._bound) if scale is None else _read("scale", scale)
        if not (self.alpha > 0 and (self._start > 0).all() and (self._scale > 0).all()):
            raise InputError("alpha, start and scale must be above zero. With a bound of zero, give a scale.")
        self._reset(_join_shapes(self._bound, self._start, self._scale))

    def _reset(self, shape: tuple[int, ...]) -> None:
        # T times the risk, and how much of the radius's logarithm was given up at its least value.
        self.count, self._sums, self._forgone = 0, np.zeros(shape), np.zeros(shape)
        self._tails = [_Tail(self.alpha) for _ in range(math.prod(shape) * (self.alpha < 1))]

    def _find_debt(self) -> Any:
        return self.step * (self._sums - self.count * self._bound) / self._scale + self._forgone

    @property
    def radius(self) -> Tensor:
        """The radius for each stream's next decision, shape (...), in float64 on the CPU."""
        return torch.as_tensor(self._start * np.exp(np.minimum(self._find_debt(), math.log(self.span))), device="cpu")

    @property
    def risk(self) -> Tensor:
        """Each stream's realised risk so far, shape (...). It is NaN before the first loss."""
        return torch.as_tensor(self._sums / (self.count or math.nan), device="cpu")

    @property
    def saturated(self) -> Tensor:
        """Where the radius is at its largest, so that the bound is not being kept, shape (...)."""
        return torch.as_tensor(self._find_debt() >= math.log(self.span), device="cpu")

    def update(self, loss: Numeric) -> Tensor:
        """Count one more realised loss for each stream.

        Args:
            loss: shape (...). The first call may widen the streams' shape to its own.

        Returns:
            The next `radius`.

        Raises:
            InputError: if a loss is not finite or the shape is wrong. Nothing is then counted.
        """
        losses = _read("loss", loss)
        if not self.count:
            self._reset(_join_shapes(self._bound, self._start, self._scale, losses))
        if losses.shape != self._sums.shape:
            raise InputError(f"loss must have the streams' shape {self._sums.shape}, but has {losses.shape}.")
        limit, before = math.log(self.span), self._find_debt()
        sums = [tail.add(each) for tail, each in zip(self._tails, losses.ravel().tolist(), strict=False)]
        self.count, self._sums = self.count + 1, np.reshape(sums, losses.shape) if sums else self._sums + losses
        # Credit beyond the least radius is given up, so that a long calm does not delay the answer to a storm.
        self._forgone = self._forgone + np.maximum(-limit - (debt := self._find_debt()), 0)
        if ((debt >= limit) & (before < limit)).any():
            warn(
                f"The radius has reached {self.span:g} times its start, and the risk is still over its bound. "
                "Perhaps no decision is safe enough. Allow one such as cash, or loosen the bound."
            )
        return self.radius

    def get_extra_state(self) -> dict[str, Any]:
        """Give what `state_dict` saves.

        Returns:
            The counts, and with an `alpha` below one every loss so far.
        """
        arrays = {"sums": self._sums, "forgone": self._forgone, "totals": [each.total for each in self._tails]}
        arrays |= {name: [getattr(each, name) for each in self._tails] for name in ("worst", "rest")}
        tensors = {
            name: torch.tensor(np.array(each), dtype=torch.float64, device="cpu") for name, each in arrays.items()
        }
        return {"alpha": self.alpha, "count": self.count, **tensors}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Take up what `state_dict` saved.

        Args:
            state: from `get_extra_state`.

        Raises:
            InputError: if it was saved with another `alpha`, or for other streams.
        """
        sums, forgone = (state[name].cpu().numpy().copy() for name in ("sums", "forgone"))
        if state["alpha"] != self.alpha or _join_shapes(sums, self._bound, self._start, self._scale) != sums.shape:
            raise InputError(f"This state is for alpha={state['alpha']:g} and streams of shape {sums.shape}.")
        self._reset(sums.shape)
        self.count, self._sums, self._forgone = state["count"], sums, forgone
        for tail, *own in zip(
            self._tails, *(state[name].tolist() for name in ("totals", "worst", "rest")), strict=True
        ):
            tail.total, tail.worst, tail.rest = own

    def extra_repr(self) -> str:
        return f"alpha={self.alpha:g}, step={self.step:g}, count={self.count}"


def _read(name: str, value: Numeric) -> Any:
    given = np.array(value, dtype=float) if isinstance(value, float) else None
    if given is None:
        given = Argument.of(name, value).tensor.detach().cpu().double().numpy().copy()
    if not np.isfinite(given).all():
        raise InputError(f"{name} must be finite, but has {given[~np.isfinite(given)][0]}.")
    return given


def _join_shapes(*arrays: Any) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*(each.shape for each in arrays))
    except ValueError:
        raise InputError(f"The streams' shapes do not broadcast: {[each.shape for each in arrays]}.") from None
