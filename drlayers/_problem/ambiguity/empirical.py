"""The sample average."""

from ..program import Program
from .base import AmbiguitySet, Context


class Empirical(AmbiguitySet):
    """The samples' own distribution, with no robustness."""

    def __init__(self) -> None:
        super().__init__()

    def _attach(self, program: Program, context: Context) -> Program:
        return program
