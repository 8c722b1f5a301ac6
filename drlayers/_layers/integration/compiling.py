"""A layer's call as one node of a `torch.compile` graph. The node depends on nothing but its arguments."""

import threading
from collections import deque
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._backends.guards import LIBRARY, define_operator, is_transformed, refuse_double_backward, refuse_tracing
from ..._problem.estimator import is_built_in
from ..._problem.labels import Argument
from .. import blueprints
from ..arguments.call import match_sizes
from ..arguments.collecting import list_layer_parts
from ..base import Layer
from ..variants import make_nominal
from .operation import Operation, pull_back
from .transforms import call_layer, call_with, collect_tensors, count_problem_dims, find_undeclared_parameter

IS_TRACEABLE = bool(torch.__version__ >= "2.13")  # the compiler of 2.4 cannot follow the outer call
# The latest calls with their inputs and graphs, so that the usual backward pass need not solve again.
_LATEST: deque[Any] = deque(maxlen=4)
_LOCK = threading.Lock()


def compute_tensor(layer: Layer, data: dict[str, Any], arguments: dict[str, Any], nominal: bool = False) -> Tensor:
    """The decision, or if the data holds one, its loss. Under the compiler it is one node, wherever it can be."""
    refuse_tracing()
    if (
        IS_TRACEABLE
        and torch.compiler.is_compiling()
        and not is_transformed()
        and _fits_one_node(layer, {**data, **arguments})
    ):
        return _call_as_node(layer, data, arguments, nominal)
    result = call_layer(make_nominal(layer) if nominal else layer, data, arguments, None)
    return result if isinstance(result, Tensor) else result.decision


def _fits_one_node(layer: Layer, given: dict[str, Any]) -> bool:
    """Whether tensors alone describe the call. If not, it runs between two graphs."""
    plain = all(each is None or isinstance(each, Tensor | float | int) for each in given.values())
    assigned = any(part._sources for part in (part for _, part in list_layer_parts(layer)))
    own = (layer.estimator is not None and not is_built_in(layer.estimator)) or find_undeclared_parameter(layer)
    return plain and "risk" not in given and not assigned and not own


def _call_as_node(layer: Layer, data: dict[str, Any], arguments: dict[str, Any], nominal: bool) -> Tensor:
    given, (blueprint, state) = collect_tensors(layer, data, arguments), blueprints.draw(layer)
    inputs = [each.tensor for each in given.values()] + state
    # A star marks what came with the call, and an @ what must stay on its device.
    names = " ".join(["@" * each.placed + name + "*" * (name in arguments) for name, each in given.items()])
    needed = [each.requires_grad and torch.is_grad_enabled() for each in inputs]
    return torch.ops.drlayers.call(blueprint, nominal, names, needed, inputs)


class _Node(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, blueprint: int, nominal: bool, names: str, needed: list[bool], *inputs: Tensor) -> Tensor:
        ctx.call = blueprint, nominal, names, needed
        ctx.save_for_backward(*inputs)
        return torch.ops.drlayers.solve(blueprint, nominal, names, needed, list(inputs))

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        refuse_double_backward()
        found = iter(torch.ops.drlayers.pull_back(*ctx.call, list(ctx.saved_tensors), incoming))
        return None, None, None, None, *[next(found) if need else None for need in ctx.call[3]]


def _build_operation(blueprint: int, nominal: bool, names: str) -> Operation:
    def run(tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        layer = blueprints.build(blueprint, tensors[len(names.split()) :])
        parts = list_layer_parts(layer)
        labels = {prefix + name: each for prefix, part in parts for name, each in part._labels.items()}
        given = {
            name.strip("@*"): Argument(each, labels.get(name.lstrip("@"), ()), "@" in name)
            for name, each in zip(names.split(), tensors, strict=False)
        }
        result = call_with(make_nominal(layer) if nominal else layer, given)
        return [result if isinstance(result, Tensor) else result.decision]

    return Operation(run, (), smooth=1)


def _solve(blueprint: int, nominal: bool, names: str, needed: list[bool], inputs: list[Tensor]) -> Tensor:
    inputs = [each.clone() for each in inputs]  # the compiler may write over its buffers
    with torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved):  # not a checkpoint's to drop
        leaves, outputs = _build_operation(blueprint, nominal, names).graph(inputs, needed)
    if leaves:
        with _LOCK:
            _LATEST.append(((blueprint, nominal, names, needed), inputs, (leaves, outputs)))
    return outputs[0].detach().clone(memory_format=torch.contiguous_format)


def _pull_back(
    blueprint: int, nominal: bool, names: str, needed: list[bool], inputs: list[Tensor], incoming: Tensor
) -> list[Tensor]:
    graph = _recall((blueprint, nominal, names, needed), inputs)
    leaves, outputs = graph or _build_operation(blueprint, nominal, names).graph(inputs, needed)
    return [each.clone(memory_format=torch.contiguous_format) for each in pull_back(leaves, outputs, [incoming])]


def _recall(wanted: tuple[Any, ...], inputs: list[Tensor]) -> Any:
    """The graph of the forward pass with these very inputs, if it is still kept."""

    def is_same(first: Tensor, second: Tensor) -> bool:
        return (first.dtype, first.device) == (second.dtype, second.device) and first.equal(second)

    with _LOCK:
        for place, (call, kept, graph) in enumerate(_LATEST):
            if call == wanted and all(map(is_same, kept, inputs)):
                del _LATEST[place]
                return graph
    return None


def _fake_solve(blueprint: int, nominal: bool, names: str, needed: list[bool], inputs: list[Tensor]) -> Tensor:
    given = {name.strip("@*"): each for name, each in zip(names.split(), inputs, strict=False)}
    ranks = count_problem_dims(layer := blueprints.build(blueprint, inputs[len(given) :]))
    batch = torch.broadcast_shapes(*(each.shape[: max(0, each.ndim - ranks[name])] for name, each in given.items()))
    samples, size = given["samples"], given["samples"].shape[-1]
    if "decision" not in given and not layer.loss.per_column:
        own = {name: given[name] for name in given.keys() & layer.loss.domains}
        values = {name: each.new_empty((1, *each.shape[each.ndim - ranks[name] :])) for name, each in own.items()}
        size = layer.loss._count_entries(match_sizes(values, layer.loss.domains, {"K": size}), size, samples.shape[-2])
    return samples.new_empty(batch if "decision" in given else (*batch, size))


def _fake_pull_back(
    blueprint: int, nominal: bool, names: str, needed: list[bool], inputs: list[Tensor], _: Tensor
) -> list[Tensor]:
    return [each.new_empty(each.shape) for each, need in zip(inputs, needed, strict=True) if need]


_CALL = "int blueprint, bool nominal, str names, bool[] needed, Tensor[] inputs"
# The compiler would trace `_Node` itself as if no backward pass could ask for a graph, and so hide that mistake.
LIBRARY.define(f"call({_CALL}) -> Tensor")
LIBRARY.impl("call", lambda *given: _Node.apply(*given[:-1], *given[-1]), "CompositeImplicitAutograd")
define_operator("solve", f"({_CALL}) -> Tensor", _solve)
define_operator("pull_back", f"({_CALL}, Tensor incoming) -> Tensor[]", _pull_back)
torch.library.register_fake("drlayers::solve", _fake_solve, lib=LIBRARY)
torch.library.register_fake("drlayers::pull_back", _fake_pull_back, lib=LIBRARY)
