"""The errors and warnings that drlayers gives."""

import sys
import warnings

from ._assumptions import leave_usual_path

_PASSED_OVER = ("drlayers", "torch", "functools", "contextlib")


class InputError(ValueError):
    """An argument, option or file is wrong. The message names it."""


class SolverError(RuntimeError):
    """A problem was not solved."""


class InfeasibleError(InputError, SolverError):
    """No decision meets the constraints."""


class EmptySetError(InputError, SolverError):
    """No distribution lies in the ambiguity set."""


class TooLargeError(InputError):
    """The problem is past a size limit. The message says what would fit."""


def warn(message: str) -> None:
    """Warn at the nearest line outside this package and torch, which is the caller's own."""
    leave_usual_path()
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _PASSED_OVER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def warn_of_ties(count: int) -> None:
    warn(
        f"In {count} of the problems, several decisions are so nearly equally good that rounding decides between "
        "them. The decision's gradient may be far off there. Set smoothing, or raise it perhaps a hundredfold."
    )
