"""A batch of arrays that share one pattern of nonzeros, with the few of a tensor's methods that a program needs.

torch's own sparse tensors have no batch of values on one pattern, and few derivatives.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Places = NDArray[np.int64]
Item = TypeVar("Item")


class Pattern:
    """Distinct places in an array without its batch dimension. It is compared by value, so it can be a cache's key."""

    def __init__(self, shape: Sequence[int], places: Places) -> None:
        self.shape, self.places = tuple(shape), places

    @staticmethod
    def at(shape: Sequence[int], coordinates: Sequence[Places]) -> "Pattern":
        return Pattern(shape, np.asarray(np.ravel_multi_index(tuple(coordinates), tuple(shape))))

    @cached_property
    def coordinates(self) -> tuple[Places, ...]:
        return np.unravel_index(self.places, self.shape)

    @cached_property
    def _key(self) -> tuple[object, bytes]:
        return self.shape, self.places.tobytes()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key


def _put(items: Sequence[Item], axis: int, *new: Item) -> tuple[Item, ...]:
    return *items[:axis], *new, *items[axis + 1 :]


class Sparse(NamedTuple):
    """Dimensions are numbered as a tensor's are, with the batch first."""

    values: Tensor  # (B, nonzeros)
    pattern: Pattern

    @staticmethod
    def of(tensor: Tensor, places: Places | None = None) -> "Sparse":
        """With the entries at these places, and by default with all."""
        pattern = Pattern(tensor.shape[1:], np.arange(math.prod(tensor.shape[1:])) if places is None else places)
        flat = tensor.flatten(1)
        return Sparse(flat if places is None else flat.index_select(1, _index(places, flat)), pattern)

    @staticmethod
    def total(parts: Sequence["Sparse"]) -> "Sparse":
        """The sum of arrays of one shape."""
        places = np.concatenate([part.pattern.places for part in parts])
        return _merge(torch.cat([part.values for part in parts], 1), Pattern(parts[0].pattern.shape, places), "sum")

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.values), *self.pattern.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def to_dense(self) -> Tensor:
        flat = self.values.new_zeros(len(self.values), math.prod(self.pattern.shape))
        return flat.index_add(1, _index(self.pattern.places, flat), self.values).view(self.shape)

    def _each(self, function: Callable[[Tensor], Tensor]) -> "Sparse":
        return Sparse(function(self.values), self.pattern)

    def detach(self) -> "Sparse":
        return self._each(Tensor.detach)

    def abs(self) -> "Sparse":
        return self._each(Tensor.abs)

    def sign(self) -> "Sparse":
        return self._each(Tensor.sign)

    def __neg__(self) -> "Sparse":
        return self._each(Tensor.neg)

    def __pow__(self, power: int) -> "Sparse":
        return Sparse(self.values**power, self.pattern)

    def _gather(self, factor: Tensor | float) -> Tensor | float:
        """The entries at the nonzeros' places, of a tensor with as many dimensions that broadcasts to this shape."""
        if not isinstance(factor, Tensor):
            return factor
        places = np.ravel_multi_index(self.pattern.coordinates, tuple(factor.shape[1:]), mode="clip")
        return factor.flatten(1).index_select(1, _index(np.asarray(places), factor))

    def __mul__(self, factor: Tensor | float) -> "Sparse":  # type: ignore[override]
        return Sparse(self.values * self._gather(factor), self.pattern)

    def __truediv__(self, divisor: Tensor | float) -> "Sparse":
        return Sparse(self.values / self._gather(divisor), self.pattern)

    def sum(self, dim: int) -> "Sparse":
        return self._reduce(dim, "sum")

    def amax(self, dim: int) -> "Sparse":
        """Of entries that are at least zero."""
        return self._reduce(dim, "amax")

    def _reduce(self, dim: int, how: str) -> "Sparse":
        axis = dim % self.ndim - 1
        shape = _put(self.pattern.shape, axis)
        return _merge(self.values, Pattern.at(shape, _put(self.pattern.coordinates, axis)), how)

    def reshape(self, shape: Sequence[int]) -> "Sparse":
        return Sparse(self.values, Pattern(shape[1:], self.pattern.places))

    def squeeze(self, dim: int) -> "Sparse":
        return self.reshape(_put(self.shape, dim))

    def unsqueeze(self, dim: int) -> "Sparse":
        return self.reshape((*self.shape[:dim], 1, *self.shape[dim:]))

    def flatten(self, first: int, last: int) -> "Sparse":
        shape, last = self.shape, last % self.ndim
        return self.reshape((*shape[:first], math.prod(shape[first : last + 1]), *shape[last + 1 :]))

    def narrow(self, dim: int, start: int, length: int) -> "Sparse":
        along = self.pattern.coordinates[axis := dim % self.ndim - 1]
        kept = np.flatnonzero((along >= start) & (along < start + length))
        return self._pick(kept, axis, along[kept] - start, length)

    def repeat_interleave(self, count: int, dim: int) -> "Sparse":
        along = self.pattern.coordinates[axis := dim % self.ndim - 1]
        places = (count * along[:, None] + np.arange(count)).ravel()
        return self._pick(np.arange(len(along)).repeat(count), axis, places, count * self.shape[dim])

    def pad(self, dim: int, before: int, after: int) -> "Sparse":
        along = self.pattern.coordinates[axis := dim % self.ndim - 1]
        return self.move(axis, along + before, before + self.shape[dim] + after)

    def move(self, axis: int, along: Places, length: int) -> "Sparse":
        """With new coordinates on one axis of the pattern, which then has this length."""
        shape, coordinates = _put(self.pattern.shape, axis, length), _put(self.pattern.coordinates, axis, along)
        return Sparse(self.values, Pattern.at(shape, coordinates))

    def _pick(self, entries: Places, axis: int, along: Places, length: int) -> "Sparse":
        values = self.values.index_select(1, _index(entries, self.values))
        return Sparse(values, Pattern(self.pattern.shape, self.pattern.places[entries])).move(axis, along, length)


def _index(places: Places, like: Tensor) -> Tensor:
    return torch.as_tensor(places, device=like.device)


def _merge(values: Tensor, pattern: Pattern, how: str) -> Sparse:
    """Join the entries that share a place."""
    places, targets = np.unique(pattern.places, return_inverse=True)
    blank, index = values.new_zeros(len(values), len(places)), _index(targets, values).expand_as(values)
    return Sparse(blank.scatter_reduce(1, index, values, how, include_self=False), Pattern(pattern.shape, places))
