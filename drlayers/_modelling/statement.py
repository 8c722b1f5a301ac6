"""Checking what a user gave to a `RobustLayer`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from .._errors import InputError
from .._problem.checks import require
from .._problem.domains import Covariance, Domain
from .language import Recourse, Uncertain, quote
from .scope import Statement


def list_leaves(parts: Sequence[Any], kind: type) -> list[Any]:
    """By identity, as cvxpy's own ids may collide once a problem has been unpickled. Bounds may hold parameters."""
    variables = [each for part in parts for each in part.variables()]
    ends = [end for each in variables for end in each.attributes["bounds"] or () if isinstance(end, cp.Expression)]
    found = variables + [each for part in (*parts, *ends) for each in part.parameters()]
    return list({id(each): each for each in found if isinstance(each, kind)}.values())


def _has_finite_set(part: Any) -> bool:
    """cvxpy calls it convex, and a cone solver would drop it without a word."""
    inner = [part.objective, *part.constraints] if isinstance(part, cp.Problem) else part.args
    return isinstance(part, cp.FiniteSet) or any(map(_has_finite_set, inner))


def check_convex(part: Any, what: str) -> None:
    """An objective or a constraint."""
    for leaf in (*part.variables(), *part.parameters(), *part.constants()):
        if leaf.is_complex() or (
            isinstance(leaf, cp.Variable) and (leaf.attributes["boolean"] or leaf.attributes["integer"])
        ):
            raise InputError(
                f"{what} {quote(part)} needs whole numbers or complex ones, in {quote(leaf)}. Relax it to real ones."
            )
    if _has_finite_set(part) or not part.is_dcp():
        raise InputError(
            f"{what} {quote(part)} is not convex by cvxpy's rules (DCP), or needs whole numbers. A parameter that "
            "weighs a convex term must be declared nonneg=True."
        )


def _check_list(name: str, given: Any, present: list[Any]) -> list[Any]:
    given, known = list(given) if isinstance(given, list | tuple) else [given], {id(each) for each in present}
    for each in given:
        if isinstance(each, Uncertain):
            raise InputError(
                f"{name} must not list the outcome {quote(each)}. Its samples are a call's first argument."
            )
        if id(each) not in known:
            raise InputError(
                f"{name} lists {quote(each)}, which is not one of the problem's {name}, or is listed twice."
            )
        known.remove(id(each))
    return given


def read_statement(problem: Any, parameters: Any, variables: Any) -> Statement:
    if not isinstance(problem, cp.Problem):
        raise InputError(f"problem must be a cvxpy.Problem, but is {problem!r}.")
    check_convex(problem.objective, "The objective")
    for rule in problem.constraints:
        check_convex(rule, "The constraint")
    parts = [problem.objective, *problem.constraints]
    all_parameters, all_variables = list_leaves(parts, cp.Parameter), list_leaves(parts, cp.Variable)
    if len(outcomes := list_leaves(parts, Uncertain)) != 1:
        raise InputError(
            f"The problem must have one Uncertain, but has {len(outcomes)}. For several quantities, slice one."
        )
    parameters = _check_list("parameters", parameters, all_parameters)
    for each in all_parameters:
        if isinstance(each, cp.CallbackParam) or not any(each is other for other in (*outcomes, *parameters)):
            raise InputError(f"The problem's parameter {quote(each)} must be a plain one, and be listed in parameters.")
    first_stage = [each for each in all_variables if not isinstance(each, Recourse)]
    variables = _check_list("variables", first_stage if variables is None else variables, all_variables)
    if not variables:
        raise InputError("The layer needs at least one variable to return.")
    names = ["_".join(each.name().replace("*", " ").split()) for each in parameters]
    keys = [f"`{name}`" + f"[{place}]" * (names.count(name) > 1) for place, name in enumerate(names)]
    sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
    return Statement(
        problem.objective.expr if sign > 0 else -problem.objective.expr,
        problem.constraints,
        outcomes[0],
        dict(zip(keys, parameters, strict=True)),
        variables,
        [each for each in all_variables if not any(each is other for other in variables)],
        sign,
    )


@dataclass(frozen=True, eq=False)
class ParameterDomain(Domain):
    """What a cvxpy parameter has been declared to be. The problem's convexity may rest on that."""

    parameter: Any = None

    @staticmethod
    def of(name: str, parameter: Any, size: int) -> "ParameterDomain":
        """An axis as long as the outcome takes the samples' labels."""
        axes = "".join("K" if length == size else chr(ord("a") + place) for place, length in enumerate(parameter.shape))
        return ParameterDomain(axes, parameter=parameter, _scope=name)

    def check_shape(self, name: str, value: Tensor) -> None:
        shape = self.parameter.shape
        if value.shape[max(0, value.ndim - len(shape)) :] != shape:
            raise InputError(
                f"{name} must have the shape {shape}, after any batch dimensions, but has {tuple(value.shape)}."
            )

    def check(self, name: str, value: Tensor) -> None:
        super().check(name, value)
        own, dims = self.parameter, len(self.axes)
        ends = [*(own.attributes["bounds"] or (None, None))]
        for sign, side, signed, end in ((1, "least", own.is_nonneg(), ends[0]), (-1, "most", own.is_nonpos(), ends[1])):
            if signed:
                require(sign * value >= 0, f"{name} must be at {side} 0", dims, value)
            if end is not None and not isinstance(end, cp.Expression):
                limit = torch.as_tensor(np.asarray(end), device=value.device).to(value.dtype)
                require(sign * value >= sign * limit, f"{name} must be within its bounds", dims, value)
        if own.attributes["PSD"] or own.attributes["NSD"]:
            Covariance().check(name, value if own.attributes["PSD"] else -value)
        elif own.attributes["symmetric"] or own.attributes["diag"]:
            require(value.isclose(value.mT), f"{name} must be symmetric, but is not", 2)
