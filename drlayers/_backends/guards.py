"""What is watching a call, clear errors for what is unsupported, and backward rules that take a batch of cotangents."""

import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import wraps
from operator import attrgetter
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

LIBRARY = torch.library.Library("drlayers", "FRAGMENT")
_RULES: dict[int, Callable[[Tensor], Tensor]] = {}  # those that are running


def _ask_torch(path: str, *arguments: Tensor) -> Any:
    """One of torch's private tests. If it has moved, the answer is no, and torch gives an error of its own."""
    try:
        return attrgetter(path)(torch._C)(*arguments)
    except (AttributeError, TypeError):
        return False


def is_transformed() -> bool:
    """Whether `torch.func` or forward-mode AD is at work."""
    return getattr(forward_ad, "_current_level", -1) >= 0 or _ask_torch("_are_functorch_transforms_active")


def is_observed() -> bool:
    """Whether a dispatch mode, such as a counter of operations, expects to see the tensor operations."""
    return bool(_ask_torch("_len_torch_dispatch_stack"))


def hide_from_compiler(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`torch.compiler.disable`, without the seconds that it takes to import the compiler.

    The compiler also picks up the functions that run after a break in its graph, when it is not compiling their caller.
    """
    hidden: list[Callable[Arguments, Result]] = []

    @wraps(function)
    def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        if torch.compiler.is_compiling():  # the compiler's error quotes the next line
            outside = torch.compiler.disable(function)  # this call needs fullgraph=False: see drlayers' training guide
            return outside(*arguments, **named)
        if not hidden and "torch._dynamo" in sys.modules:
            hidden.append(torch.compiler.disable(function))
        return (hidden[0] if hidden else function)(*arguments, **named)

    return call


def refuse_tracing() -> None:
    if torch.jit.is_tracing() or getattr(torch.compiler, "is_exporting", bool)():
        raise NotImplementedError(
            "drlayers does not support torch.jit.trace or torch.export, as a solve needs Python. Use torch.compile."
        )


def refuse_double_backward() -> None:
    if torch.is_grad_enabled():
        raise NotImplementedError("drlayers does not support double backward: call it without create_graph=True.")


def refuse_nested_forward_mode() -> None:
    """torch would give a custom rule's second forward derivative as zero."""
    if sum(level.key().name == "Jvp" for level in _ask_torch("_functorch.get_interpreter_stack") or ()) > 1:
        raise NotImplementedError("drlayers does not support second derivatives, such as jacfwd of jacfwd.")


def refuse_transforms(what: str) -> None:
    if _ask_torch("_are_functorch_transforms_active"):
        raise NotImplementedError(f"drlayers does not support {what} under torch.func. It takes batches by itself.")


@contextmanager
def own_autograd() -> Iterator[None]:
    """For a graph that is ours alone. Its backward pass stays on this thread, for which the device's may be waiting."""
    with torch.inference_mode(False), torch.enable_grad(), torch.autograd.set_multithreading_enabled(False):
        yield


def run_apart(function: Callable[..., Result], *arguments: Any) -> Result:
    """On a new thread, which has none of the caller's hooks, modes, autocast or default device, but on its stream."""
    stream = torch.cuda.current_stream() if torch.cuda.is_initialized() else None

    def run() -> Result:
        with own_autograd(), torch.cuda.stream(stream) if stream else nullcontext():
            return function(*arguments)

    with ThreadPoolExecutor(1) as fresh:
        return fresh.submit(run).result()


def define_operator(name: str, schema: str, implementation: Callable[..., Any]) -> None:
    """Autograd passes it by, so that the implementation may build graphs of its own."""

    def with_autograd(*arguments: Any) -> Any:
        with torch.enable_grad():
            recording = torch.ones((), device="cpu", requires_grad=True).neg().requires_grad
        if recording or torch.is_inference_mode_enabled():
            return implementation(*arguments)
        # Under a dispatch mode, as in a compiled graph's first run, autograd is off for this thread whatever we ask.
        return run_apart(torch.no_grad()(implementation), *arguments)

    # A solve reads from the device, which a CUDA graph cannot capture. Older torch has no tag for that.
    LIBRARY.define(name + schema, tags=[torch.Tag.cudagraph_unsafe] if hasattr(torch.Tag, "cudagraph_unsafe") else [])
    LIBRARY.impl(name, with_autograd, "CompositeExplicitAutograd")
    LIBRARY.impl(name, torch.library.fallthrough_kernel, "Autograd")


define_operator("apply_rule", "(Tensor flat, int rule) -> Tensor", lambda flat, rule: _RULES[rule](flat))


def first_order(backward: Callable[..., Sequence[Tensor | None]]) -> Callable[..., Sequence[Tensor | None]]:
    """For a backward rule. It refuses `create_graph=True`, and takes the cotangents of `vectorize=True` one by one."""

    @hide_from_compiler
    @wraps(backward)
    def guarded(ctx: Any, *incoming: Tensor) -> Sequence[Tensor | None]:
        refuse_double_backward()
        refuse_transforms("the backward pass of a call from outside")
        if not any(_ask_torch("_functorch.is_legacy_batchedtensor", gradient) for gradient in incoming):
            return backward(ctx, *incoming)
        last: list[Tensor | None] = []

        def on_flat(flat: Tensor) -> Tensor:
            last[:] = backward(ctx, *_unflatten(flat, incoming))
            return _flatten(last)

        _RULES[id(on_flat)] = on_flat
        try:  # torch loops over an operator that has no batching rule
            return _unflatten(torch.ops.drlayers.apply_rule(_flatten(incoming), id(on_flat)), last)
        finally:
            del _RULES[id(on_flat)]

    return guarded


def _flatten(tensors: Sequence[Tensor | None]) -> Tensor:
    return torch.cat([each.reshape(-1) for each in tensors if each is not None])


def _unflatten(flat: Tensor, tensors: Sequence[Tensor | None]) -> tuple[Tensor | None, ...]:
    parts = iter(flat.split([each.numel() for each in tensors if each is not None]))
    return tuple(None if each is None else next(parts).reshape(each.shape) for each in tensors)
