"""The numbers that a call's arguments give: the arguments themselves, and functions of earlier features.

They are ordinary torch code, so a problem may depend on its parameters in any differentiable way.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError
from .._problem.program.sparse import Places
from .table import Table

Require = Callable[[Tensor, str], None]


class Check(NamedTuple):
    holds: Callable[[Tensor], Tensor]
    message: str


class Step(NamedTuple):
    first: int
    size: int
    source: str | Callable[..., Tensor]  # an argument's name, or a function of tensors (B, any)
    arguments: tuple[Table, ...] = ()
    check: Check | None = None  # of the result


class Features:
    def __init__(self) -> None:
        self.steps, self.count = list[Step](), 1

    def _add(self, size: int, source: str | Callable[..., Tensor], *arguments: Table, check: Check | None) -> Table:
        self.steps.append(Step(self.count, size, source, arguments, check))
        self.count += size
        return Table.of(size, np.arange(size), features=np.arange(self.count - size, self.count))

    def given(self, name: str, size: int) -> Table:
        return self._add(size, name, check=None)

    def compute(
        self, function: Callable[..., Tensor], size: int, *arguments: Table, check: Check | None = None
    ) -> Table:
        """A function of tables that hold only features. One of constants is a constant."""
        if any(each.features.any() for each in arguments):
            return self._add(size, function, *arguments, check=check)
        numbers = [np.bincount(each.rows, each.coefficients, each.size).astype(np.float64) for each in arguments]
        result = function(*(torch.from_numpy(each)[None] for each in numbers))
        if check and not check.holds(result).all():
            raise InputError(f"{check.message}.")
        return Table.of(size, np.arange(size), coefficients=np.array(result.flatten().tolist()))

    def multiply(self, left: Places, right: Places) -> Places:
        products, both = np.maximum(left, right), (left > 0) & (right > 0)
        if both.any():
            pairs, places = np.unique(left[both] * self.count + right[both], return_inverse=True)
            factors = (Table.of(len(pairs), np.arange(len(pairs)), features=each) for each in divmod(pairs, self.count))
            products[both] = self._add(len(pairs), torch.mul, *factors, check=None).features[places]
        return products

    def draw(self) -> np.ndarray:
        """Values that obey no relation but that of a product to its factors."""
        values = np.append(1.0, np.random.default_rng(0).uniform(1, 2, self.count - 1))
        for step in self.steps:
            if step.source is torch.mul:
                values[step.first : step.first + step.size] = np.prod(
                    [values[each.features] for each in step.arguments], 0
                )
        return values


class _Sums:
    """A table of features, as a linear map of those that are computed."""

    def __init__(self, table: Table, places: Places) -> None:
        fixed, varying = table.where(table.features == 0), table.where(table.features > 0)
        constants = np.bincount(fixed.rows, fixed.coefficients, table.size).astype(np.float64)
        self.arrays = constants, varying.rows, places[varying.features], varying.coefficients

    def __call__(self, known: Tensor) -> Tensor:
        constants, rows, columns, coefficients = (torch.as_tensor(each, device=known.device) for each in self.arrays)
        return constants.expand(len(known), -1).index_add(1, rows, known.index_select(1, columns) * coefficients)


class Recipe:
    """Computes one table of features from a call's arguments."""

    def __init__(self, features: Features, table: Table) -> None:
        used, steps = np.zeros(features.count, dtype=bool), list[Step]()
        used[table.features] = True
        for step in reversed(features.steps):
            if used[own := slice(step.first, step.first + step.size)].any():
                steps.append(step)
                used[own] = True
                for each in step.arguments:
                    used[each.features] = True
        places = np.append(0, used[1:].cumsum() - 1)
        self.steps = [
            (step.source, [_Sums(each, places) for each in step.arguments], step.check) for step in steps[::-1]
        ]
        self.result = _Sums(table, places)

    def __call__(self, read: Callable[[str], Tensor], like: Tensor, require: Require) -> Tensor:
        """`read` gives an argument by name, and `like` has the batch's length and device."""
        parts = [like.new_zeros(len(like), 0)]
        for source, arguments, check in self.steps:
            if isinstance(source, str):
                result = read(source)
            else:
                parts = [torch.cat(parts, 1)]
                result = source(*(each(parts[0]) for each in arguments))
            parts.append(result[:, None] if result.ndim == 1 else result.flatten(1))
            if check:
                require(check.holds(parts[-1]).all(1), check.message)
        return self.result(torch.cat(parts, 1))
