"""What a layer returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import TYPE_CHECKING, Any, NamedTuple

from torch import Tensor

if TYPE_CHECKING:
    import pandas as pd


class Status(IntEnum):
    """How a solve ended. Only `SOLVED` counts as converged."""

    SOLVED = 0
    ALMOST_SOLVED = 1
    OUT_OF_ITERATIONS = 2
    NUMERICAL_TROUBLE = 3
    INFEASIBLE = 4
    EMPTY_SET = 5
    UNBOUNDED = 6


class Resume(NamedTuple):
    """What a warm start needs."""

    state: Any  # the solver's record, with one flat batch dimension
    window: tuple[int, ...]  # (N, K)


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
        labels: of the decision's entries, if the samples were a DataFrame.
        native: whether the `torch` back end ran its iterations in native code.
        route: what ran them: `"host"` for C++ on the CPU, `"kernel"` for the GPU kernel, or `"tensor"` for torch's own
            operations. None on the `cvxpylayers` back end.
    """

    decision: Tensor
    value: Tensor
    converged: Tensor
    status: Tensor
    gap: Tensor
    iterations: Tensor
    multipliers: dict[str, Tensor]
    backend: str
    labels: Sequence[Any] | None = None
    native: bool = False
    _resume: Resume | None = field(default=None, repr=False, compare=False)
    route: str | None = None

    def to_pandas(self) -> "pd.Series | pd.DataFrame":
        """The decision under its labels: a Series, or for a batch a DataFrame with a row for each problem."""
        import pandas as pd

        entries, batch = self.decision.detach().cpu().double().numpy(), self.decision.shape[:-1]
        if not batch:
            return pd.Series(entries, self.labels)
        rows = pd.MultiIndex.from_product(list(map(range, batch))) if len(batch) > 1 else None
        return pd.DataFrame(entries.reshape(-1, entries.shape[-1]), rows, self.labels)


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
