"""Collecting a call's arguments from the parts of a layer."""

from collections.abc import Sequence
from typing import Any

from .._errors import InputError
from .._problem.ambiguity.base import support_arguments
from .._problem.component import Component
from .._problem.domains import Domain
from .._problem.labels import Argument


def domains_of(parts: Sequence[Component]) -> dict[str, Domain]:
    return {name: domain for part in parts for name, domain in part.domains.items()}


def gathered(parts: Sequence[Component], overrides: dict[str, Any]) -> tuple[dict[str, Argument], dict[str, Domain]]:
    """The parts' arguments, with those of the call in place of their own, and the domain of each."""
    domains, overrides = domains_of(parts), dict(overrides)
    if "support" in overrides and "support_lower" in domains:
        overrides |= support_arguments(overrides.pop("support"))
    if unknown := [name for name in overrides if name not in domains]:
        raise InputError(f"This layer has no argument {min(unknown)}. It takes: {', '.join(domains)}.")
    return {name: argument for part in parts for name, argument in part._given(overrides).items()}, domains
