"""The thin outer call: it hands a layer's tensors to one operation wherever a transform or a compiler is watching."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._backends.guards import is_transformed, refuse_nested_forward_mode, refuse_tracing
from .._problem.estimator import is_built_in
from .._problem.labels import Argument
from .._solution import Solution
from .estimating import as_estimate
from .gathering import gathered
from .operation import Operation, Solve

if TYPE_CHECKING:
    from .layer import RobustDecision

OWN_RANKS = {"samples": 2, "sample_weights": 1, "decision": 1}  # of the arguments that no part of a layer declares
_TENSORS = ("decision", "value", "converged", "status", "gap", "iterations")


def call_method(layer: "RobustDecision", data: dict[str, Any], arguments: dict[str, Any], warm_start: object) -> Any:
    """The `Solution` for this data, or if that holds a decision, its worst-case loss."""
    refuse_tracing()
    if not is_transformed():
        return _ordinary(layer, data, arguments, warm_start)
    refuse_nested_forward_mode()
    if stray := undeclared_parameter(layer):
        raise NotImplementedError(
            f"drlayers does not support transforms with the parameter {stray}. Declare it in domains."
        )
    given, ranks = collect(layer, data, arguments)
    if layer.estimator is not None and not is_built_in(layer.estimator):
        layer, given = _estimated_outside(layer, given)
        ranks = {"sample_weights": 1, "center": 1, "sigma0": 2} | ranks
    latest: list[Any] = []

    def run(tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        pairs = zip(given.items(), tensors, strict=True)
        latest[:] = [result := call_with(layer, {name: replace(each, tensor=new) for (name, each), new in pairs})]
        if isinstance(result, Tensor):
            return [result]
        return [*(getattr(result, name) for name in _TENSORS), *result.multipliers.values()]

    operation = Operation(run, [ranks[name] for name in given], smooth=1 if "decision" in data else 2)
    outputs, result = Solve.apply(operation, *(each.tensor for each in given.values())), latest.pop()
    if not isinstance(result, Solution):
        return outputs[0]
    multipliers = dict(zip(result.multipliers, outputs[len(_TENSORS) :], strict=True))
    return replace(result, **dict(zip(_TENSORS, outputs, strict=False)), multipliers=multipliers, _resume=None)


def _ordinary(layer: "RobustDecision", data: dict[str, Any], arguments: dict[str, Any], warm_start: object) -> Any:
    if "decision" in data:
        return layer._judged(data["decision"], data["samples"], data.get("sample_weights"), arguments)
    return layer._solve(data["samples"], data.get("sample_weights"), warm_start, arguments)


def collect(
    layer: "RobustDecision", data: dict[str, Any], arguments: dict[str, Any]
) -> tuple[dict[str, Argument], dict[str, int]]:
    """Every tensor of a call, and how many of its dimensions lie within one problem. No value is read."""
    given, domains = gathered(layer.components(), arguments)
    ranks = OWN_RANKS | {name: len(domains[name].axes) for name in given}
    for name, each in given.items():
        domains[name].check_shape(name, each.tensor)
        if each.tensor.ndim < ranks[name]:  # one number for all entries, which a batch dimension must not pass for
            given[name] = Argument(each.tensor[None], each.labels, each.placed and each.tensor.device.type != "cpu")
    own = {
        name: Argument.of(layer._data_name if name == "samples" else name, each)
        for name, each in data.items()
        if each is not None
    }
    return own | given, ranks


def call_with(layer: "RobustDecision", given: dict[str, Argument]) -> Any:
    """The ordinary call on what `collect` gave, in place of all that the layer holds."""
    arguments = {name: given.get(name) for part in layer.components() for name in part.domains}
    return _ordinary(layer, {name: each for name, each in given.items() if name in OWN_RANKS}, arguments, None)


def undeclared_parameter(layer: "RobustDecision") -> str | None:
    """The name of one that a set or a loss uses by itself. The operation would not see it, and give it no gradient."""
    for part in (layer.ambiguity, layer.loss, layer.constraints):
        for name, _ in part.named_parameters():
            if name.removeprefix("raw_") not in part.domains:
                return name
    return None


def _estimated_outside(
    layer: "RobustDecision", given: dict[str, Argument]
) -> tuple["RobustDecision", dict[str, Argument]]:
    """A user's own estimator is ordinary torch code, so the transform itself can go through it, as in `estimated`."""
    samples, bare, estimator = given["samples"].tensor, copy.copy(layer), layer.estimator
    assert estimator is not None
    bare._modules = layer._modules | {"estimator": None}
    weights = (
        given["sample_weights"].tensor.to(samples) if "sample_weights" in given else torch.ones_like(samples[..., 0])
    )
    samples, weights = torch.broadcast_tensors(samples, (weights / weights.sum(-1, keepdim=True))[..., None])
    batch, weights = samples.shape[:-2], weights[..., 0].reshape(-1, samples.shape[-2])
    flat = samples.reshape(-1, *samples.shape[-2:])
    heaviest = flat.take_along_dim(weights.argmax(1)[:, None, None], 1)
    found = as_estimate(estimator(flat.where(weights[..., None] > 0, heaviest), weights))
    if found.sample_weights is None:
        found = found._replace(
            sample_weights=weights if found.samples.shape == flat.shape else torch.ones_like(found.samples[..., 0])
        )
    names = "samples", "sample_weights", "center", "sigma0"
    new = {
        name: each.reshape(*batch, *each.shape[1:]) for name, each in zip(names, found, strict=True) if each is not None
    }
    new = {
        name: each
        for name, each in new.items()
        if name in OWN_RANKS or name in layer.ambiguity.domains.keys() - given.keys()
    }
    if "sigma0" in new and "gamma" in given:
        new["sigma0"] = new["sigma0"] * given.pop("gamma").tensor.to(samples)[..., None, None]
    for name, inside in (("support_lower", torch.maximum), ("support_upper", torch.minimum)):
        new["samples"] = (
            inside(new["samples"], given[name].tensor.to(samples)[..., None, :]) if name in given else new["samples"]
        )
    return bare, given | {
        name: Argument(each, given["samples"].labels[-1:] * (name == "samples"), True) for name, each in new.items()
    }
