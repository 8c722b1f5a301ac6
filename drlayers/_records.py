"""Tools for records: named tuples whose fields are batch-first tensors, plain values or further records."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Record = TypeVar("Record")


def map_leaves(function: Callable[..., Any], record: Record, kind: type, *others: Any) -> Record:
    """Apply `function` to each field of this kind in `record`, with the fields in the same place in `others`."""
    if isinstance(record, kind):
        return function(record, *others)
    if isinstance(record, tuple):
        fields = [map_leaves(function, field, kind, *rest) for field, *rest in zip(record, *others, strict=True)]
        return cast(Record, type(record)(*fields) if hasattr(record, "_fields") else tuple(fields))
    return record


def leaves_of(record: Any, kind: type) -> list[Any]:
    found: list[Any] = []
    map_leaves(found.append, record, kind)
    return found


def map_tensors(function: Callable[..., Any], record: Record, *others: Any) -> Record:
    return map_leaves(function, record, Tensor, *others)


def tensors_of(record: Any) -> list[Tensor]:
    return leaves_of(record, Tensor)


def with_tensors(record: Record, tensors: Iterable[Tensor]) -> Record:
    """The inverse of `tensors_of`."""
    supply = iter(tensors)
    return map_tensors(lambda _: next(supply), record)


def select(record: Record, items: Tensor | slice) -> Record:
    return map_tensors(lambda tensor: tensor[items], record)


def concatenate(records: list[Record]) -> Record:
    return records[0] if len(records) == 1 else map_tensors(lambda *parts: torch.cat(parts), *records)
