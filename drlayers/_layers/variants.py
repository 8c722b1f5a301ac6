"""Copies of a layer with one part replaced. Each shares its other parts, and so its parameters, with the original."""

import copy
from typing import TYPE_CHECKING, Any

from .._problem.ambiguity.empirical import Empirical

if TYPE_CHECKING:
    from .layer import RobustDecision


def replace_parts(layer: "RobustDecision", **parts: Any) -> "RobustDecision":
    other = copy.copy(layer)
    other._modules = layer._modules | parts
    return other


def make_nominal(layer: "RobustDecision") -> "RobustDecision":
    """The layer on the samples as they are."""
    return replace_parts(layer, ambiguity=Empirical(), estimator=None)


def apply_risk_argument(layer: "RobustDecision", arguments: dict[str, Any]) -> tuple["RobustDecision", dict[str, Any]]:
    """The layer with the limits that a call gives as `risk`, and the call's other arguments."""
    if "risk" not in arguments:
        return layer, arguments
    others = {name: value for name, value in arguments.items() if name != "risk"}
    return replace_parts(layer, constraints=layer.constraints._with_risk(arguments["risk"])), others
