"""Collecting a call's arguments from the parts of a layer."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .._errors import InputError
from .._problem.ambiguity.base import support_arguments
from .._problem.columns import MASK, resolve_columns
from .._problem.component import Component
from .._problem.constraints import Constraints
from .._problem.domains import Domain
from .._problem.labels import Argument

Parts = Sequence[tuple[str, Component]]
"""Each with the prefix that its arguments have in a call."""


def list_parts(*components: object) -> Parts:
    """Those that are components, and then any risk limits and their losses."""
    parts: list[tuple[str, Component]] = [("", each) for each in components if isinstance(each, Component)]
    for constraints in (each for each in components if isinstance(each, Constraints)):
        for prefix, limit in constraints._name_limits().items():
            parts += [(prefix, limit), (prefix + "loss_", limit.loss)]
    return parts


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
        overrides |= support_arguments(overrides.pop("support"))
    if unknown := [name for name in overrides if name not in domains]:
        raise InputError(f"This layer has no argument {min(unknown)}. It takes: {', '.join(domains)}.")
    for prefix, part in parts:
        own = {name: overrides[prefix + name] for name in part.domains if prefix + name in overrides}
        arguments |= {prefix + name: argument for name, argument in part._given(own).items()}
        for name in part._column_arguments:
            if mask := resolve_columns(prefix + name, overrides.get(prefix + name, getattr(part, name)), samples):
                arguments[prefix + name] = mask
    return arguments, domains
