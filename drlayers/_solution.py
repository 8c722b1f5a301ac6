"""What a layer returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import TYPE_CHECKING, Any, NamedTuple

from torch import Tensor

from ._records import strip_types
from ._retired import register_retired_names

if TYPE_CHECKING:
    import pandas as pd

register_retired_names()


class Status(IntEnum):
    """How a solve ended. Only `SOLVED` counts as converged.

    Attributes:
        SOLVED: the tolerance was met.
        ALMOST_SOLVED: the solver came within a factor of 100 of the tolerance.
        OUT_OF_ITERATIONS: it used up `max_iterations`.
        NUMERICAL_TROUBLE: rounding stopped it.
        INFEASIBLE: no decision meets the constraints.
        EMPTY_SET: no distribution lies in the ambiguity set.
        UNBOUNDED: the loss falls without limit.
    """

    SOLVED = 0
    ALMOST_SOLVED = 1
    OUT_OF_ITERATIONS = 2
    NUMERICAL_TROUBLE = 3
    INFEASIBLE = 4
    EMPTY_SET = 5
    UNBOUNDED = 6


class Resume(NamedTuple):
    """What a warm start needs."""

    state: Any  # the solver's record, with one flat batch dimension. Once saved, it is nested plain tuples.
    window: tuple[int, ...]  # (N, K)


@dataclass(frozen=True)
class Solution:
    """The robust decision for each problem of a batch with shape (...), and how it was found.

    Attributes:
        decision: shape (..., D), differentiable. It is zero where the solve failed.
        value: the worst expected loss with any trading or quadratic cost, shape (...), differentiable. It is NaN where
            the solve failed.
        converged: whether each problem was solved, shape (...).
        status: integers that compare equal to members of `Status`, shape (...).
        gap: the duality gap in the loss's units, shape (...).
        iterations: how many the solver took, shape (...).
        multipliers: each constraint's dual variable by name, in natural units. It says how fast the value changes with
            that constraint's limit, and is not differentiable.
        backend: which one solved it, `"torch"` or `"cvxpylayers"`.
        labels: the names of the decision's entries, if the samples were a DataFrame.
        native: whether the `torch` back end ran its iterations in native code.
        route: what ran the iterations: `"host"` for C++ on the CPU, `"kernel"` for the GPU kernel, or `"tensor"` for
            torch's own operations. It is None on the `cvxpylayers` back end.
        variables: from a `RobustLayer`, each variable's value. `decision` then holds their entries in one vector.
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
    variables: tuple[Tensor, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        """What is saved names none of the solver's classes, so that those are free to change."""
        return vars(self) | {"_resume": strip_types(self._resume)}

    def to_pandas(self) -> pd.Series | pd.DataFrame:
        """Put the decision under its labels.

        Returns:
            A Series, or for a batch a DataFrame with a row for each problem.
        """
        import pandas as pd

        entries, batch = self.decision.detach().cpu().double().numpy(), self.decision.shape[:-1]
        if not batch:
            return pd.Series(entries, self.labels)
        rows = pd.MultiIndex.from_product(list(map(range, batch))) if len(batch) > 1 else None
        return pd.DataFrame(entries.reshape(-1, entries.shape[-1]), rows, self.labels)


@dataclass(frozen=True)
class WorstCase:
    """The distribution under which a decision does worst, as M points with probabilities. It is not differentiable.

    Attributes:
        atoms: the points, shape (..., M, K).
        probabilities: the points' probabilities, shape (..., M). Some may be zero.
        origins: the index of the sample that each point's mass came from, shape (..., M).
        value: the loss under this distribution, without any trading or quadratic cost, shape (...).
    """

    atoms: Tensor
    probabilities: Tensor
    origins: Tensor
    value: Tensor
