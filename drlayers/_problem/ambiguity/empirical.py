"""The sample average."""

from torch import Tensor

from ..component import Values
from ..program import Program
from .base import AmbiguitySet, Axes, Context
from .metric import choose_own_axes


class Empirical(AmbiguitySet):
    """The samples' own distribution and no other. The layer then minimises the sample average, with no robustness.

    Examples:
        >>> Empirical()
        Empirical()
    """

    def __init__(self) -> None:
        super().__init__()

    def _choose_axes(self, values: Values, samples: Tensor, weights: Tensor, deviations: Tensor) -> Axes:
        return choose_own_axes(samples, weights, deviations, type(self).attach is Empirical.attach)

    def attach(self, program: Program, context: Context) -> Program:
        return program

    def _separates(self, values: Values) -> bool:
        return type(self).attach is Empirical.attach
