"""Inputs that are valid, but most likely not what was meant."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..._errors import warn
from ..._problem.estimator import is_built_in
from ..._problem.labels import Argument, are_dates_out_of_order
from ..base import Layer
from .call import Call

FEWEST_ROWS = 10  # from which prices can be told from returns


def put_oldest_first(layer: Layer, samples: Any, weights: Any) -> tuple[Any, Any]:
    """An estimator takes the last row for the newest. One of the user's own may hold data for each row as it stands."""
    given = Argument.of(layer._data_name, samples)
    dates: Any = given.labels[0] if len(given.labels) == 2 else None
    if not are_dates_out_of_order(dates):
        return given, weights
    if not is_built_in(layer.estimator):
        warn(f"The dates of the {layer._data_name} do not rise, and the estimator gets the rows in that order.")
        return given, weights
    order = torch.as_tensor(dates.argsort(kind="stable"))
    weights = None if weights is None else Argument.of("sample_weights", weights)
    if weights and weights.tensor.shape[-1:] == order.shape:
        labels = tuple([axis[place] for place in order.tolist()] for axis in weights.labels[-1:])
        weights = replace(weights, tensor=weights.tensor[..., order], labels=labels)
    return replace(given, tensor=given.tensor[order], labels=(dates[order.numpy()], given.labels[1])), weights


def warn_of_prices(call: Call) -> None:
    """Prices are positive, large for a return, and near the one before. On a GPU, looking would cost a wait."""
    if not call.samples.is_cpu or call.samples.shape[1] < FEWEST_ROWS:
        return
    samples = np.from_dlpack(call.samples.detach())
    if not samples.size or samples.min() < 0 or samples.mean() < 0.5:
        return
    # For independent rows, the mean square of a step is twice the variance.
    if (np.square(np.diff(samples, axis=1)).mean(1) < samples.var(1)).mean() > 0.5:
        warn("The returns look like prices: they are positive, and each is near the one before. Try .pct_change().")


def warn_of_pooled_outcomes(decision: Any, samples: Any) -> None:
    decisions, rows = (Argument.of("decision", each).tensor.shape[:-1] for each in (decision, samples))
    if decisions == rows and rows[-1] > 1:
        warn(
            f"There are {rows[-1]} decisions and {rows[-1]} rows of outcomes, so each decision is scored on all those "
            "rows. To score each on its own row, pass outcomes[..., None, :]."
        )
