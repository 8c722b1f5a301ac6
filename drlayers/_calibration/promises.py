"""What a layer promises, and by what margin the decisions of a walk through a history kept it."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._errors import InputError
from .._problem.component import Values
from .._problem.losses import Loss
from .._solution import Status
from .._tuning.objective import Objective
from .._tuning.rebalancing import Decided, has_trading

RESAMPLES, RESAMPLED_AT_ONCE = 1000, 50
MOST_STRETCH = 4.0  # of a resample's error, which may have none of a rare loss and so no spread at all
LEAST_TAIL = 5  # rows in the tail of a limited CVaR
_MORE_WINDOWS = "Give a longer history, shorten window or hold, or lower the confidence."

# From the arguments, the decisions (B, V, D), their outcomes (B, V, K) and weights (B, V), to one number for each B.
Measure = Callable[[Values, Tensor, Tensor, Tensor], Tensor]


class Verdict(NamedTuple):
    margin: Tensor  # at or above zero where the promise is kept
    held: int  # in how many trials
    trials: int
    excesses: dict[str, tuple[float, float, float]]


def count_needed(confidence: float) -> int:
    """The fewest trials among which a new one can rank low enough."""
    return math.ceil(confidence / (1 - confidence) - 1e-9)


class Outcomes:
    """The rows that follow the windows, pooled. An asset that stops trading is sold at its last price."""

    def __init__(self, walk: Objective) -> None:
        self.values, self.owners = walk.call.values, walk.folds.owner
        self.samples = walk.samples[0, walk.folds.validation].nan_to_num(0.0)
        self.weights = walk.weights[0, walk.folds.validation]

    def measure(self, function: Measure, decisions: Tensor, counts: Tensor | None = None) -> Tensor:
        """For each row of `counts`, which say how often each outcome is drawn."""
        weights = self.weights * (self.weights.new_ones(1, 1) if counts is None else counts) + 1e-300

        def repeat(tensor: Tensor) -> Tensor:
            return tensor.expand(len(weights), *tensor.shape[1:])

        values = {name: repeat(each.detach()) for name, each in self.values.items()}
        rows = repeat(decisions[None, self.owners]), repeat(self.samples[None])
        return function(values, *rows, weights / weights.sum(1, keepdim=True))


class ValueBound:
    """That `value` bounds the loss on the rows that follow, by split-conformal prediction."""

    def __init__(self, walk: Objective, outcomes: Outcomes, confidence: float) -> None:
        self.walk, count = walk, len(walk.folds.training)
        self.samples, self.weights = outcomes.samples.unflatten(0, (count, -1)), outcomes.weights.view(count, -1)
        self.rank, hold = math.ceil((count + 1) * confidence - 1e-9), self.weights.shape[1]
        if self.rank > count:
            raise InputError(
                f"A confidence of {confidence:g} needs at least {count_needed(confidence)} windows, but the history "
                f"has {count}. {_MORE_WINDOWS}"
            )
        rows = "row" if hold == 1 else f"{hold} rows"
        self.words = f"the layer's value bounds its loss on the next {rows}, with a confidence of {confidence:.4g}"
        self.missing_allowed = count - self.rank

    def judge(self, decided: Decided) -> Verdict:
        """A window without a decision counts as a breach."""
        layer: Any = self.walk.layer
        untraded = {"cost": None, "turnover": None} if has_trading(self.walk.call.values) else {}
        own = self.walk.arguments | untraded  # nominal_loss drops the set's arguments itself
        losses = layer.nominal_loss(
            decided.decisions, self.walk.labelled(self.samples), sample_weights=self.weights, **own
        )
        spare = layer.loss._sign * decided.values - losses
        spare = spare.where((decided.statuses == Status.SOLVED) & ~spare.isnan(), -torch.inf)
        return Verdict(spare.topk(self.rank).values[-1], int((spare >= 0).sum()), len(spare), {})


def list_limits(walk: Objective) -> Iterator[tuple[str, Measure]]:
    """Each risk limit's name, and its risk less its bound."""
    yield from walk.layer.loss._list_excesses()
    for prefix, limit in walk.layer.constraints._name_limits().items():
        if limit._bind(prefix, walk.call.values).bound.isfinite().all():
            yield prefix[:-1], partial(_measure_excess, partial(limit._bind, prefix))


def _measure_excess(bind: Callable[[Values], tuple[Loss, Values, Tensor]], values: Values, *rows: Tensor) -> Tensor:
    loss, own, bound = bind(values)
    return loss.expected(own, *rows) - bound


class RiskLimits:
    """That each limit holds on the pooled outcomes, by a studentised bootstrap in blocks.

    A history that lacks the rare large losses understates both the risk and its standard error. The resamples'
    percentiles miss that. So each resample's error is measured in its own standard errors, and then in the history's.
    """

    missing_allowed = 0

    def __init__(self, walk: Objective, outcomes: Outcomes, confidence: float, seed: int) -> None:
        self.outcomes, self.limits, count = outcomes, dict(list_limits(walk)), len(outcomes.owners)
        if not self.limits:
            raise InputError('promise="limits" needs a layer with a risk limit. Use promise="value".')
        # A block spans a decision's rows at least. The cube root is the usual rate for the block bootstrap.
        block = max(count // len(walk.folds.training), round(count ** (1 / 3)))
        tails = walk.layer.loss._list_limited_tails(walk.call.values) + [
            each.min().item()
            for name, each in walk.call.values.items()
            if name.startswith("risk") and name.endswith("alpha")
        ]
        if count < (needed := max(block * count_needed(confidence), math.ceil(LEAST_TAIL / min(tails, default=1)))):
            raise InputError(
                f"These limits need about {needed} rows after the first window at a confidence of {confidence:g}, "
                f"but the history has {count}. {_MORE_WINDOWS}"
            )
        generator = torch.Generator().manual_seed(seed)
        starts = torch.randint(count, (RESAMPLES, -(-count // block), 1), generator=generator, device="cpu")
        drawn = ((starts + torch.arange(block, device="cpu")) % count).flatten(1)[:, :count]
        self.drawn, self.block = drawn.to(outcomes.owners.device), block
        self.rank = math.ceil(RESAMPLES * confidence - 1e-9)
        which = "the risk limit" if len(self.limits) == 1 else f"each of the {len(self.limits)} risk limits"
        self.words = f"{which} holds out of sample, with a confidence of {confidence:.4g}"

    def judge(self, decided: Decided) -> Verdict:
        if (decided.statuses != Status.SOLVED).any():
            return Verdict(decided.values.new_tensor(-torch.inf), 0, RESAMPLES, {})
        margins, held, excesses = [], [], {}
        for name, function in self.limits.items():
            measure = partial(self.outcomes.measure, function, decided.decisions)
            parts = (self._resample(function, decided.decisions, each) for each in self.drawn.split(RESAMPLED_AT_ONCE))
            resampled, errors = map(torch.cat, zip(*parts, strict=True))
            realised, stretches = measure(), (resampled.std() / errors).nan_to_num(1.0).clamp_max(MOST_STRETCH)
            ordered, order = (realised.detach() + (realised.detach() - resampled) * stretches).sort()
            low, high = ordered.quantile(ordered.new_tensor([0.025, 0.975])).tolist()
            excesses[name] = realised.item(), low, high
            deciding = order[self.rank - 1, None]
            margins.append((measure(self._count(self.drawn[deciding])) - realised) * stretches[deciding] - realised)
            held.append(int((ordered <= 0).sum()))
        return Verdict(torch.cat(margins).min(), min(held), RESAMPLES, excesses)

    def _count(self, drawn: Tensor) -> Tensor:
        return torch.zeros_like(drawn).scatter_add_(1, drawn, torch.ones_like(drawn)).to(self.outcomes.weights)

    def _resample(self, function: Measure, decisions: Tensor, drawn: Tensor) -> tuple[Tensor, Tensor]:
        """Each resample's excess, and its standard error. The gradient in a row's count is that row's influence."""
        counts = self._count(drawn).requires_grad_()
        excesses = self.outcomes.measure(function, decisions.detach(), counts)
        with warnings.catch_warnings(action="ignore"):  # a written limit's threshold may be tied, but not its value
            (influences,) = torch.autograd.grad(excesses.sum(), counts, materialize_grads=True)
        in_order = pad(influences.gather(1, drawn), (0, -drawn.shape[1] % self.block))
        return excesses.detach(), in_order.unflatten(1, (-1, self.block)).sum(2).norm(dim=1)
