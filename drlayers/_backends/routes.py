"""Which back end solves a program."""

from .._errors import InputError
from .._problem.program import Program
from . import interior
from .settings import Settings


def choose_backend(program: Program, settings: Settings) -> str:
    if not interior.supports(program):
        if settings.backend == "torch":
            raise InputError(
                'backend="torch" cannot solve this, because the cvxpy constraints need more than second-order cones. '
                'Use "cvxpylayers" or "auto".'
            )
        return "cvxpylayers"
    return "torch" if settings.backend == "auto" else settings.backend
