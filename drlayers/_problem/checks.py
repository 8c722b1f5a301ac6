"""Turning what users pass into checked float64 tensors, with errors that name the argument and the batch item."""

from __future__ import annotations

import math
import sys
from collections.abc import Collection, Mapping, Set
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._assumptions import usually
from .._errors import InputError
from .devices import CPU, choose_dtype


def unwrap(value: Any) -> Any:
    """A list or a mapping of Hydra's as a plain one. Anything else stays as it is."""
    if type(value).__name__ not in ("ListConfig", "DictConfig"):
        return value
    return sys.modules["omegaconf"].OmegaConf.to_container(value, resolve=True)


def as_tensor(name: str, value: Any) -> Tensor:
    """Tensors pass as they are. Numbers, lists, arrays and DataFrames become tensors on the CPU."""
    if type(value) in (float, int):
        return torch.scalar_tensor(value, dtype=torch.float64, device=CPU)
    if not isinstance(value := unwrap(value), Tensor):
        if isinstance(value, Mapping | Set):
            raise InputError(f"{name} must hold its numbers in order, but is a {type(value).__name__}.")
        if isinstance(value, list | tuple) and any(isinstance(entry, Tensor | list | tuple) for entry in value):
            entries = [as_tensor(name, entry) for entry in value]  # stacking keeps their gradients
            if len({entry.shape for entry in entries}) > 1:
                raise InputError(f"{name} has rows of different lengths.")
            home = next((entry for entry in entries if entry.device != CPU), None)
            return torch.stack(entries if home is None else [entry.to(home) for entry in entries])
        try:
            value = value.toarray() if hasattr(value, "toarray") else value  # SciPy's sparse matrices
            gaps = np.ma.isMaskedArray(value) and np.isrealobj(value)
            array = np.ma.filled(value.astype(float), np.nan) if gaps else np.asarray(value)
            if array.dtype.kind in "cmM":
                raise TypeError(f"its type is {array.dtype}")
            value = torch.from_numpy(
                np.array(array, np.float32 if array.dtype == np.float32 else np.float64, order="C")
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must hold only real numbers: {error}.") from None
    if value.is_nested or value.is_quantized:
        raise InputError(
            f"{name} is a {'nested' if value.is_nested else 'quantized'} tensor. Pass a plain, padded one."
        )
    if value.layout != torch.strided:
        value = value.to_dense()
    if value.is_complex():
        raise InputError(f"{name} must hold only real numbers, but its type is {value.dtype}.")
    return value if value.is_floating_point() else value.to(choose_dtype(torch.float64, value.device))


def describe_item(index: Collection[int]) -> str:
    if not index:
        return ""
    return f" in batch item {next(iter(index)) if len(index) == 1 else tuple(index)}"


def require(holds: Tensor, message: str, event_dims: int = 0, shown: Tensor | None = None) -> None:
    """Raise unless `holds` everywhere. Its last `event_dims` dimensions lie within one problem."""
    if usually(holds):
        return
    index = (~holds).nonzero()[0].tolist()
    split = max(0, len(index) - event_dims)
    found = "" if shown is None else f", but is {shown[tuple(index)].item():g}"
    entry = f" at entry {index[split:]}" if index[split:] else ""
    raise InputError(f"{message}{found}{entry}{describe_item(index[:split])}.")


def choice(name: str, value: Any, options: Collection[Any]) -> Any:
    """Check that an option is one of some choices.

    Args:
        name: the argument's name, for messages.
        value: what the user gave. The text "inf" stands for infinity, as in JSON and on a command line.
        options: the choices.

    Returns:
        The choice that equals the value.

    Raises:
        InputError: if none does.
    """
    wanted = math.inf if isinstance(value, str) and value == "inf" else value
    for option in options:
        if not isinstance(wanted, bool) and option == wanted:
            return option
    raise InputError(f"{name} must be one of {', '.join(map(repr, options))}, but is {value!r}.")


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, but is {value!r}.")
    return bool(value)


def whole_number(name: str, value: Any, least: int) -> int:
    """Check that an option is an integer with a lower limit.

    Args:
        name: the argument's name, for messages.
        value: what the user gave.
        least: the limit.

    Returns:
        The value as an `int`.

    Raises:
        InputError: if it is no integer, or too small.
    """
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    return int(value)


def number(name: str, value: Any, low: float, high: float = math.inf, *, ends: bool = True) -> float:
    """Check that an option is a finite, plain number in a range.

    Args:
        name: the argument's name, for messages.
        value: what the user gave.
        low: the range's lower end.
        high: its upper end. By default there is none.
        ends: whether the ends themselves are allowed. The default is True.

    Returns:
        The value as a `float`.

    Raises:
        InputError: if it is no such number.
    """
    plain = isinstance(value, int | float | np.number) and not isinstance(value, bool) and math.isfinite(value)
    if not plain or not (low <= value <= high if ends else low < value < high):
        limits = f"{'at least' if ends else 'above'} {low:g}"
        if high < math.inf:
            limits += f" and {'at most' if ends else 'below'} {high:g}"
        raise InputError(f"{name} must be a number {limits}, but is {value!r}.")
    return float(value)


def round_up(number: float, digits: int = 3) -> str:
    """For a message that names a least value."""
    step = 10 ** (math.floor(math.log10(abs(number) or 1)) + 1 - digits)
    return f"{math.ceil(number / step) * step:.{digits}g}"
