"""Tools for records: named tuples whose fields are batch-first tensors, plain values or further records."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Record = TypeVar("Record")


def map_tensors(function: Callable[..., Any], record: Record, *others: Any) -> Record:
    """Apply `function` to each tensor of `record`, with the tensors in the same place in `others`."""
    if isinstance(record, Tensor):
        return function(record, *others)
    if isinstance(record, tuple):
        fields = (map_tensors(function, *field) for field in zip(record, *others, strict=True))
        return cast(Record, type(record)(*fields))
    return record


def tensors_of(record: Any) -> list[Tensor]:
    found: list[Tensor] = []
    map_tensors(found.append, record)
    return found


def with_tensors(record: Record, tensors: Iterable[Tensor]) -> Record:
    """The inverse of `tensors_of`."""
    supply = iter(tensors)
    return map_tensors(lambda _: next(supply), record)


def select(record: Record, items: Tensor | slice) -> Record:
    return map_tensors(lambda tensor: tensor[items], record)


def concatenate(records: list[Record]) -> Record:
    return records[0] if len(records) == 1 else map_tensors(lambda *parts: torch.cat(parts), *records)
