"""The general loss: a maximum of affine pieces."""

from __future__ import annotations

from collections.abc import Iterable
from typing import ClassVar

from torch import Tensor

from ..._errors import InputError
from ..._types import Numeric
from ..checks import whole_number
from ..component import Trait, Values
from ..domains import Domain
from ..program.maps import Map, compress, dense, join, zeros
from .base import Loss


class AffineParts(Loss):
    """A loss that is given by its pieces' slopes and intercepts, each with a constant offset."""

    options = ("auxiliary",)

    def __init__(
        self,
        slope: Numeric | None = None,
        slope_offset: Numeric | None = None,
        intercept: Numeric | None = None,
        intercept_offset: Numeric | None = None,
        *,
        auxiliary: int = 0,
        learn: Iterable[str] = (),
    ) -> None:
        super().__init__(
            learn, slope=slope, slope_offset=slope_offset, intercept=intercept, intercept_offset=intercept_offset
        )
        self.auxiliary = whole_number("auxiliary", auxiliary, 0)

    def _join_parts(self, values: Values, size: int) -> Map:
        """The pieces, from parts with one dimension of pieces."""
        known = values.get("slope", values.get("intercept"))
        if known is None or known.shape[-1] <= self.auxiliary or known.shape[1] == 0:
            raise InputError(
                f"{type(self).__name__} needs a slope or an intercept with a piece and a decision variable."
            )
        batch, count, variables = *known.shape[:2], known.shape[-1]

        def part(name: str, rows: int, columns: int) -> Map:
            shape = (batch, count, rows, columns)
            return compress(values[name].reshape(shape)) if name in values else zeros(shape, known)

        top = join([part("intercept_offset", 1, 1), part("intercept", 1, variables)], 3)
        return join([top, join([part("slope_offset", size, 1), part("slope", size, variables)], 3)], 2)


class PiecewiseAffine(AffineParts):
    """The general loss: the largest of J pieces, each linear in the outcome ξ and in the n variables v.

        max_j (slope_j·v + slope_offset_j)ᵀξ + intercept_j·v + intercept_offset_j

    A part that is left out is zero. Give `slope` or `intercept`, so that the number of variables is known.

    Args:
        slope: the coefficients of the products of ξ and v, shape (..., J, K, n).
        slope_offset: the coefficients of ξ alone, shape (..., J, K).
        intercept: the coefficients of v alone, shape (..., J, n).
        intercept_offset: the constants, shape (..., J).
        auxiliary: how many of the n variables, counted from the end, are not part of the decision. They are optimised
            too, but no constraint sees them and the layer does not return them. The default is 0.
        learn: the names of the numeric arguments to make parameters of. By default all are fixed.

    Raises:
        InputError: if an argument has a wrong shape or value.

    Examples:
        >>> PiecewiseAffine(slope_offset=[[1.0], [-1.0]], intercept=[[-1.0], [1.0]])  # |ξ − x|
        PiecewiseAffine(slope_offset=<2×1>, intercept=<2×1>, auxiliary=0)
    """

    domains: ClassVar = {
        "slope": Domain("JKn"),
        "slope_offset": Domain("JK"),
        "intercept": Domain("Jn"),
        "intercept_offset": Domain("J"),
    }
    _traits = frozenset({Trait.MAPS})

    def pieces(self, values: Values, size: int) -> Tensor:
        return dense(self._join_parts(values, size))

    def _build_map(self, values: Values, size: int, terms: bool = False) -> Map:
        return self._join_parts(values, size) if Trait.MAPS in self._traits else self.pieces(values, size)
