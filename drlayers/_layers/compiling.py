"""A layer's call as one node of a `torch.compile` graph.

An operator takes only tensors and plain values, so it finds its layer by `id`. It reads the options as it runs.
"""

import weakref
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._backends.guards import LIBRARY, define_operator, refuse_tracing
from .._problem.estimator import is_built_in
from .._problem.labels import Argument
from .arguments import list_layer_parts
from .call import match_sizes
from .operation import Operation, pull_back
from .transforms import call_layer, call_with, collect_tensors, count_problem_dims, find_undeclared_parameter
from .variants import make_nominal

if TYPE_CHECKING:
    from .layer import RobustDecision

IS_TRACEABLE = bool(torch.__version__ >= "2.13")  # the compiler of 2.4 cannot follow the outer call
LAYERS: "weakref.WeakValueDictionary[int, RobustDecision]" = weakref.WeakValueDictionary()
# Each layer's latest inputs and graph, so that its usual backward pass need not solve again.
_LATEST: "weakref.WeakKeyDictionary[RobustDecision, Any]" = weakref.WeakKeyDictionary()


def register(layer: "RobustDecision") -> None:
    LAYERS[id(layer)] = layer


def compute_tensor(
    layer: "RobustDecision", data: dict[str, Any], arguments: dict[str, Any], nominal: bool = False
) -> Tensor:
    """The decision, or if the data holds one, its loss. Under the compiler it is one node, wherever it can be."""
    refuse_tracing()
    if IS_TRACEABLE and torch.compiler.is_compiling() and _fits_one_node(layer, {**data, **arguments}):
        return _call_as_node(layer, data, arguments, nominal)
    result = call_outside_graph(make_nominal(layer) if nominal else layer, data, arguments)
    return result if isinstance(result, Tensor) else result.decision


def call_outside_graph(
    layer: "RobustDecision", data: dict[str, Any], arguments: dict[str, Any], warm_start: object = None
) -> Any:
    call = call_layer
    if torch.compiler.is_compiling():  # the compiler's error quotes the next line
        call = torch.compiler.disable(call)  # fullgraph=True needs torch 2.13 and a plain call, not solve()
    return call(layer, data, arguments, warm_start)


def _fits_one_node(layer: "RobustDecision", given: dict[str, Any]) -> bool:
    """Whether tensors alone describe the call. If not, it runs between two graphs."""
    plain = all(each is None or isinstance(each, Tensor | float | int) for each in given.values())
    assigned = any(part._sources for part in layer.components())
    own = (layer.estimator is not None and not is_built_in(layer.estimator)) or find_undeclared_parameter(layer)
    return plain and "risk" not in given and not assigned and not own


def _call_as_node(layer: "RobustDecision", data: dict[str, Any], arguments: dict[str, Any], nominal: bool) -> Tensor:
    given = collect_tensors(layer, data, arguments)
    inputs = [each.tensor for each in given.values()]
    names = " ".join([name + "*" * (name in arguments) for name in given])  # a star marks what came with the call
    needed = [each.requires_grad and torch.is_grad_enabled() for each in inputs]
    return _Node.apply(id(layer), nominal, names, needed, *inputs)


class _Node(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, layer: int, nominal: bool, names: str, needed: list[bool], *inputs: Tensor) -> Tensor:
        ctx.call = layer, nominal, names, needed
        ctx.save_for_backward(*inputs)
        return torch.ops.drlayers.solve(layer, nominal, names, needed, list(inputs))

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        found = iter(torch.ops.drlayers.pull_back(*ctx.call, list(ctx.saved_tensors), incoming))
        return None, None, None, None, *[next(found) if need else None for need in ctx.call[3]]


def _build_operation(layer: "RobustDecision", nominal: bool, names: str) -> Operation:
    labels = {prefix + name: each for prefix, part in list_layer_parts(layer) for name, each in part._labels.items()}

    def run(tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        pairs = zip(names.split(), tensors, strict=True)
        given = {
            name.rstrip("*"): Argument(each, labels.get(name, ()), each.device.type != "cpu") for name, each in pairs
        }
        result = call_with(make_nominal(layer) if nominal else layer, given)
        return [result if isinstance(result, Tensor) else result.decision]

    return Operation(run, (), smooth=1)


def _solve(key: int, nominal: bool, names: str, needed: list[bool], inputs: list[Tensor]) -> Tensor:
    inputs = [each.clone() for each in inputs]  # the compiler may write over its buffers
    leaves, outputs = _build_operation(LAYERS[key], nominal, names).graph(inputs, needed)
    if leaves:
        _LATEST[LAYERS[key]] = (nominal, names, needed), inputs, leaves, outputs
    return outputs[0].detach().clone(memory_format=torch.contiguous_format)


def _pull_back(
    key: int, nominal: bool, names: str, needed: list[bool], inputs: list[Tensor], incoming: Tensor
) -> list[Tensor]:
    call, kept, *graph = _LATEST.pop(LAYERS[key], (None, None))
    if call != (nominal, names, needed) or not all(map(torch.equal, kept, inputs)):
        graph = [*_build_operation(LAYERS[key], nominal, names).graph(inputs, needed)]
    return [each.clone(memory_format=torch.contiguous_format) for each in pull_back(graph[0], graph[1], [incoming])]


def _fake_solve(key: int, nominal: bool, names: str, needed: list[bool], inputs: list[Tensor]) -> Tensor:
    layer, given = LAYERS[key], dict(zip(names.replace("*", "").split(), inputs, strict=True))
    ranks = count_problem_dims(layer)
    batch = torch.broadcast_shapes(*(each.shape[: max(0, each.ndim - ranks[name])] for name, each in given.items()))
    samples, size = given["samples"], given["samples"].shape[-1]
    if "decision" not in given and not layer.loss.per_column:
        own = {name: given[name] for name in given.keys() & layer.loss.domains}
        values = {name: each.new_empty((1, *each.shape[each.ndim - ranks[name] :])) for name, each in own.items()}
        size = layer.loss._count_entries(match_sizes(values, layer.loss.domains, {"K": size}), size)
    return samples.new_empty(batch if "decision" in given else (*batch, size))


def _fake_pull_back(
    key: int, nominal: bool, names: str, needed: list[bool], inputs: list[Tensor], _: Tensor
) -> list[Tensor]:
    return [each.new_empty(each.shape) for each, need in zip(inputs, needed, strict=True) if need]


_CALL = "int layer, bool nominal, str names, bool[] needed, Tensor[] inputs"
define_operator("solve", f"({_CALL}) -> Tensor", _solve)
define_operator("pull_back", f"({_CALL}, Tensor incoming) -> Tensor[]", _pull_back)
torch.library.register_fake("drlayers::solve", _fake_solve, lib=LIBRARY)
torch.library.register_fake("drlayers::pull_back", _fake_pull_back, lib=LIBRARY)
