"""Deciding window after window, while assets enter and leave and trades may be limited or charged."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._errors import InputError, warn
from .._layers.arguments.call import Call
from .._layers.arguments.collecting import build_call, collect_domains, list_parts
from .._layers.base import Layer
from .._layers.variants import apply_risk_argument, make_nominal
from .._problem.component import Values
from .._problem.labels import Argument
from .._solution import Status
from .splits import Folds, make_rolling_folds


def has_trading(values: Values) -> bool:
    """Whether a decision depends on the one before it."""
    return "cost" in values or "turnover" in values


def find_listed(windows: Tensor, weights: Tensor) -> Tensor:
    """The assets with a value in each row that counts, (..., K)."""
    return (windows.isfinite() | (weights[..., None] == 0)).all(-2)


class Decided(NamedTuple):
    decisions: Tensor  # (F, ..., D)
    statuses: Tensor
    values: Tensor  # without the cost of trading


def rebalance(layer: Layer, windows: Argument, weights: Tensor, arguments: dict[str, Any]) -> Decided:
    """For consecutive windows (F, ..., N, K)."""

    def at(index: int | slice, samples: Tensor = windows.tensor) -> tuple[Argument, Tensor]:
        return Argument(samples[index], windows.labels, placed=True), weights[index]

    call = build_call(layer, *at(0, windows.tensor.nan_to_num(0.0)), arguments)
    given = {name: value.reshape((*call.shape, *value.shape[1:])) for name, value in call.values.items()}
    listed, steps = find_listed(windows.tensor, weights), []
    held = given.get("previous")
    for index in range(len(listed)) if has_trading(given) else [slice(None)]:
        changes: dict[str, Any] = {}
        if not listed[index].all():
            ends = {"lower": -torch.inf, "upper": torch.inf}
            changes |= {name: torch.where(listed[index], given.get(name, end), 0.0) for name, end in ends.items()}
        if has_trading(given):
            changes |= {"cost": None, "turnover": None} if held is None else {"previous": held}
            if held is not None and "turnover" in given and not listed[index].all():
                # Selling a delisted asset and reinvesting the money is forced, so the limit does not count it.
                changes["turnover"] = given["turnover"] + 2 * held.masked_fill(listed[index], 0.0).abs().sum(-1)
        samples, own = at(index)
        solution = layer.solve(samples, sample_weights=own, **arguments | changes)
        decision, value = solution.decision.detach(), solution.value
        if held is not None and "cost" in given:
            value = value - (given["cost"] * (solution.decision - held).abs()).sum(-1)
        held = decision if held is None else decision.where(solution.converged[..., None], held)
        steps.append(Decided(solution.decision, solution.status, value))
    return Decided(*map(torch.stack, zip(*steps, strict=True))) if has_trading(given) else steps[0]


@torch.no_grad()
def cut_windows(
    layer: Layer, history: Any, row_weights: Any, arguments: dict[str, Any], window: int, hold: int
) -> tuple[Call, Folds]:
    """The checked call on a whole history, with NaN in its gaps, and the windows in which there is a decision."""
    name, given = layer._data_name, Argument.of(layer._data_name, history)
    if given.tensor.ndim != 2 or len(given.tensor) < window + hold:
        raise InputError(
            f"With window={window} and hold={hold}, {name} must be one history (T, K) of at least "
            f"{window + hold} rows, but has shape {tuple(given.tensor.shape)}."
        )
    gaps = given.tensor.isnan() & layer.loss.portfolio
    call = build_call(layer, replace(given, tensor=given.tensor.masked_fill(gaps, 0.0)), row_weights, arguments)
    if call.shape:
        raise InputError("One setting serves a whole history, so no argument may be batched.")
    rows, weights = call.samples[0].masked_fill(gaps.to(call.samples.device), torch.nan), call.weights[0]
    ends = torch.arange(window + (len(rows) - window) % hold, len(rows), hold, device=rows.device)
    past, _, future, _ = make_rolling_folds(ends, window, hold)
    weighted = weights[past].any(1) & weights[future].view(-1, hold).any(1)
    usable = weighted & find_listed(rows[past], weights[past]).any(1)
    if not weighted.any():
        raise InputError("sample_weights are zero on all of each window's rows, or on all the rows that follow it.")
    if not usable.any():
        raise InputError(f"No asset has a value in each of {window} consecutive rows. Shorten the window.")
    _warn_of_dropped(weighted & ~usable, "no asset has a value in every row")
    ends, past = ends[usable], past[usable]
    if gaps.any():
        windows = Argument(rows[past].to(call.dtype).to(call.device), given.labels[-1:], placed=True)
        ends = ends[_find_feasible(layer, windows, weights[past].to(windows.tensor), arguments).to(ends.device)]
    return call._replace(samples=rows[None]), make_rolling_folds(ends, window, hold)


def _find_feasible(layer: Layer, windows: Argument, weights: Tensor, arguments: dict[str, Any]) -> Tensor:
    """With few assets listed, the constraints may allow no portfolio at all. That is no candidate's failure.

    Risk limits do not count here. A window that breaks one is a bad window, and leaving it out would flatter the rest.
    """
    nominal = apply_risk_argument(make_nominal(layer), {"risk": None})[0]
    names = collect_domains(list_parts(nominal.loss, nominal.constraints))
    nominal.on_failure = "mask"
    own = {name: value for name, value in arguments.items() if name in names} | {"cost": None, "turnover": None}
    infeasible = rebalance(nominal, windows, weights, own).statuses == Status.INFEASIBLE
    if infeasible.all():  # which the search reports with the solver's own error
        return infeasible
    _warn_of_dropped(infeasible, "too few assets are listed for the constraints")
    return ~infeasible


def _warn_of_dropped(dropped: Tensor, reason: str) -> None:
    if count := int(dropped.sum()):
        warn(f"The walk through the history leaves out {count} of {len(dropped)} windows, where {reason}.")
