"""What tuning learns, and where it looks.

A *candidate* gives each learned parameter a raw value. Candidates come in batches of shape (C, P, ...), where P counts
the sets of data that are tuned separately.
"""

from collections.abc import Container
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._errors import InputError
from .._layers.arguments.collecting import list_layer_parts
from .._layers.base import Layer
from .._problem.component import Component, Values
from .._problem.devices import to_float64
from .._problem.estimator import is_built_in
from .._problem.risk import RiskLimit

# How far past the top of its range a constraint is taken to be loose, in raw units.
LOOSE_MARGIN = 2.0
ACTIVE_SHARE = 0.25  # the share of its range from which an argument surely matters
_EASING = {"lower": -1.0, "upper": 1.0, "gross": 1.0, "turnover": 1.0, "b_ub": 1.0}


class Learned(NamedTuple):
    name: str
    parameter: nn.Parameter
    owner: Component | None  # None for a weight of a user's own estimator
    start: Tensor  # (1, P, ...)
    span: Tensor | None  # the raw ends of its range, (2, P)
    argument: str = ""  # the owner's name for it, which lacks a risk limit's prefix

    def interpolate_range(self, share: float) -> Tensor:
        """A point between the bottom of the range (0) and its top (1). Without a range it is the start."""
        return self.start if self.span is None else self.span[:1].lerp(self.span[1:], share)

    def loose(self) -> Tensor:
        return self.start if self.span is None else self.span[1:] + LOOSE_MARGIN

    def find_easing(self) -> float:
        """The way to go, +1 or −1, when no decision meets the limits. It is 0 if the argument has no part in that."""
        if self.span is not None:
            return -1.0  # a smaller set has milder worst cases
        return 1.0 if isinstance(self.owner, RiskLimit) else _EASING.get(self.name, 0.0)

    def measure_step(self) -> float:
        """The size of a large step in each entry. Many entries that step together go farther than one."""
        if self.owner is None:
            return 0.3 * max(0.1, float(self.start.square().mean().sqrt()))
        return self.parameter.numel() ** -0.25


def find_own_estimator(layer: Layer) -> nn.Module | None:
    """The estimator, if it is a module that cannot take its arguments with a call."""
    return None if is_built_in(layer.estimator) else layer.estimator


def find_learned(
    layer: Layer, spreads: Tensor, shape: tuple[int, int], passed: Container[str], modules: bool
) -> list[Learned]:
    """For P sets of data with these spreads and windows of this shape. `modules` adds an own estimator's weights."""
    ranges, found = [layer.ambiguity.ranges(spread, *shape) for spread in spreads.tolist()], []

    def add(name: str, parameter: nn.Parameter, owner: Component | None, argument: str = "") -> None:
        raw, span = to_float64(parameter.detach()).to(spreads.device, copy=True), None
        if owner and name in ranges[0]:
            span = owner._encode(name, raw.new_tensor([each[name] for each in ranges]).T)
        if parameter.requires_grad:
            found.append(Learned(name, parameter, owner, raw.expand(1, len(spreads), *raw.shape), span, argument))

    for prefix, owner in list_layer_parts(layer):
        for name in filter(owner.learn.__contains__, owner.domains):
            if getattr(owner, f"raw_{name}").ndim > len(owner.domains[name].axes) or prefix + name in passed:
                raise InputError(
                    f"tune learns one {prefix}{name} for all windows, so it may be neither batched nor passed."
                )
            add(prefix + name, getattr(owner, f"raw_{name}"), owner, name)
    if modules and (module := find_own_estimator(layer)) is not None and not isinstance(module, Component):
        for name, parameter in module.named_parameters(prefix="estimator"):
            add(name, parameter, None)
    if not found:
        raise InputError('The layer has nothing to tune. Name its arguments, as in learn=("radius", "gamma").')
    return found


def decode_candidates(learned: list[Learned], candidates: Values) -> Values:
    """The layer's learned arguments in their own units."""
    return {each.name: each.owner._decode(each.argument, candidates[each.name]) for each in learned if each.owner}


def join_candidates(*batches: Values) -> Values:
    return {name: torch.cat([batch[name].detach() for batch in batches]) for name in batches[0]}


def pick_candidates(candidates: Values, places: Tensor) -> Values:
    """The candidates at these places (C, P), which may differ from set to set."""
    return {name: raw[places, torch.arange(raw.shape[1], device=raw.device)] for name, raw in candidates.items()}
