"""What a layer returns."""

from dataclasses import dataclass
from enum import IntEnum

from torch import Tensor


class Status(IntEnum):
    """How a solve ended. Only `SOLVED` counts as converged."""

    SOLVED = 0
    ALMOST_SOLVED = 1
    OUT_OF_ITERATIONS = 2
    NUMERICAL_TROUBLE = 3
    INFEASIBLE = 4
    EMPTY_SET = 5
    UNBOUNDED = 6


@dataclass(frozen=True)
class Solution:
    """The robust decision for each problem of a batch with shape `(...)`.

    Attributes:
        decision: `(..., n)`, differentiable. Zero where the solve failed.
        value: `(...)`, the worst-case expected loss with any trading cost, differentiable. NaN where the solve failed.
        converged: `(...)`, boolean.
        status: `(...)`, integers that compare equal to members of `Status`.
        gap: `(...)`, the duality gap in the loss's units.
        iterations: `(...)`.
        multipliers: the price of each constraint by name, in natural units. Not differentiable.
        backend: `"torch"` or `"cvxpylayers"`.
    """

    decision: Tensor
    value: Tensor
    converged: Tensor
    status: Tensor
    gap: Tensor
    iterations: Tensor
    multipliers: dict[str, Tensor]
    backend: str


@dataclass(frozen=True)
class WorstCase:
    """The adversary's distribution. Not differentiable.

    Attributes:
        atoms: `(..., M, K)`, the points.
        probabilities: `(..., M)`, their masses. Some may be zero.
        origins: `(..., M)`, the index of the sample that each atom's mass came from.
        value: `(...)`, the loss under this distribution.
    """

    atoms: Tensor
    probabilities: Tensor
    origins: Tensor
    value: Tensor
