"""Running a function of batched tensors from its recording, one problem at a time."""

import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import torch

from ...._records import list_tensors, map_tensors, replace_tensors
from ...guards import run_apart
from ...threads import limit_threads
from ..control import RECORDER
from .executors import Executor, disable_kernel, has_failed
from .gpu import KernelError
from .rules import UnknownOperation
from .tape import Code, View

Result = TypeVar("Result")
MOST_RECORDINGS = 768  # three for each form of problem, of about 100 kB each
_RECORDING = threading.Lock()  # torch keeps process-wide flags for dispatch modes, which two at once would leave set


class Recording(NamedTuple):
    code: Code
    result: Any  # for no problems, which keeps its shapes and types

    @staticmethod
    def of(executor: Executor, function: Callable[..., Any], arguments: tuple[Any, ...], steered: bool) -> "Recording":
        """The operations do not depend on the numbers, so it runs on the CPU, on one problem of ones."""
        from .recorder import Recorder

        recorder = Recorder()
        first = map_tensors(lambda each: torch.ones(1, *each.shape[1:], dtype=each.dtype, device="cpu"), arguments)
        with torch.no_grad(), limit_threads(first):
            inputs = list(map(recorder.given, list_tensors(first)))
            RECORDER.set(recorder)
            with recorder:
                result = function(*[recorder] * steered, *first)
            views = [recorder.view(tensor) for tensor in list_tensors(result)]
            outputs = [recorder.tape.copy(View.new(view.shape, pinned=True), view).buffer for view in views]
            code = executor.compile(recorder.tape, inputs, outputs)
            return Recording(code, map_tensors(lambda each: each[:0].clone(), result))


@lru_cache(maxsize=MOST_RECORDINGS)
def _shelf(function: Callable[..., Any], form: Any) -> list[Recording | None]:
    return []


def try_replay(
    executor: Executor, function: Callable[..., Result], *arguments: Any, steered: bool = False
) -> Result | None:
    """`function(*arguments)`, or None if it does something that the executor cannot.

    The arguments and the result are records of tensors with one batch dimension. The function must treat each
    problem by itself, and branch on data only through `when`. If `steered`, it takes the recorder first.
    """
    if recorder := RECORDER.get():  # it becomes a part of that recording
        return recorder.run_loop(function, *arguments) if steered else function(*arguments)
    form = map_tensors(lambda tensor: (tensor.dtype, *tensor.shape[1:]), arguments)
    shelf, given = _shelf(function, (executor.name, form, torch.get_default_dtype())), list_tensors(arguments)
    if not shelf:
        if torch.is_anomaly_enabled():  # its checks are the one setting that every thread shares
            return None
        with _RECORDING:
            try:
                shelf.append(run_apart(Recording.of, executor, function, arguments, steered))
            except UnknownOperation:
                shelf.append(None)
    if not (recording := shelf[0]) or has_failed(executor, given[0].device):
        return None
    likes = list_tensors(recording.result)
    try:
        with torch.no_grad():
            doubles = [each if each.dtype == torch.float64 else each.double() for each in given]
            found = executor.run(recording.code, [like.shape[1:] for like in likes], doubles)
    except KernelError as error:
        disable_kernel(given[0].device, error)
        return None
    pairs = zip(found, likes, strict=True)
    return replace_tensors(
        recording.result, (each if each.dtype == like.dtype else each.to(like.dtype) for each, like in pairs)
    )


def replay_or_run(executor: Executor | None, function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`, from its recording if there is an executor and that is possible."""
    result = try_replay(executor, function, *arguments) if executor else None
    return function(*arguments) if result is None else result
