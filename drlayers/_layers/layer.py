"""The layers."""

import copy
from collections.abc import Collection
from contextlib import suppress
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from .._backends import conic
from .._backends.guards import refuse_tracing, refuse_transforms
from .._backends.settings import Settings
from .._errors import InputError, warn
from .._problem import checkpoints
from .._problem.ambiguity.base import AmbiguitySet
from .._problem.ambiguity.empirical import Empirical
from .._problem.ambiguity.linear_crso import LinearCRSO
from .._problem.checks import choice, flag, number, whole_number
from .._problem.columns import Columns, list_benchmarks
from .._problem.component import Component
from .._problem.constraints import Constraints
from .._problem.domains import Domain
from .._problem.estimator import Estimator
from .._problem.labels import Argument
from .._problem.losses import Loss, MeanCVaR
from .._solution import Resume, Solution, Status, WorstCase
from .._types import Backend, Newton, Numeric, Solver
from . import compiling, memory, transforms
from .assembly import Assembler, Model, evaluate_costs
from .call import Call, check_window
from .distribution import distribution, one_point_each
from .estimating import estimated
from .fast_path import solve_fast
from .gathering import Parts, collect_arguments, collect_domains, list_parts
from .resuming import state_for
from .sizing import Attempt
from .solving import Result, solve_call, solve_program
from .splitting import find_present, solve_in_parts, solve_unpadded


class RobustDecision(nn.Module):
    """The decision that minimises a loss's worst expectation over an ambiguity set, as a differentiable layer.

    It solves min over x of sup over μ of E_μ[loss(x, ξ)], with x in the constraints and μ in the set.

    Args:
        ambiguity: the set of distributions, such as `LinearCRSO`.
        loss: a maximum of affine pieces, such as `Newsvendor` or `PiecewiseAffine`.
        constraints: none by default.
        backend: `"torch"`, `"cvxpylayers"`, or `"auto"`, which takes the first wherever it applies.
        smoothing: makes the decision a smooth function of its inputs, at a cost in optimality of at most about this
            share of the loss's scale. 0.01 is a good start for training.
        on_failure: `"raise"`, or `"mask"` to flag a failed problem and send it a zero gradient.
        estimator: an `Estimator`, or any module from samples (B, N, K) and their weights (B, N) to an `Estimate`.
            The set is then built around what it returns.
        solver: `"clarabel"`, `"scs"` or `"moreau"`, for the `cvxpylayers` back end.
        tolerance: the duality gap and the residuals to reach, relative to the loss's scale.
        max_iterations: for the interior-point methods.
        memory_budget: bytes. The `torch` back end splits a batch to fit, and refuses a problem that cannot.
        newton: how the `torch` back end solves its linear systems under a moment bound with the ℓ2 norm: `"dense"`,
            `"matrix_free"`, or `"auto"`, which picks by size, and on many assets tries each constraint alone first.
        native: let the `torch` back end run small problems in native code: C++ on the host, or a kernel for a large
            batch on an NVIDIA GPU. `"host"` and `"kernel"` force one of those, and `False` torch's own operations.
        verbose: print a line for each iteration.

    A call takes samples of shape (..., N, K), `sample_weights` of shape (..., N), and any numeric argument of the
    ambiguity set, the loss or the constraints by name. Leading dimensions broadcast.

    Example:
        >>> import drlayers as dr
        >>> layer = dr.RobustDecision(dr.Empirical(), dr.Newsvendor(holding=1.0, backorder=3.0))
        >>> layer([[10.0], [20.0], [30.0], [40.0], [50.0]]).round()  # the demand's quantile at 3/4
        tensor([40.], dtype=torch.float64)
    """

    _data_name = "samples"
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
        self._settings()
        compiling.LAYERS[id(self)] = self

    def forward(
        self,
        samples: Numeric,
        sample_weights: Numeric | None = None,
        *,
        warm_start: Solution | None = None,
        **arguments: Numeric | None,
    ) -> Tensor:
        """The robust decision, (..., D)."""
        data = {"samples": samples, "sample_weights": sample_weights}
        if warm_start is None and type(self).solve is RobustDecision.solve and self._is_one_node({**data, **arguments}):
            return compiling.call_as_node(self, data, arguments, nominal=False)
        return self.solve(samples, sample_weights, warm_start=warm_start, **arguments).decision

    def solve(
        self,
        samples: Numeric,
        sample_weights: Numeric | None = None,
        *,
        warm_start: Solution | None = None,
        **arguments: Numeric | None,
    ) -> Solution:
        """The robust decision, with its value, status and multipliers.

        `warm_start` is the solution for nearby inputs of the same shape, or for one such problem. It saves iterations,
        and changes the answer by no more than the tolerance.
        """
        return self._outside_graphs({"samples": samples, "sample_weights": sample_weights}, arguments, warm_start)

    def _is_one_node(self, given: dict[str, Any]) -> bool:
        refuse_tracing()
        return (
            compiling.IS_TRACEABLE
            and "risk" not in given
            and torch.compiler.is_compiling()
            and compiling.fits_one_node(self, given)
        )

    def _outside_graphs(self, data: dict[str, Any], arguments: dict[str, Any], warm_start: object = None) -> Any:
        call = transforms.call_method
        if torch.compiler.is_compiling():  # the compiler's error quotes the next line
            call = torch.compiler.disable(call)  # fullgraph=True needs torch 2.13 and a plain call, not solve()
        return call(self, data, arguments, warm_start)

    @memory.explaining_exhaustion()
    def _solve(self, samples: Numeric, sample_weights: Any, warm_start: object, arguments: dict[str, Any]) -> Solution:
        settings, call = self._settings(), self._seen(self._call(samples, sample_weights, arguments))
        result = self._result(call, settings, warm_start)
        return Solution(
            decision=call.unflatten(result.decision),
            value=call.unflatten(result.value),
            converged=call.unflatten(result.status == Status.SOLVED),
            status=call.unflatten(result.status),
            gap=call.unflatten(result.gap),
            iterations=call.unflatten(result.iterations),
            multipliers={name: call.unflatten(price) for name, price in result.multipliers},
            backend=settings.backend,
            labels=call.columns if self.loss.per_column else None,
            native=result.route != "tensor",
            _resume=result.state and Resume(result.state, tuple(call.samples.shape[1:])),
            route=result.route if settings.backend == "torch" else None,
        )

    def _result(self, call: Call, settings: Settings, warm_start: object) -> Result:
        if settings.smoothing and (present := find_present(call, settings, self.constraints)):
            domains = collect_domains(self._parts())
            with suppress(InputError):  # the whole call then gives the error, with its places in the whole
                return solve_unpadded(lambda part: self._solution(part, settings), call, domains, present)
        return self._solution(call, settings, state_for(warm_start, call, settings))

    def _solution(self, call: Call, settings: Settings, earlier: Any = None) -> Result:
        if len(call.samples) > (fitting := memory.count_fitting(call, settings)):
            return solve_in_parts(lambda part, state: self._solution(part, settings, state), call, earlier, fitting)
        model = Model(self.ambiguity, self.loss, self.constraints)
        return solve_fast(model, call, settings, earlier) or solve_call(model, call, settings, earlier)

    def nominal_loss(
        self, decision: Numeric, samples: Numeric, sample_weights: Numeric | None = None, **arguments: Numeric | None
    ) -> Tensor:
        """The loss of a decision (..., D) on the samples as they are, (...), with any trading cost.

        It is differentiable in everything. The decision need not meet the constraints, and neither the set nor
        the estimator plays a part.

        Example:
            >>> import drlayers as dr
            >>> layer = dr.RobustPortfolio(dr.Wasserstein(0.01), dr.CVaR(alpha=0.5))
            >>> round(layer.nominal_loss([0.5, 0.5], [[0.1, 0.3], [-0.1, -0.3]]).item(), 6)
            0.2
        """
        idle = {*collect_domains(list_parts(self.ambiguity, self.estimator))}
        idle |= {"support"} if "support_lower" in idle else set()
        own = {name: value for name, value in arguments.items() if name not in idle}
        data = {"samples": samples, "sample_weights": sample_weights, "decision": decision}
        if self._is_one_node({**data, **own}):
            return compiling.call_as_node(self, data, own, nominal=True)
        return self._nominal()._outside_graphs(data, own)

    def robust_loss(
        self, decision: Numeric, samples: Numeric, sample_weights: Numeric | None = None, **arguments: Numeric | None
    ) -> Tensor:
        """The worst expected loss of a decision (..., D) over the set, (...), with any trading cost.

        It is differentiable in everything, and ignores smoothing and the constraints. At the exact robust decision it
        is `solve(...).value`, so the difference from that is a regret.

        Example:
            >>> import drlayers as dr
            >>> layer = dr.RobustPortfolio(dr.Wasserstein(0.01), dr.CVaR(alpha=0.5))
            >>> round(layer.robust_loss([1.0, 0.0], [[0.1, 0.3], [-0.1, -0.3]]).item(), 6)  # 0.1 + 0.01/0.5
            0.12
        """
        data = {"samples": samples, "sample_weights": sample_weights, "decision": decision}
        if self._is_one_node({**data, **arguments}):
            return compiling.call_as_node(self, data, arguments, nominal=False)
        return self._outside_graphs(data, arguments)

    @memory.explaining_exhaustion()
    def _judged(
        self, decision: Numeric, samples: Numeric, sample_weights: Numeric | None, arguments: dict[str, Any]
    ) -> Tensor:
        settings, call = (
            self._settings()._replace(smoothing=0.0),
            self._seen(self._call(samples, sample_weights, arguments, decision=decision)),
        )
        fixed = call.values["decision"]
        cost = evaluate_costs(Model(self.ambiguity, self.loss, self.constraints), call, fixed)
        if isinstance(self.ambiguity, Empirical) and self.loss.has_closed_form():
            repeated = fixed[:, None].expand(-1, call.samples.shape[1], -1)
            return call.unflatten(self.loss.expected(call.values, repeated, call.samples, call.weights) + cost)
        return call.unflatten(self._attempt(call, settings, fixed=fixed).value() + cost)

    def _with_estimator(self, estimator: Any) -> Self:
        """The same layer, sharing its other parts."""
        other = copy.copy(self)
        other._modules = self._modules | {"estimator": estimator}
        return other

    def _nominal(self) -> "RobustDecision":
        """The same layer, sharing its parameters, on the samples as they are."""
        other = copy.copy(self)
        other._modules = self._modules | {"ambiguity": Empirical()}
        other.estimator = None
        return other

    @torch.no_grad()
    @memory.explaining_exhaustion()
    def worst_case(
        self,
        samples: Numeric,
        sample_weights: Numeric | None = None,
        *,
        weights: Numeric | None = None,
        n_point: bool = False,
        **arguments: Numeric | None,
    ) -> WorstCase:
        """The distribution that the adversary picks.

        Args:
            weights: a decision (..., D) to attack instead of the optimal one. It need not meet the constraints.
            n_point: keep each sample whole, at one point, as in the paper's programs (19) and (24).
        """
        if "risk" in arguments:
            layer, others = self._with_risk(arguments)
            return layer.worst_case(samples, sample_weights, weights=weights, n_point=n_point, **others)
        settings = self._settings()._replace(smoothing=0.0)
        refuse_transforms("worst_case")
        held = {} if weights is None else {"weights": weights}
        call = self._seen(self._call(samples, sample_weights, arguments, **held))
        if len(call.samples) == 0:
            empty = call.samples[..., 0]
            return WorstCase(*map(call.unflatten, (call.samples, empty, empty.long(), empty.sum(1))))
        fixed = call.values.get("weights")
        first = self._attempt(call, settings) if fixed is None and self.constraints.custom else None
        attempt = self._attempt(call, settings, wants_atoms=True, fixed=first.decision if first else fixed)
        assembly, answer, plan = attempt.assembly, attempt.answer, attempt.plan
        if first:
            answer = answer._replace(status=first.answer.status.maximum(answer.status))
        assert plan
        if n_point:
            plan = one_point_each(call, assembly, answer, plan)
        return distribution(call, assembly, answer, plan, self.loss)

    def components(self) -> tuple[Component, ...]:
        """The set, the loss, the constraints, any `Estimator`, and each `RiskLimit` with its loss."""
        return tuple(part for _, part in self._parts())

    def _parts(self) -> Parts:
        return list_parts(self.ambiguity, self.loss, self.constraints, self.estimator)

    def _with_risk(self, arguments: dict[str, Any]) -> tuple[Self, dict[str, Any]]:
        """The layer with the limits that a call gives as `risk`, and the call's other arguments."""
        if "risk" not in arguments:
            return self, arguments
        other = copy.copy(self)
        other._modules = self._modules | {"constraints": self.constraints._with_risk(arguments["risk"])}
        return other, {name: value for name, value in arguments.items() if name != "risk"}

    def _seen(self, call: Call) -> Call:
        if call.samples.shape[2] >= memory.SLOW_TO_BUILD:
            memory.refuse_early(call, self.ambiguity, self.loss, self.estimator, self._settings())
        return estimated(call, self.estimator, self.ambiguity)

    def __setstate__(self, state: dict[str, Any]) -> None:
        newer = {"newton": "auto", "native": True, "verbose": False}
        super().__setstate__(newer | ({} if "estimator" in state["_modules"] else {"estimator": None}) | state)
        compiling.LAYERS[id(self)] = self

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *others: Any) -> None:
        checkpoints.migrate(self, state, prefix, metadata)
        super()._load_from_state_dict(state, prefix, metadata, *others)

    def _defaults(self, given: Collection[str]) -> dict[str, float]:
        return {}

    def _call(self, samples: Any, sample_weights: Any, arguments: dict[str, Any], **decisions: Numeric) -> Call:
        """`decisions` are given ones, by the names that the user knows them by."""
        check_window(self._data_name, (samples := Argument.of(self._data_name, samples)).tensor)
        given, domains = collect_arguments(parts := self._parts(), arguments, samples)
        losses = [part for _, part in parts if isinstance(part, Loss)]
        defaults = self._defaults(given)
        given |= {name: Argument.of(name, value) for name, value in (defaults | decisions).items()}
        domains |= dict.fromkeys(decisions, Domain("D"))
        kind = {"per_column": self.loss.per_column, "portfolio": all(loss.portfolio for loss in losses)}
        call = Call.of(self._data_name, samples, sample_weights, given, domains, **kind)
        for benchmark in list_benchmarks(call.values):
            call.require(benchmark.sum(1) == 1, "benchmark must name one column, but does not")
        return call._replace(defaults=(*defaults,))

    def _settings(self) -> Settings:
        """The options, checked on every call because they are plain attributes that users may set."""
        backend = choice("backend", self.backend, ("auto", "torch", "cvxpylayers"))
        reason = "the constraints include cvxpy ones" if self.constraints.custom else self.ambiguity.needs_cvxpylayers()
        if backend == "torch" and reason:
            raise InputError(f'backend="torch" cannot solve this, because {reason}. Use "cvxpylayers" or "auto".')
        backend = backend if backend != "auto" else "cvxpylayers" if reason else "torch"
        if choice("solver", self.solver, conic.SOLVERS) != "clarabel" and backend == "torch":
            warn(f'solver="{self.solver}" has no effect on the torch back end. Add backend="cvxpylayers" to use it.')
        return Settings(
            backend,
            number("smoothing", self.smoothing, 0),
            number("tolerance", self.tolerance, 0, 1, ends=False),
            whole_number("max_iterations", self.max_iterations, 1),
            min(number("memory_budget", self.memory_budget, 0, ends=False), memory.free_address_space()),
            self.solver,
            choice("newton", self.newton, ("auto", "dense", "matrix_free")),
            choice("native", self.native, ("host", "kernel"))
            if isinstance(self.native, str)
            else flag("native", self.native),
            flag("verbose", self.verbose),
            choice("on_failure", self.on_failure, ("raise", "mask")),
        )

    def _attempt(self, call: Call, settings: Settings, **options: Any) -> Attempt:
        return solve_program(Assembler(call, self.ambiguity, self.loss, self.constraints, **options), settings)

    def extra_repr(self) -> str:
        return f"backend={self.backend!r}, smoothing={self.smoothing}"


class RobustPortfolio(RobustDecision):
    """A `RobustDecision` that is long-only and fully invested unless its constraints say otherwise.

    Example:
        >>> import drlayers as dr
        >>> layer = dr.RobustPortfolio(dr.LinearCRSO(radius=0.01, gamma=1.2), dr.MeanCVaR(c=10, alpha=0.2))
        >>> layer(0.01 + 0.05 * torch.randn(8, 40, 5)).shape  # 8 windows of 40 returns of 5 assets
        torch.Size([8, 5])
    """

    _data_name = "returns"

    @classmethod
    def default(cls, constraints: Constraints | None = None, *, benchmark: Columns | None = None) -> Self:
        """The layer that we recommend: Linear-CRSO behind an `Estimator`, with `MeanCVaR(10, 0.2)`.

        It is good as it comes, and `tune(layer, history, window=...)` learns its radius, γ and the estimator.
        With `benchmark`, a column of the returns by position or label, it tracks that column.

        Example:
            >>> RobustPortfolio.default()(0.02 * torch.randn(60, 5)).shape
            torch.Size([5])
        """
        ambiguity = LinearCRSO(0.5, 1.1, relative=True, learn=("radius", "gamma"))
        return cls(
            ambiguity, MeanCVaR(10, 0.2, benchmark=benchmark), constraints, estimator=Estimator(learn=Estimator.domains)
        )

    def _defaults(self, given: Collection[str]) -> dict[str, float]:
        return self.constraints._portfolio_defaults(given)
