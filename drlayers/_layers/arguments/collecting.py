"""Collecting a call's arguments from the parts of a layer."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..._errors import InputError
from ..._problem.ambiguity.base import refuse_polytope, split_support
from ..._problem.columns import MASK, list_benchmarks, resolve_columns
from ..._problem.component import Component
from ..._problem.constraints import Constraints
from ..._problem.domains import Domain
from ..._problem.labels import Argument
from ..._problem.losses import Loss
from ..._types import Numeric
from ..base import Layer
from .call import Call, check_window

Parts = Sequence[tuple[str, Component]]
"""Each with the prefix that its arguments have in a call."""


def list_parts(*components: object) -> Parts:
    """Those that are components, and then any risk limits and their losses."""
    parts: list[tuple[str, Component]] = [("", each) for each in components if isinstance(each, Component)]
    for constraints in (each for each in components if isinstance(each, Constraints)):
        for prefix, limit in constraints._name_limits().items():
            parts += [(prefix, limit), (prefix + "loss_", limit.loss)]
    return parts


def list_layer_parts(layer: Layer) -> Parts:
    return list_parts(layer.ambiguity, layer.loss, layer.constraints, layer.estimator)


def collect_domains(parts: Parts) -> dict[str, Domain]:
    domains = {}
    for prefix, part in parts:
        for name, domain in part.domains.items():
            domains[prefix + name] = replace(domain, _scope=prefix) if prefix else domain
        domains |= {prefix + name: MASK for name in part._column_arguments}
    return domains


def collect_arguments(
    parts: Parts, overrides: dict[str, Any], samples: Argument
) -> tuple[dict[str, Argument], dict[str, Domain]]:
    """The parts' arguments, with those of the call in place of their own, and the domain of each."""
    domains, overrides = collect_domains(parts), dict(overrides)
    arguments: dict[str, Argument] = {}
    if "support" in overrides and "support_lower" in domains:
        overrides |= split_support(overrides.pop("support"))
    if unknown := [name for name in overrides if name not in domains]:
        raise InputError(f"This layer has no argument {min(unknown)}. It takes: {', '.join(domains)}.")
    for prefix, part in parts:
        own = {name: overrides[prefix + name] for name in part.domains if prefix + name in overrides}
        arguments |= {prefix + name: argument for name, argument in part._collect_arguments(own).items()}
        for name in part._column_arguments:
            if mask := resolve_columns(prefix + name, overrides.get(prefix + name, getattr(part, name)), samples):
                arguments[prefix + name] = mask
    if "support_lower" in arguments and "support_upper" in arguments:
        refuse_polytope(arguments["support_lower"].tensor, arguments["support_upper"].tensor, samples.tensor)
    return arguments, domains


def drop_set_arguments(layer: Layer, arguments: dict[str, Any]) -> dict[str, Any]:
    """Without those of the ambiguity set and the estimator."""
    idle = {*collect_domains(list_parts(layer.ambiguity, layer.estimator))}
    idle |= {"support"} if "support_lower" in idle else set()
    return {name: value for name, value in arguments.items() if name not in idle}


def build_call(
    layer: Layer, samples: Any, sample_weights: Any, arguments: dict[str, Any], **decisions: Numeric
) -> Call:
    """`decisions` are given ones, by the names that the user knows them by."""
    check_window(layer._data_name, (samples := Argument.of(layer._data_name, samples)).tensor)
    given, domains = collect_arguments(parts := list_layer_parts(layer), arguments, samples)
    defaults = layer._list_defaults(given)
    given |= {name: Argument.of(name, value) for name, value in (defaults | decisions).items()}
    domains |= dict.fromkeys(decisions, Domain("D"))
    portfolio = all(part.portfolio for _, part in parts if isinstance(part, Loss))
    kind = {"per_column": layer.loss.per_column, "portfolio": portfolio}
    call = Call.of(layer._data_name, samples, sample_weights, given, domains, **kind)
    for benchmark in list_benchmarks(call.values):
        call.require(benchmark.sum(1) == 1, "benchmark must name one column, but does not")
        if "previous" in given and given["previous"].tensor.shape[-1:].numel() == 1:  # for all that can be held
            call.values["previous"] = call.values["previous"] * (1 - benchmark)
    return call._replace(defaults=(*defaults,))
