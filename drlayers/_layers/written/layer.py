"""The public layer for a problem in cvxpy."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import torch
from torch import Tensor

from ..._backends.settings import Settings
from ..._errors import InputError
from ..._modelling.language import Unsupported
from ..._modelling.statement import read_statement
from ..._problem.ambiguity.base import AmbiguitySet
from ..._problem.component import Component
from ..._problem.labels import Argument
from ..._solution import Solution, WorstCase
from ..._types import Numeric
from .. import pipeline
from ..arguments.call import Call
from ..arguments.collecting import collect_domains, drop_set_arguments, list_parts
from ..base import OPTIONS, PARTS, Layer
from ..building.statement import Model
from ..integration import compiling
from ..integration.transforms import call_layer
from ..layer import RobustDecision
from .estimates import find_scales, follow_slopes
from .problem import WrittenProblem

Decision = Numeric | Sequence[Numeric]


class RobustLayer(Layer):
    """A differentiable layer for a robust problem that is written in cvxpy.

    It is called as a `CvxpyLayer` is, with the samples of the outcome first. The objective is taken under the worst
    distribution in the set, and each constraint holds under all of them. Leading dimensions of the samples and the
    parameters are a batch of problems, and they broadcast.

    Args:
        problem: a convex problem with one `Uncertain`, which the objective has only inside `expectation` or `cvar`.
        ambiguity: the set of distributions to guard against, such as `Wasserstein` or `LinearCRSO`.
        parameters: the problem's parameters, in the order in which a call gives their values.
        variables: the variables to return. By default these are all but any `Recourse`.
        **options: `smoothing`, `backend`, `on_failure`, `estimator` and the other options of a `RobustDecision`.

    Raises:
        InputError: if the problem cannot be solved exactly under this set. The message quotes the part at fault.

    Examples:
        >>> import cvxpy as cp, drlayers as dr
        >>> from drlayers.cvxpy import RobustLayer, Uncertain, expectation
        >>> demand, order, price = Uncertain(1), cp.Variable(), cp.Parameter(nonneg=True)
        >>> profit = price * expectation(cp.minimum(order, demand[0])) - order
        >>> layer = RobustLayer(cp.Problem(cp.Maximize(profit)), dr.Wasserstein(1.0), [price], [order])
        >>> (best,) = layer([[10.0], [20.0], [30.0], [40.0], [50.0]], 4.0)
        >>> round(best.item())
        40
    """

    loss: WrittenProblem

    def __init__(
        self,
        problem: cp.Problem,
        ambiguity: AmbiguitySet,
        parameters: Sequence[cp.Parameter] = (),
        variables: Sequence[cp.Variable] | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        if unknown := options.keys() - {*OPTIONS, "estimator"}:
            raise InputError(f"RobustLayer has no option {min(unknown)}. It takes: {', '.join(OPTIONS)}, estimator.")
        checked = RobustDecision(ambiguity, WrittenProblem(read_statement(problem, parameters, variables)), **options)
        for name in (*PARTS, *OPTIONS):
            setattr(self, name, getattr(checked, name))
        object.__setattr__(self.constraints, "domains", {})  # they are all in the problem
        self.loss.compiler.check(ambiguity)

    def forward(
        self,
        samples: Numeric,
        *parameters: Numeric,
        sample_weights: Numeric | None = None,
        warm_start: Solution | None = None,
        **arguments: Numeric | None,
    ) -> tuple[Tensor, ...]:
        """Find the robust values of the variables.

        Args:
            samples: past outcomes, shape (..., N, K). A tensor, an array or a DataFrame.
            *parameters: each parameter's value, with its own shape after any batch dimensions.
            sample_weights: the samples' relative probabilities, shape (..., N). By default they are equal.
            warm_start: the `Solution` for nearby inputs of the same shape, which saves iterations.
            **arguments: a parameter by its name, or any numeric argument of the set or the estimator, for this call.

        Returns:
            Each variable's value, with its own shape after the batch's. A `Recourse` variable has N before its own. All
                are differentiable in every input.

        Raises:
            InputError: if an argument has a wrong shape or value.
            SolverError: if a problem is infeasible, unbounded or not solved, unless `on_failure="mask"`.
        """
        if warm_start is not None or type(self).solve is not RobustLayer.solve:
            named: Any = {"sample_weights": sample_weights, "warm_start": warm_start, **arguments}
            return self.solve(samples, *parameters, **named).variables
        data = {"samples": samples, "sample_weights": sample_weights}
        return self._split(compiling.compute_tensor(self, data, self._name(parameters, arguments)))

    def solve(
        self,
        samples: Numeric,
        *parameters: Numeric,
        sample_weights: Numeric | None = None,
        warm_start: Solution | None = None,
        **arguments: Numeric | None,
    ) -> Solution:
        """Find the robust values of the variables, together with the objective's value, the status and the multipliers.

        Args:
            samples: past outcomes, shape (..., N, K). A tensor, an array or a DataFrame.
            *parameters: each parameter's value, with its own shape after any batch dimensions.
            sample_weights: the samples' relative probabilities, shape (..., N). By default they are equal.
            warm_start: the `Solution` for nearby inputs of the same shape, which saves iterations.
            **arguments: a parameter by its name, or any numeric argument of the set or the estimator, for this call.

        Returns:
            A `Solution` with `variables`. Its `value` is the objective's, whether that is minimised or maximised. The
                multiplier of `problem.constraints[i]` is named `constraint_i`.

        Raises:
            InputError: if an argument has a wrong shape or value.
            SolverError: if a problem is infeasible, unbounded or not solved, unless `on_failure="mask"`.
        """
        data = {"samples": samples, "sample_weights": sample_weights}
        solution = call_layer(self, data, self._name(parameters, arguments), warm_start)
        return replace(solution, variables=self._split(solution.decision))

    def nominal_loss(
        self,
        decision: Decision,
        samples: Numeric,
        *parameters: Numeric,
        sample_weights: Numeric | None = None,
        **arguments: Numeric | None,
    ) -> Tensor:
        """Evaluate given values of the variables on the samples as they are. Use it to train on realised outcomes.

        Args:
            decision: the tuple that the layer returns, or a `Solution`'s `decision`. It need not meet the constraints.
                Any `Recourse` variable is chosen anew.
            samples: outcomes, shape (..., N, K). Neither the set nor the estimator acts on them.
            *parameters: each parameter's value, with its own shape after any batch dimensions.
            sample_weights: the samples' relative probabilities, shape (..., N). By default they are equal.
            **arguments: a parameter by its name.

        Returns:
            The objective, or its negative if it is maximised, shape (...). It is differentiable in every input.

        Raises:
            InputError: if an argument has a wrong shape or value.
        """
        data = {"samples": samples, "sample_weights": sample_weights, "decision": self._join(decision)}
        self.loss.warn_of_hindsight()
        return compiling.compute_tensor(self, data, drop_set_arguments(self, self._name(parameters, arguments)), True)

    def robust_loss(
        self,
        decision: Decision,
        samples: Numeric,
        *parameters: Numeric,
        sample_weights: Numeric | None = None,
        **arguments: Numeric | None,
    ) -> Tensor:
        """Evaluate given values of the variables under the worst distribution in the set.

        Args:
            decision: the tuple that the layer returns, or a `Solution`'s `decision`. It need not meet the constraints.
                Variables that it leaves out are chosen anew, under the constraints that hold them.
            samples: past outcomes, shape (..., N, K).
            *parameters: each parameter's value, with its own shape after any batch dimensions.
            sample_weights: the samples' relative probabilities, shape (..., N). By default they are equal.
            **arguments: a parameter by its name, or any numeric argument of the set or the estimator, for this call.

        Returns:
            The worst objective, or its negative if it is maximised, shape (...). It is never smoothed, and is
                differentiable in every input.

        Raises:
            InputError: if an argument has a wrong shape or value.
            SolverError: if the set is empty or a problem is not solved, unless `on_failure="mask"`.
        """
        data = {"samples": samples, "sample_weights": sample_weights, "decision": self._join(decision)}
        return compiling.compute_tensor(self, data, self._name(parameters, arguments))

    def worst_case(
        self,
        samples: Numeric,
        *parameters: Numeric,
        sample_weights: Numeric | None = None,
        decision: Decision | None = None,
        n_point: bool = False,
        **arguments: Numeric | None,
    ) -> WorstCase:
        """Find the distribution in the set under which the objective is worst.

        Args:
            samples: past outcomes, shape (..., N, K).
            *parameters: each parameter's value, with its own shape after any batch dimensions.
            sample_weights: the samples' relative probabilities, shape (..., N). By default they are equal.
            decision: values of the variables to attack. By default they are the exact robust ones.
            n_point: whether each sample moves whole to one point. By default its mass may split between several.
            **arguments: a parameter by its name, or any numeric argument of the set or the estimator, for this call.

        Returns:
            A `WorstCase`, whose `value` is the whole objective there, or its negative if it is maximised.

        Raises:
            InputError: if an argument has a wrong shape or value, or if no distribution attains the worst case.
            SolverError: if a problem is infeasible, unbounded or not solved, unless `on_failure="mask"`.
        """
        named, given = self._name(parameters, arguments), None if decision is None else self._join(decision)
        try:
            return pipeline.find_worst_case(self, samples, sample_weights, {"decision": given}, n_point, named)
        except Unsupported:  # it has a closed form, or else the next solve says so
            exact = copy.copy(self)
            exact.smoothing = 0.0
            found = exact.solve(samples, sample_weights=sample_weights, **named) if given is None else None
            return follow_slopes(self, self.loss.compiler, samples, sample_weights, found or given, named)

    def components(self) -> tuple[Component, ...]:
        """List the parts that hold numeric arguments.

        Returns:
            The set, and any `Estimator`.
        """
        return tuple(part for _, part in list_parts(self.ambiguity, self.estimator))

    def extra_repr(self) -> str:
        return f"backend={self.backend!r}, smoothing={self.smoothing}"

    def _name(self, values: Sequence[Any], arguments: dict[str, Any]) -> dict[str, Any]:
        """All of a call's arguments, under the names that the layer's parts know."""
        names, arguments = list(self.loss.domains), self._rename(arguments)
        if len(values) > len(names):
            raise InputError(
                f"The problem has {len(names)} parameters, but the call gives {len(values)} values after the samples. "
                "Pass sample_weights by name."
            )
        for name in names[: len(values)]:
            if name in arguments:
                raise InputError(f"The parameter {name} is given twice, by its place and by its name.")
        return arguments | dict(zip(names, values, strict=False))

    def _rename(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """An argument of the set or the estimator comes before a parameter of the same name."""
        taken, own = collect_domains(list_parts(self.ambiguity, self.estimator)), self.loss.domains
        renamed = {
            f"`{name}`" if f"`{name}`" in own and name not in taken else name: each for name, each in arguments.items()
        }
        if "risk" in renamed:
            raise InputError("A RobustLayer takes no risk. Write the limit among the problem's constraints.")
        return renamed

    def _split(self, decision: Tensor) -> tuple[Tensor, ...]:
        """The flat decision has the recourse last."""
        shapes, late = self.loss.shapes, self.loss.late
        count = (decision.shape[-1] - self.loss.early_entries) // max(1, self.loss.late_entries)
        found, starts = [], [0, self.loss.early_entries]
        for shape, is_late in zip(shapes, late, strict=True):
            shape = (count, *shape) if is_late else shape
            found.append(
                decision[..., starts[is_late] : starts[is_late] + math.prod(shape)].reshape(
                    (*decision.shape[:-1], *shape)
                )
            )
            starts[is_late] += math.prod(shape)
        return tuple(found)

    def _join(self, decision: Any) -> Tensor:
        """The inverse of `_split`, without the recourse."""
        shapes, late, entries = self.loss.shapes, self.loss.late, self.loss.early_entries
        listed = isinstance(decision, list) and len(decision) == len(shapes) and isinstance(decision[0], Tensor)
        if not isinstance(decision, tuple) and not listed:
            flat = Argument.of("decision", decision).tensor
            width = flat.shape[-1] if flat.ndim else -1
            if len(shapes) > 1 or (
                width == entries and not (len(shapes[0]) > 1 and flat.shape[-len(shapes[0]) :] == shapes[0])
            ):
                if width != entries and not (
                    any(late) and width > entries and (width - entries) % self.loss.late_entries == 0
                ):
                    raise InputError(f"decision must be a tuple with each variable's value, or have {entries} entries.")
                return flat[..., :entries]
            decision = (flat,)
        if len(decision) != len(shapes):
            raise InputError(f"decision has {len(decision)} values, but the layer has {len(shapes)} variables.")
        parts = []
        for place, (value, shape) in enumerate(zip(decision, shapes, strict=True)):
            if not late[place]:
                tensor = Argument.of("decision", value).tensor
                if tensor.shape[max(0, tensor.ndim - len(shape)) :] != shape:
                    raise InputError(f"decision[{place}] must end in the shape {shape}, but has {tuple(tensor.shape)}.")
                parts.append(tensor.reshape((*tensor.shape[: tensor.ndim - len(shape)], math.prod(shape))))
        batch = torch.broadcast_shapes(*(each.shape[:-1] for each in parts))
        return torch.cat([each.expand(*batch, -1) for each in parts], -1)

    def _lower(self, call: Call, settings: Settings, wants_atoms: bool) -> tuple[Model, Call]:
        return self.loss.compiler.translate(self.ambiguity, call, settings.smoothing, wants_atoms)

    def _find_scales(self, call: Call) -> list[Tensor]:
        return find_scales(self.loss.compiler, call)
