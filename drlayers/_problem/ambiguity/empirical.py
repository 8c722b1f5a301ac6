"""The sample average."""

from ..component import Values
from ..program import Program
from .base import AmbiguitySet, Context


class Empirical(AmbiguitySet):
    """The samples' own distribution and no other. The layer then minimises the sample average, with no robustness.

    Example:
        >>> Empirical()
        Empirical()
    """

    def __init__(self) -> None:
        super().__init__()

    def attach(self, program: Program, context: Context) -> Program:
        return program

    def _separates(self, values: Values) -> bool:
        return type(self).attach is Empirical.attach
