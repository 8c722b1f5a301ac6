"""Tools for records: named tuples whose fields are batch-first tensors, plain values or further records."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Record = TypeVar("Record")
_fields = tuple.__iter__  # as they are stored, whatever view a subclass shows


def map_leaves(function: Callable[..., Any], record: Record, kind: type, *others: Any) -> Record:
    """Apply `function` to each field of this kind in `record`, with the fields in the same place in `others`."""
    if not isinstance(record, tuple):
        return function(record, *others) if isinstance(record, kind) else record
    if others:
        rows = zip(*map(_fields, (record, *others)), strict=True)
        fields = [map_leaves(function, field, kind, *rest) for field, *rest in rows]
    else:  # a call for each leaf would be felt in a small solve
        fields = [
            map_leaves(function, each, kind)
            if isinstance(each, tuple)
            else function(each)
            if isinstance(each, kind)
            else each
            for each in _fields(record)
        ]
    return cast(Record, tuple.__new__(type(record), fields))


def list_leaves(record: Any, kind: type) -> list[Any]:
    if not isinstance(record, tuple):
        return [record] if isinstance(record, kind) else []
    found = []
    for field in _fields(record):
        if isinstance(field, tuple):
            found += list_leaves(field, kind)
        elif isinstance(field, kind):
            found.append(field)
    return found


def map_tensors(function: Callable[..., Any], record: Record, *others: Any) -> Record:
    return map_leaves(function, record, Tensor, *others)


def list_tensors(record: Any) -> list[Tensor]:
    return list_leaves(record, Tensor)


def replace_tensors(record: Record, tensors: Iterable[Tensor]) -> Record:
    """The inverse of `list_tensors`."""
    supply = iter(tensors)
    return map_tensors(lambda _: next(supply), record)


def strip_types(record: Any) -> Any:
    """The same fields in plain tuples."""
    return tuple(map(strip_types, _fields(record))) if isinstance(record, tuple) else record


def select(record: Record, items: Tensor | slice) -> Record:
    return map_tensors(lambda tensor: tensor[items], record)


def fold(record: Record) -> Record:
    """With the first two dimensions as one batch."""
    return map_tensors(lambda part: part.flatten(0, 1), record)


def concatenate(records: list[Record]) -> Record:
    return records[0] if len(records) == 1 else map_tensors(lambda *parts: torch.cat(parts), *records)


def put(whole: Record, items: Tensor, part: Record) -> Record:
    """With some problems' entries replaced."""
    return map_tensors(lambda tensor, own: tensor.index_put((items,), own), whole, part)


def redo(whole: Record, where: Tensor, solve: Callable[..., Record], *given: Any) -> Record:
    """Solve some problems again, from their part of the `given` records, and merge that into the `whole` result."""
    items = where.nonzero()[:, 0]
    return put(whole, items, solve(*select(given, items))) if len(items) else whole
