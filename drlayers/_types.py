"""The types of what users pass."""

from collections.abc import Sequence
from typing import Any, Literal, Protocol, TypeAlias

from torch import Tensor


class SupportsArray(Protocol):
    def __array__(self) -> Any: ...


Numeric: TypeAlias = Tensor | SupportsArray | Sequence[Any] | float
"""A tensor, a NumPy array, a pandas Series or DataFrame, nested lists, or a number."""

Support: TypeAlias = Sequence[Numeric | None]
"""A lower and an upper end."""

Backend: TypeAlias = Literal["auto", "torch", "cvxpylayers"]
Newton = Literal["auto", "dense", "matrix_free"]
Solver: TypeAlias = Literal["clarabel", "scs", "moreau"]
Method: TypeAlias = Literal["gradient", "grid"]
Split: TypeAlias = Literal["auto", "kfold", "holdout", "walk_forward"]
