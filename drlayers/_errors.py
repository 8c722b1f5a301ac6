"""The errors that drlayers raises."""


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
