"""Running a function of batched tensors in native code, one problem at a time."""

import importlib
import os
import struct
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ...._errors import InputError
from ...._records import map_tensors, tensors_of, with_tensors
from ...threads import allowed_threads, fitting_threads
from ..control import RECORDED_BRANCH
from .rules import UnknownOperation
from .tape import Buffer, View

Result = TypeVar("Result")
MOST_RECORDINGS = 768  # three for each form of problem, of about 100 kB each


@cache
def _machine() -> Any:
    """The extension, or None if it was not built or this torch cannot record."""
    try:
        importlib.import_module(".recorder", __package__)
        return importlib.import_module("._machine", __package__)
    except ImportError:
        return None


def native_kernels() -> str | None:
    """The vector instructions of the native solver, such as `"avx2"`, or None if it was not built or is switched off.

    The environment variable `DRLAYERS_NATIVE` switches it off with `0`, or names the instructions to use.

    Example:
        >>> native_kernels() in (None, "avx512", "avx2", "portable")
        True
    """
    asked = os.environ.get("DRLAYERS_NATIVE") or "1"
    if asked == "0" or not _machine():
        return None
    offered: list[str] = _machine().MACHINES.split()
    if asked != "1" and asked not in offered:
        raise InputError(f"DRLAYERS_NATIVE must be 0, 1 or one of {', '.join(offered)}, but is {asked!r}.")
    return offered[0] if asked == "1" else asked


def _transfers(buffers: Iterable[Buffer], tensors: Iterable[Tensor]) -> bytes:
    pairs = zip(buffers, tensors, strict=True)
    return b"".join(struct.pack("3q", tensor.data_ptr(), buffer.offset, buffer.size) for buffer, tensor in pairs)


class Recording(NamedTuple):
    code: bytes
    arena_size: int
    constants: dict[Buffer, Tensor]
    inputs: list[Buffer]
    outputs: list[Buffer]
    result: Any  # for no problems, which keeps its shapes and types

    @staticmethod
    def of(function: Callable[..., Any], arguments: tuple[Any, ...], steered: bool) -> "Recording":
        from .recorder import Recorder

        recorder = Recorder()
        with torch.no_grad(), fitting_threads(arguments):
            first = map_tensors(lambda tensor: tensor.new_empty(1, *tensor.shape[1:]).copy_(tensor[:1]), arguments)
            inputs, token = list(map(recorder.given, tensors_of(first))), RECORDED_BRANCH.set(recorder.when)
            try:
                with recorder:
                    result = function(*[recorder] * steered, *first)
            finally:
                RECORDED_BRANCH.reset(token)
            views = [recorder.view(tensor) for tensor in tensors_of(result)]
            outputs = [recorder.tape.copy(View.new(view.shape, pinned=True), view).buffer for view in views]
            code, constants, size = recorder.tape.finished(_machine().OPERATIONS.split(), inputs + outputs)
            return Recording(code, size, constants, inputs, outputs, map_tensors(lambda each: each[:0].clone(), result))

    def __call__(self, tensors: list[Tensor]) -> Any:
        given, batch = [tensor.double().contiguous() for tensor in tensors], len(tensors[0])
        forms = tensors_of(self.result)
        found = [given[0].new_empty((batch, *form.shape[1:])) for form in forms]
        _machine().replay(
            native_kernels(),
            self.code,
            _transfers(self.constants, self.constants.values()),
            _transfers(self.inputs, given),
            _transfers(self.outputs, found),
            self.arena_size,
            batch,
            allowed_threads(),
        )
        return with_tensors(self.result, (each.to(form.dtype) for each, form in zip(found, forms, strict=True)))


@lru_cache(maxsize=MOST_RECORDINGS)
def _shelf(function: Callable[..., Any], form: Any) -> list[Recording | None]:
    return []


def replayed(function: Callable[..., Result], *arguments: Any, steered: bool = False) -> Result | None:
    """`function(*arguments)`, or None if it does something that the machine cannot.

    The arguments and the result are records of CPU tensors with one batch dimension. The function must treat each
    problem by itself, and branch on data only through `when`. If `steered`, it takes the recorder first.
    """
    form = map_tensors(lambda tensor: (tensor.dtype, *tensor.shape[1:]), arguments)
    shelf = _shelf(function, (form, torch.get_default_dtype()))
    if not shelf:
        if torch.is_anomaly_enabled():  # its checks are the one setting that every thread shares
            return None
        # A new thread has none of the caller's hooks, modes, autocast or default device, so none can enter the tape.
        with ThreadPoolExecutor(1) as fresh:
            try:
                shelf.append(fresh.submit(Recording.of, function, arguments, steered).result())
            except UnknownOperation:
                shelf.append(None)
    recording = shelf[0]
    return recording(tensors_of(arguments)) if recording else None


def natively(native: bool, function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`, in native code if that is wanted and possible."""
    result = replayed(function, *arguments) if native else None
    return function(*arguments) if result is None else result
