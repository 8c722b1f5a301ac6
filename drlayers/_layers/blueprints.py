"""A layer as it is at one moment, for work that runs later: a compiled graph, or a backward pass that solves again.

An operator takes only tensors and plain values. So the compiler traces `draw`, which splits a layer into its tensors
and a *blueprint* of everything else, and guards all that it reads. Like layers share a blueprint, and so a graph.
"""

import copy
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from .base import OPTIONS, PARTS, Layer

Module = TypeVar("Module", bound=nn.Module)

_MACHINERY = frozenset(vars(nn.Module())) - {"_parameters", "_buffers", "_modules", "training"}
_CONSTANTS: list[Any] = []  # that compiled graphs refer to by their place
_PLACES: dict[Any, int] = {}


def snapshot(module: Module) -> Module:
    """A copy that shares the tensors, and that later changes to the options do not reach."""
    other = copy.copy(module)
    other._modules = {name: None if each is None else snapshot(each) for name, each in module._modules.items()}
    return other


def draw(layer: Layer) -> tuple[int, list[Tensor]]:
    """The blueprint's number, and the tensors that `build` needs with it."""
    tensors: list[Tensor] = []
    own = {name: getattr(layer, name) for name in OPTIONS}
    own["_modules"] = {name: getattr(layer, name) for name in PARTS}
    return _number(("module", _number(type(layer)), _flatten(own, tensors))), tensors


def build(blueprint: int, tensors: Sequence[Tensor]) -> Layer:
    return _unflatten(_CONSTANTS[blueprint], iter(tensors))


def _number(constant: Any) -> int:
    key = constant if isinstance(constant, tuple) else id(constant)  # the list keeps it alive, so the id stays its own
    if key not in _PLACES:
        _PLACES[key] = len(_CONSTANTS)
        _CONSTANTS.append(constant)
    return _PLACES[key]


# What `torch.compiler.assume_constant_result` does, which would import the compiler.
_number._dynamo_marked_constant = True  # type: ignore[attr-defined]


def _flatten(value: Any, tensors: list[Tensor]) -> tuple[Any, ...]:
    if value is None or type(value) in (bool, int, str):
        return "plain", type(value).__name__, value
    if type(value) is float:  # as a tensor, so that a schedule for the smoothing needs no new graph at each step
        tensors.append(torch.ones((), dtype=torch.float64, device="cpu") * value)
        return ("float",)
    if isinstance(value, Tensor | np.ndarray):
        with torch.no_grad():  # the compiler fails on `detach` in inference mode
            tensors.append(torch.as_tensor(value).clone())
        return ("tensor",) if isinstance(value, Tensor) else ("array",)
    if isinstance(value, nn.Module):
        own = {name: each for name, each in value.__dict__.items() if name not in _MACHINERY}
        return "module", _number(type(value)), _flatten(own, tensors)
    if isinstance(value, dict):
        return "dict", _flatten(list(value), tensors), _flatten(list(value.values()), tensors)
    if type(value) in (list, tuple):
        return type(value).__name__, tuple([_flatten(each, tensors) for each in value])
    return "object", _number(value)


def _unflatten(blueprint: tuple[Any, ...], tensors: Iterator[Tensor]) -> Any:
    match blueprint:
        case "plain", _, value:
            return value
        case ("float",):
            number = next(tensors)
            return float(number) if type(number) is Tensor else 1.0  # while it traces, the compiler has no values
        case ("tensor",):
            return next(tensors)
        case ("array",):
            return array.numpy() if type(array := next(tensors)) is Tensor else np.ones(array.shape)
        case "module", kind, attributes:
            nn.Module.__init__(module := object.__new__(_CONSTANTS[kind]))
            vars(module).update(_unflatten(attributes, tensors))
            return module
        case "dict", names, values:
            return dict(zip(_unflatten(names, tensors), _unflatten(values, tensors), strict=True))
        case "object", place:
            return _CONSTANTS[place]
    return (list if blueprint[0] == "list" else tuple)(_unflatten(each, tensors) for each in blueprint[1])
