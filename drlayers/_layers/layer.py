"""The two public layers. `pipeline.py` does their work."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, Literal, Self

from torch import Tensor, nn

from .._errors import InputError
from .._problem import checkpoints
from .._problem.ambiguity.base import AmbiguitySet
from .._problem.ambiguity.linear_crso import LinearCRSO
from .._problem.columns import Columns
from .._problem.component import Component
from .._problem.constraints import Constraints
from .._problem.estimator import Estimator
from .._problem.losses import Loss, MeanCVaR
from .._solution import Solution, WorstCase
from .._types import Backend, Newton, Numeric, Solver
from . import pipeline
from .arguments.collecting import drop_set_arguments, list_layer_parts
from .arguments.options import read_settings
from .base import Layer
from .integration import compiling
from .integration.transforms import call_layer


class RobustDecision(Layer):
    """A differentiable layer that maps samples of an uncertain outcome to a robust decision.

    The decision x minimises the worst expected loss over an ambiguity set, which holds the distributions near the
    samples. In shapes, N counts the samples, K their coordinates and D the decision's entries. Leading dimensions,
    written `...`, are a batch of problems, and they broadcast.

    Args:
        ambiguity: the set of distributions to guard against, such as `Wasserstein` or `LinearCRSO`.
        loss: the loss of a decision under one outcome, such as `Newsvendor` or `PiecewiseAffine`.
        constraints: the decisions that are allowed. By default all are.
        backend: `"torch"` for our batched solver, or `"cvxpylayers"` for a cone solver. The default, `"auto"`, takes
            the one that is expected to be faster.
        smoothing: makes the decision a smooth function of its inputs, and costs at most about this share of the loss's
            scale. The default of 0 gives the exact decision. 0.01 is a good start for training.
        on_failure: `"raise"` (default) raises when a problem is not solved. `"mask"` gives that problem a zero
            decision, a NaN value and a zero gradient.
        estimator: an `Estimator`, or any module from samples (B, N, K) and weights (B, N) to an `Estimate`. The set is
            built around what it returns. By default the samples are used as they are.
        solver: the cone solver of the `cvxpylayers` back end: `"clarabel"` (default), `"scs"` or `"moreau"`.
        tolerance: the duality gap and the residuals to reach, relative to the loss's scale. The default is 1e-8.
        max_iterations: the most iterations of an interior-point method. The default is 150.
        memory_budget: the bytes that a call may use, 4e9 by default. A batch is split to fit.
        newton: how the `torch` back end solves its linear systems under a moment bound with the ℓ2 norm: `"dense"`,
            `"matrix_free"`, or by default `"auto"`, which picks by size.
        native: `True` (default) runs small problems in C++, or a large batch in a GPU kernel. `"host"` or `"kernel"`
            forces one of those, and `False` uses torch's own operations.
        verbose: whether to print a line for each iteration. The default is False.

    Raises:
        InputError: if an option is not valid, or the back end cannot solve this set.

    Examples:
        >>> import drlayers as dr
        >>> layer = dr.RobustDecision(dr.Empirical(), dr.Newsvendor(holding=1.0, backorder=3.0))
        >>> layer([[10.0], [20.0], [30.0], [40.0], [50.0]]).round()  # the demand's quantile at 3/4
        tensor([40.], dtype=torch.float64)
    """

    _version = checkpoints.VERSION

    def __init__(
        self,
        ambiguity: AmbiguitySet,
        loss: Loss,
        constraints: Constraints | None = None,
        backend: Backend = "auto",
        smoothing: float = 0.0,
        on_failure: Literal["raise", "mask"] = "raise",
        *,
        estimator: nn.Module | None = None,
        solver: Solver = "clarabel",
        tolerance: float = 1e-8,
        max_iterations: int = 150,
        memory_budget: float = 4e9,
        newton: Newton = "auto",
        native: bool | Literal["host", "kernel"] = True,
        verbose: bool = False,
    ) -> None:
        super().__init__()
        constraints = Constraints() if constraints is None else constraints
        for name, part, kind, example in (
            ("ambiguity", ambiguity, AmbiguitySet, "LinearCRSO(0.01, 1.2)"),
            ("loss", loss, Loss, "MeanCVaR()"),
            ("constraints", constraints, Constraints, "Constraints(upper=0.3)"),
        ):
            if not isinstance(part, kind):
                raise InputError(f"{name} must be an object such as drlayers.{example}, but is {part!r}.")
        if not isinstance(estimator, nn.Module | None):
            raise InputError(f"estimator must be a module such as drlayers.Estimator(), but is {estimator!r}.")
        self.ambiguity, self.loss, self.constraints, self.estimator = ambiguity, loss, constraints, estimator
        self.backend, self.smoothing, self.on_failure, self.solver = backend, smoothing, on_failure, solver
        self.tolerance, self.max_iterations, self.memory_budget = tolerance, max_iterations, memory_budget
        self.newton, self.native, self.verbose = newton, native, verbose
        read_settings(self)

    def forward(
        self,
        samples: Numeric,
        sample_weights: Numeric | None = None,
        *,
        warm_start: Solution | None = None,
        **arguments: Numeric | None,
    ) -> Tensor:
        """Find the robust decision.

        Args:
            samples: past outcomes, shape (..., N, K). A tensor, an array or a DataFrame.
            sample_weights: the samples' relative probabilities, shape (..., N). By default they are equal.
            warm_start: the `Solution` for nearby inputs of the same shape, which saves iterations.
            **arguments: any numeric argument of the set, the loss, the constraints or the estimator, for this call.

        Returns:
            The decision, shape (..., D), with the samples' dtype and device. It is differentiable in every input.

        Raises:
            InputError: if an argument has a wrong shape or value.
            SolverError: if a problem is infeasible, unbounded or not solved, unless `on_failure="mask"`.
        """
        if warm_start is None and type(self).solve is RobustDecision.solve:
            return compiling.compute_tensor(self, {"samples": samples, "sample_weights": sample_weights}, arguments)
        return self.solve(samples, sample_weights, warm_start=warm_start, **arguments).decision

    def solve(
        self,
        samples: Numeric,
        sample_weights: Numeric | None = None,
        *,
        warm_start: Solution | None = None,
        **arguments: Numeric | None,
    ) -> Solution:
        """Find the robust decision, together with its worst-case loss, status and multipliers.

        Args:
            samples: past outcomes, shape (..., N, K). A tensor, an array or a DataFrame.
            sample_weights: the samples' relative probabilities, shape (..., N). By default they are equal.
            warm_start: the `Solution` for nearby inputs of the same shape, or for one such problem. It saves
                iterations, and changes the answer by no more than the tolerance.
            **arguments: any numeric argument of the set, the loss, the constraints or the estimator, for this call.

        Returns:
            A `Solution`, whose `decision` and `value` are differentiable in every input.

        Raises:
            InputError: if an argument has a wrong shape or value.
            SolverError: if a problem is infeasible, unbounded or not solved, unless `on_failure="mask"`.
        """
        data = {"samples": samples, "sample_weights": sample_weights}
        return call_layer(self, data, arguments, warm_start)

    def nominal_loss(
        self, decision: Numeric, samples: Numeric, sample_weights: Numeric | None = None, **arguments: Numeric | None
    ) -> Tensor:
        """Evaluate a given decision on the samples as they are. Use it to train on realised outcomes.

        Args:
            decision: shape (..., D). It need not meet the constraints.
            samples: outcomes, shape (..., N, K). Neither the set nor the estimator acts on them.
            sample_weights: the samples' relative probabilities, shape (..., N). By default they are equal.
            **arguments: any numeric argument of the loss or the constraints, for this call.

        Returns:
            The loss with any trading or quadratic cost, shape (...). It is differentiable in every input.

        Raises:
            InputError: if an argument has a wrong shape or value.

        Examples:
            >>> import drlayers as dr
            >>> layer = dr.RobustPortfolio(dr.Wasserstein(0.01), dr.CVaR(alpha=0.5))
            >>> round(layer.nominal_loss([0.5, 0.5], [[0.1, 0.3], [-0.1, -0.3]]).item(), 6)
            0.2
        """
        data = {"samples": samples, "sample_weights": sample_weights, "decision": decision}
        return compiling.compute_tensor(self, data, drop_set_arguments(self, arguments), nominal=True)

    def robust_loss(
        self, decision: Numeric, samples: Numeric, sample_weights: Numeric | None = None, **arguments: Numeric | None
    ) -> Tensor:
        """Evaluate a given decision under the worst distribution in the set.

        At the exact robust decision this equals `solve(...).value`, so the difference from that value is a regret.

        Args:
            decision: shape (..., D). It need not meet the constraints.
            samples: past outcomes, shape (..., N, K).
            sample_weights: the samples' relative probabilities, shape (..., N). By default they are equal.
            **arguments: any numeric argument of the set, the loss, the constraints or the estimator, for this call.

        Returns:
            The worst expected loss with any trading or quadratic cost, shape (...). It is never smoothed, and is
                differentiable in every input.

        Raises:
            InputError: if an argument has a wrong shape or value.
            SolverError: if the set is empty or a problem is not solved, unless `on_failure="mask"`.

        Examples:
            >>> import drlayers as dr
            >>> layer = dr.RobustPortfolio(dr.Wasserstein(0.01), dr.CVaR(alpha=0.5))
            >>> round(layer.robust_loss([1.0, 0.0], [[0.1, 0.3], [-0.1, -0.3]]).item(), 6)  # 0.1 + 0.01/0.5
            0.12
        """
        data = {"samples": samples, "sample_weights": sample_weights, "decision": decision}
        return compiling.compute_tensor(self, data, arguments)

    def worst_case(
        self,
        samples: Numeric,
        sample_weights: Numeric | None = None,
        *,
        weights: Numeric | None = None,
        n_point: bool = False,
        **arguments: Numeric | None,
    ) -> WorstCase:
        """Find the distribution in the set under which the decision does worst.

        Args:
            samples: past outcomes, shape (..., N, K).
            sample_weights: the samples' relative probabilities, shape (..., N). By default they are equal.
            weights: a decision to attack, shape (..., D). By default it is the exact robust decision.
            n_point: whether each sample moves whole to one point, as in the paper's programs (19) and (24). By
                default a sample's mass may split between several points.
            **arguments: any numeric argument of the set, the loss, the constraints or the estimator, for this call.

        Returns:
            A `WorstCase`, which is not differentiable.

        Raises:
            InputError: if an argument has a wrong shape or value.
            SolverError: if a problem is infeasible, unbounded or not solved, unless `on_failure="mask"`.
        """
        return pipeline.find_worst_case(self, samples, sample_weights, {"weights": weights}, n_point, arguments)

    def components(self) -> tuple[Component, ...]:
        """List the parts that hold numeric arguments.

        Returns:
            The set, the loss, the constraints, any `Estimator`, and each `RiskLimit` with its loss.
        """
        return tuple(part for _, part in list_layer_parts(self))

    def extra_repr(self) -> str:
        return f"backend={self.backend!r}, smoothing={self.smoothing}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        newer = {"newton": "auto", "native": True, "verbose": False}
        super().__setstate__(newer | ({} if "estimator" in state["_modules"] else {"estimator": None}) | state)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *others: Any) -> None:
        checkpoints.migrate(self, state, prefix, metadata)
        super()._load_from_state_dict(state, prefix, metadata, *others)


class RobustPortfolio(RobustDecision):
    """A `RobustDecision` whose samples are asset returns, and whose decision is the portfolio's weights.

    It takes the same arguments. The portfolio is long-only and fully invested unless `constraints` says otherwise.

    Examples:
        >>> import torch, drlayers as dr
        >>> layer = dr.RobustPortfolio(dr.LinearCRSO(radius=0.01, gamma=1.2), dr.MeanCVaR(c=10, alpha=0.2))
        >>> layer(0.01 + 0.05 * torch.randn(8, 40, 5)).shape  # 8 windows of 40 returns of 5 assets
        torch.Size([8, 5])
    """

    _data_name = "returns"

    @classmethod
    def default(cls, constraints: Constraints | None = None, *, benchmark: Columns | None = None) -> Self:
        """Build the layer that we recommend for returns: Linear-CRSO behind an `Estimator`, with `MeanCVaR(10, 0.2)`.

        Args:
            constraints: the portfolios that are allowed. By default they are long-only and fully invested.
            benchmark: a column of the returns to track, by position or label. By default there is none.

        Returns:
            A layer that is ready to use. `tune(layer, history, window=...)` learns its radius, γ and estimator.

        Examples:
            >>> import torch, drlayers as dr
            >>> dr.RobustPortfolio.default()(0.02 * torch.randn(60, 5)).shape
            torch.Size([5])
        """
        ambiguity = LinearCRSO(0.5, 1.1, relative=True, learn=("radius", "gamma"))
        return cls(
            ambiguity, MeanCVaR(10, 0.2, benchmark=benchmark), constraints, estimator=Estimator(learn=Estimator.domains)
        )

    def _list_defaults(self, given: Collection[str]) -> dict[str, float]:
        return self.constraints._list_portfolio_defaults(given)
