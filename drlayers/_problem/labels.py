"""Matching pandas arguments to the samples by label."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError, warn
from .checks import as_tensor, unwrap
from .domains import Domain

Axis = Sequence[Any]

# Leaving out a label of these would forget a position that is held.
_HOLDINGS = ("previous", "weights", "decision")


@dataclass(frozen=True)
class Argument:
    """A numeric argument as it was given."""

    tensor: Tensor
    labels: tuple[Axis, ...] = ()  # of its last dimensions. A mapping's keys are a tuple, and need labels to match.
    placed: bool = False  # the caller chose its device, so it is not moved to the data's

    def __array__(self) -> Any:
        return self.tensor.numpy(force=True)

    def keep_labels(self) -> tuple[Axis, ...]:
        """In plain containers, so that a pickle does not depend on pandas."""
        return tuple(axis if isinstance(axis, tuple) else list(axis) for axis in self.labels)

    @staticmethod
    def of(name: str, value: Any) -> "Argument":
        if isinstance(value, Argument):
            return value
        if isinstance(value, Tensor | float | int):
            return Argument(as_tensor(name, value), (), isinstance(value, Tensor))
        if isinstance(value := unwrap(value), Mapping):
            keys = sorted(value) if set(value) == set(range(len(value))) else tuple(value)  # positions, or names
            tensor = as_tensor(name, [value[key] for key in keys])
            if tensor.ndim != 1:
                raise InputError(f"{name} is a mapping, so it must hold one number for each key.")
            return Argument(tensor, (keys,), tensor.device.type != "cpu")
        pandas = sys.modules.get("pandas")
        labelled = pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)
        tensor = as_tensor(name, value)
        placed = tensor.device.type != "cpu"
        return Argument(tensor, tuple(value.axes) if labelled else (), placed)


def align_by_label(
    arguments: dict[str, Argument], domains: dict[str, Domain], known: dict[str, Axis]
) -> dict[str, Tensor]:
    """Each argument's tensor, with its entries in the order of the `known` labels of each axis.

    The first argument to label the rows of a constraint or the pieces of a loss sets their order.
    """
    known, tensors = dict(known), {}
    unanchored: dict[str, tuple[str, list[Any]]] = {}
    for name, argument in arguments.items():
        tensor, axes = argument.tensor, domains[name]._name_axes()
        for back, (axis, labels) in enumerate(zip(axes[::-1], argument.labels[::-1], strict=False), 1):
            if axis in known:
                tensor = _reorder(name, tensor, -back, labels, known[axis])
            elif axis not in ("N", "K", "D"):
                known[axis] = labels
            elif isinstance(labels, tuple):
                raise InputError(
                    f"{name} is given by names such as {labels[0]!r}, which nothing here has. Pass the samples as a "
                    f"DataFrame with those labels, or {name} as a list."
                )
            else:
                first, order = unanchored.setdefault(axis, (name, list(labels)))
                if order != list(labels) and set(order) == set(labels):
                    warn(
                        f"{first} and {name} have the same labels in different orders, and are matched by position. "
                        "Pass the samples as a DataFrame, or put both in the order of the samples' columns."
                    )
        tensors[name] = tensor
    return tensors


def _reorder(name: str, tensor: Tensor, dimension: int, given: Axis, wanted: Axis) -> Tensor:
    import pandas as pd

    have, want = (pd.Index(list(axis) if isinstance(axis, tuple) else axis) for axis in (given, wanted))
    if have.equals(want):
        return tensor
    found = want.isin(have)
    if len(have) == len(want) and not found.all() and not isinstance(given, tuple):
        if any(index.equals(pd.RangeIndex(len(index))) for index in (have, want)):
            return tensor  # pandas numbers what has no labels
        if not found.any():
            warn(f"{name} has the label {have[0]!r} where {want[0]!r} is expected, and none that matches. "
                 "It is matched by position.")  # fmt: skip
            return tensor
    if not found.all():
        raise InputError(f"{name} lacks the label {want[~found].tolist()[0]!r}, so it cannot be matched by label.")
    if have.has_duplicates:
        twice = have[have.duplicated()].tolist()[0]
        raise InputError(f"{name} has the label {twice!r} twice, so it cannot be matched by label.")

    def picked(places: Any) -> Tensor:
        return tensor.index_select(dimension, torch.as_tensor(places, device=tensor.device))

    spare = (~have.isin(want)).nonzero()[0]
    if name in _HOLDINGS and picked(spare).nan_to_num().any():
        held = picked(spare).nan_to_num().movedim(dimension, 0).reshape(len(spare), -1).any(1)
        raise InputError(
            f"{name} holds {have[spare].tolist()[int(held.nonzero()[0])]!r}, which the samples lack. Add its column: "
            "it may be NaN if its bounds fix it at zero."
        )
    return picked(have.get_indexer(want))


def are_dates_out_of_order(index: Any) -> bool:
    return is_dated(index) and not index.is_monotonic_increasing


def is_dated(index: Any) -> bool:
    return getattr(index, "inferred_type", None) in ("datetime64", "datetime", "date", "period")
