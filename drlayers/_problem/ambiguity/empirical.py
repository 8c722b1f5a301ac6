"""The sample average."""

from torch import Tensor

from ..component import Trait, Values
from ..program import Program
from .base import AmbiguitySet, Axes, Context
from .metric import choose_own_axes


class Empirical(AmbiguitySet):
    """The samples' own distribution and no other. The layer then minimises the sample average, with no robustness.

    Examples:
        >>> Empirical()
        Empirical()
    """

    _traits = frozenset({Trait.NO_DISTANCES, Trait.TERMS, Trait.RESTS})

    def __init__(self) -> None:
        super().__init__()

    def _choose_axes(self, values: Values, samples: Tensor, weights: Tensor, deviations: Tensor) -> Axes:
        return choose_own_axes(samples, weights, deviations, self._traits)

    def attach(self, program: Program, context: Context) -> Program:
        return program
