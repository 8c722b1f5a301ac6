"""Fitting a `warm_start` to a call."""

from typing import Any

from ..._backends.settings import Settings
from ..._errors import InputError, warn
from ..._records import list_tensors, map_tensors
from ..._solution import Solution
from .call import Call


def prepare_warm_start(warm_start: object, call: Call, settings: Settings) -> Any:
    """The solver's state for each problem of the call, or None where there is none to use."""
    if warm_start is None:
        return None
    if not isinstance(warm_start, Solution):
        raise InputError(f"warm_start must be a Solution from layer.solve, but is a {type(warm_start).__name__}.")
    if settings.backend == "cvxpylayers" or warm_start._resume is None:
        warn("warm_start has no effect, because only the torch back end gives or takes one.")
        return None
    (state, window), (batch, *shape) = warm_start._resume, call.samples.shape
    if window != tuple(shape) or (count := len(list_tensors(state)[0])) not in (1, batch):
        earlier = (*warm_start.converged.shape, *window)
        warn(f"warm_start has no effect, because its samples had the shape {earlier}, not {(*call.shape, *shape)}.")
        return None
    return map_tensors(lambda part: part.to(call.samples.device).repeat_interleave(batch // count, 0), state)
