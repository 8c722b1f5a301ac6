"""Arguments that name some of the samples' columns, such as `certain`. A call holds each as a mask, (B, K)."""

from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError
from .._types import Numeric
from .checks import unwrap
from .component import Values
from .domains import Domain
from .labels import Argument, Axis

Columns: TypeAlias = int | str | Numeric
"""A position or a label, a list of those, or a boolean mask (..., K)."""

MASK = Domain("K")


def resolve_columns(name: str, chosen: Any, samples: Argument) -> Argument | None:
    """The mask, or None if no column is named."""
    if chosen is None or isinstance(chosen, Argument):
        return chosen
    if _is_mask(chosen := unwrap(chosen)):
        return replace(Argument.of(name, chosen), placed=False)  # `.to()` does not move it with the layer
    chosen = chosen.tolist() if hasattr(chosen, "tolist") else chosen
    size, labels = samples.tensor.shape[-1], samples.labels[-1] if samples.labels else ()
    entries = chosen if isinstance(chosen, list | range | set) or _is_list(chosen, labels) else [chosen]
    mask = torch.zeros(size, dtype=torch.float64, device="cpu")
    places = [_find_column(name, entry, size, labels) for entry in entries]
    for order, place in enumerate(places):
        if place in places[:order]:
            raise InputError(f"{name} names column {place} twice. A mask must hold True and False, not 1 and 0.")
        mask[place] = 1
    return Argument(mask) if entries else None


def _is_list(chosen: Any, labels: Axis) -> bool:
    """A tuple may also be one label of a MultiIndex."""
    return isinstance(chosen, tuple) and chosen not in list(labels)


def _is_mask(chosen: Any) -> bool:
    if isinstance(chosen, Tensor):
        return chosen.dtype == torch.bool
    if isinstance(chosen, list | tuple):
        return bool(chosen) and all(isinstance(entry, bool | np.bool_) or _is_mask(entry) for entry in chosen)
    return getattr(chosen, "dtype", None) == np.dtype(bool) and chosen.ndim > 0


def _find_column(name: str, entry: Any, size: int, labels: Axis) -> int:
    places = {place for place, label in enumerate(labels) if label == entry}
    if isinstance(entry, int | np.integer) and not isinstance(entry, bool) and -size <= entry < size:
        places.add(int(entry) % size)
    if len(places) > 1:
        raise InputError(
            f"{name} names {entry!r}, which could mean column {min(places)} or {max(places)}. Pass a mask."
        )
    if not places:
        known = f"the labels {', '.join(map(str, labels[:8]))}{', …' * (size > 8)}" if len(labels) else "no labels"
        raise InputError(f"{name} names {entry!r}, but the samples have {size} columns, with {known}.")
    return places.pop()


def list_benchmarks(values: Values) -> list[Tensor]:
    """The masks of the columns that the objective and the limits track."""
    return [mask for name, mask in values.items() if name == "benchmark" or name.endswith("_loss_benchmark")]
