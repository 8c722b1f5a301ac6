"""The thin outer call: it hands a layer's tensors to one operation wherever a transform or a compiler is watching."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..._backends.guards import hide_from_compiler, is_transformed, refuse_nested_forward_mode, refuse_tracing
from ..._problem.constraints import Constraints
from ..._problem.domains import Domain
from ..._problem.estimator import is_built_in
from ..._problem.labels import Argument
from ..._problem.risk import RiskLimit
from ..._solution import Solution
from .. import pipeline
from ..arguments.call import check_window
from ..arguments.collecting import collect_arguments, collect_domains, list_layer_parts, list_parts
from ..arguments.estimation import apply_estimator_unchecked
from ..base import Layer
from ..blueprints import snapshot
from ..variants import apply_risk_argument, replace_parts
from .operation import Operation, Solve

DATA = {"samples": Domain("NK"), "sample_weights": Domain("N"), "decision": Domain("D")}
_TENSORS = ("decision", "value", "converged", "status", "gap", "iterations")


@hide_from_compiler
def call_layer(layer: Layer, data: dict[str, Any], arguments: dict[str, Any], warm_start: object) -> Any:
    """The `Solution` for this data, or if that holds a decision, its worst-case loss."""
    refuse_tracing()
    layer, arguments = apply_risk_argument(layer, arguments)
    if not is_transformed():
        return _call_directly(layer, data, arguments, warm_start)
    refuse_nested_forward_mode()
    if stray := find_undeclared_parameter(layer):
        raise NotImplementedError(
            f"drlayers does not support transforms with the parameter {stray}. Declare it in domains."
        )
    given, ranks = collect_tensors(layer, data, arguments), count_problem_dims(layer)
    layer = snapshot(layer)  # a derivative solves again, with the options as they are now
    # A user's estimator is ordinary torch code, so it runs outside the operation.
    if layer.estimator is not None and not is_built_in(layer.estimator):
        tensors = apply_estimator_unchecked(
            {name: each.tensor for name, each in given.items()}, layer.estimator, layer.ambiguity
        )
        given = {name: replace(given.get(name, Argument(each)), tensor=each) for name, each in tensors.items()}
        layer = replace_parts(layer, estimator=None)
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


def _call_directly(layer: Layer, data: dict[str, Any], arguments: dict[str, Any], warm_start: object) -> Any:
    if "decision" in data:
        return pipeline.evaluate_decision(
            layer, data["decision"], data["samples"], data.get("sample_weights"), arguments
        )
    return pipeline.solve(layer, data["samples"], data.get("sample_weights"), warm_start, arguments)


def count_problem_dims(layer: Layer) -> dict[str, int]:
    """How many of each argument's dimensions lie within one problem."""
    domains = DATA | collect_domains(list_layer_parts(layer))
    return {name: len(domain.axes) for name, domain in domains.items()}


def collect_tensors(layer: Layer, data: dict[str, Any], arguments: dict[str, Any]) -> dict[str, Argument]:
    """Every tensor of a call, with all the dimensions of one problem, so that none can be taken for a batch's."""
    given = {name: Argument.of(name, each) for name, each in data.items() if each is not None}
    check_window(layer._data_name, given["samples"].tensor)
    own, domains = collect_arguments(list_layer_parts(layer), arguments, given["samples"])
    given |= own
    for name, each in given.items():
        (domain := (DATA | domains)[name]).check_shape(name, each.tensor)
        if each.tensor.ndim < len(domain.axes):  # one number for all the entries
            given[name] = Argument(each.tensor[None], each.labels, each.placed and each.tensor.device.type != "cpu")
    return given


def call_with(layer: Layer, given: dict[str, Argument]) -> Any:
    """The ordinary call on what `collect_tensors` gave, in place of all that the layer holds."""
    arguments = {name: given.get(name) for name in collect_domains(list_layer_parts(layer))}
    return _call_directly(layer, {name: each for name, each in given.items() if name in DATA}, arguments, None)


def find_undeclared_parameter(layer: Layer) -> str | None:
    """The name of one that a set or a loss uses by itself. The operation would not see it, and give it no gradient."""
    for _, part in list_parts(layer.ambiguity, layer.loss, layer.constraints):
        for name, _ in part.named_parameters(recurse=not isinstance(part, Constraints | RiskLimit)):
            if name.removeprefix("raw_") not in part.domains:
                return name
    return None
