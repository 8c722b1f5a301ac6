"""The sample average."""

from ..component import Values
from ..program import Program
from .base import AmbiguitySet, Context


class Empirical(AmbiguitySet):
    """The samples' own distribution, with no robustness: the set {Σ w_i·δ(ξ_i)}.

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
