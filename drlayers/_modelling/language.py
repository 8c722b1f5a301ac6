"""What `drlayers.cvxpy` adds to cvxpy: the outcome, recourse, and the two risks."""

from enum import Flag, auto
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.suppfunc import SuppFuncAtom

from .._errors import InputError


class Uncertain(cp.Parameter):
    """The uncertain outcome, a vector of K coordinates. A layer is called with samples of it, shape (..., N, K).

    A problem has one outcome. For several quantities, take slices of it.

    Args:
        size: the number of coordinates K.
        name: what messages call it. The default is `"xi"`.

    Raises:
        InputError: if the size is not a whole number of at least one.
    """

    def __init__(self, size: int, name: str = "xi") -> None:
        shape = size if isinstance(size, tuple) else (size,)
        if len(shape) != 1 or not isinstance(shape[0], int | np.integer) or shape[0] < 1:
            raise InputError(f"Uncertain takes the number of coordinates, but got {size!r}. Reshape it for a matrix.")
        super().__init__((int(shape[0]),), name=name)


class Recourse(cp.Variable):
    """A variable that is chosen after the outcome is seen, and so has a value for each sample.

    It takes the arguments of a `cvxpy.Variable`, and needs a set that leaves the samples where they are.
    """


class Risk(Atom):
    """A number for each entry of an expression in the outcome."""

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape

    def sign_from_args(self) -> tuple[bool, bool]:
        return self.args[0].is_nonneg(), self.args[0].is_nonpos()

    def is_atom_convex(self) -> bool:
        return True

    def is_incr(self, idx: int) -> bool:
        return idx == 0

    def is_decr(self, idx: int) -> bool:
        return False

    def numeric(self, values: list[Any]) -> Any:
        """Once the outcome is given a value, there is no risk left."""
        return values[0]

    def _grad(self, values: list[Any]) -> list[None]:
        return [None] * len(values)


class expectation(Risk):
    """The mean of an expression in the outcome, under the worst distribution in the layer's set.

    Args:
        expression: any shape. Each entry has its own mean.
    """

    def __init__(self, expression: Any) -> None:
        super().__init__(expression)

    def is_atom_concave(self) -> bool:
        return True


class cvar(Risk):
    """The conditional value at risk: the mean of a loss in the worst share `alpha` of outcomes. It is convex.

    Args:
        loss: any shape. Each entry has its own tail.
        alpha: the share, above 0 and at most 1. A number, or an expression in parameters.

    Raises:
        InputError: if `alpha` is not such a number.
    """

    def __init__(self, loss: Any, alpha: Any) -> None:
        super().__init__(loss, alpha)

    def validate_arguments(self) -> None:
        alpha = self.args[1]
        if alpha.size != 1 or alpha.variables() or any(isinstance(each, Uncertain) for each in alpha.parameters()):
            raise InputError(f"cvar's alpha must be one number or parameter, but is {quote(alpha)}.")
        if not alpha.parameters() and not 0 < np.ravel(alpha.value)[0] <= 1:
            raise InputError(f"cvar's alpha must be above 0 and at most 1, but is {quote(alpha)}.")

    def is_atom_concave(self) -> bool:
        return False


def list_shares(node: Any) -> list[Any]:
    """The `alpha` of each `cvar` in an expression or a constraint."""
    return [node.args[1]] if isinstance(node, cvar) else [share for each in node.args for share in list_shares(each)]


class Holds(Flag):
    """What an expression depends on."""

    NOTHING = 0
    PARAMETER = auto()
    VARIABLE = auto()
    OUTCOME = auto()  # outside any risk
    RISK = auto()  # of the outcome
    RECOURSE = auto()  # inside a risk or not
    NESTING = auto()  # a risk inside a risk


def is_opaque(node: Any) -> bool:
    """Whether it keeps expressions outside its arguments, as `partial_optimize` and `perspective` do."""
    return isinstance(node, cp.perspective | SuppFuncAtom) or not isinstance(node, Atom | cp.Constant | cp.Constraint)


class Survey:
    """Looks at each node of an expression once."""

    def __init__(self) -> None:
        self.found: dict[int, tuple[Any, Holds]] = {}  # with the node, so that its id stays its own

    def __call__(self, node: Any) -> Holds:
        if id(node) not in self.found:
            self.found[id(node)] = node, self._look(node)
        return self.found[id(node)][1]

    def _look(self, node: Any) -> Holds:
        if isinstance(node, cp.Variable):
            return Holds.VARIABLE | (Holds.RECOURSE | Holds.OUTCOME if isinstance(node, Recourse) else Holds.NOTHING)
        if isinstance(node, cp.Parameter):
            return Holds.OUTCOME if isinstance(node, Uncertain) else Holds.PARAMETER
        holds = Holds.NOTHING
        if is_opaque(node):
            holds, parts = Holds.VARIABLE, (*node.variables(), *node.parameters())
        else:
            parts = *node.args, *(node.get_data() or ())
        for each in parts:
            holds |= self(each) if isinstance(each, cp.Expression) else Holds.NOTHING
        if isinstance(node, Risk) and Holds.OUTCOME in holds:
            return holds & ~Holds.OUTCOME | Holds.RISK | (Holds.NESTING if Holds.RISK in holds else Holds.NOTHING)
        return holds


class Unsupported(InputError):
    """One way of reading an expression cannot take it. Another may."""


def quote(node: Any, most: int = 160) -> str:
    text = " ".join(str(node).split())
    return f"`{text if len(text) <= most else text[: most // 2] + ' … ' + text[-most // 2 :]}`"
