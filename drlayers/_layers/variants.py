"""Copies of a layer with one part replaced. Each shares its other parts, and so its parameters, with the original."""

import copy
from typing import Any, TypeVar

from .._problem.ambiguity.empirical import Empirical
from .base import Layer

Kind = TypeVar("Kind", bound=Layer)


def replace_parts(layer: Kind, **parts: Any) -> Kind:
    other = copy.copy(layer)
    other._modules = layer._modules | parts
    return other


def make_nominal(layer: Kind) -> Kind:
    """The layer on the samples as they are."""
    return replace_parts(layer, ambiguity=Empirical(), estimator=None)


def apply_risk_argument(layer: Kind, arguments: dict[str, Any]) -> tuple[Kind, dict[str, Any]]:
    """The layer with the limits that a call gives as `risk`, and the call's other arguments."""
    if "risk" not in (arguments := layer._rename(arguments)):
        return layer, arguments
    others = {name: value for name, value in arguments.items() if name != "risk"}
    return replace_parts(layer, constraints=layer.constraints._with_risk(arguments["risk"])), others
