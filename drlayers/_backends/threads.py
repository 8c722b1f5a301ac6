"""Running torch's operations on small CPU tensors on one thread, because waking others costs more than they save."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import torch
from torch import Tensor

from .._records import list_tensors
from .settings import Settings

# Below this many entries in a record's largest tensor, one thread is the fastest.
LEAST_SHARED = 16_000
# torch's threads spin for milliseconds after an operation, on cores that native code wants. So around problems with
# samples of at most this many entries each, they pay only for a far larger batch.
SMALL_SAMPLES, LEAST_SHARED_AROUND_NATIVE = 4_000, 1_000_000
_SET_ASIDE: ContextVar[int | None] = ContextVar("threads", default=None)


def count_allowed_threads() -> int:
    """What the user set, even inside `limit_threads`."""
    return _SET_ASIDE.get() or torch.get_num_threads()


@cache
def _find_thread_setters() -> list[Callable[[int], int]]:
    """OpenMP's and MKL's ways to set the calling thread's count, where torch uses them.

    `torch.set_num_threads` would also set the count of every Python thread that starts meanwhile, for good.
    """
    library = ctypes.CDLL(torch._C.__file__)  # a look-up here reaches the libraries that it loaded
    return [
        getattr(library, name)
        for name in ("omp_set_num_threads", "MKL_Set_Num_Threads_Local")
        if hasattr(library, name)
    ]


@contextmanager
def limit_threads(record: Any, least_shared: int = LEAST_SHARED) -> Iterator[None]:
    before, allowed, tensors = torch.get_num_threads(), count_allowed_threads(), list_tensors(record)
    small = tensors[0].device.type == "cpu" and max(tensor.numel() for tensor in tensors) < least_shared
    if (wanted := 1 if small else allowed) == before:
        yield
        return
    token = _SET_ASIDE.set(allowed)
    earlier = [setter(wanted) for setter in _find_thread_setters()]
    try:
        yield
    finally:
        for setter, count in zip(
            _find_thread_setters(), [before, *earlier[1:]], strict=False
        ):  # only MKL returns its last
            setter(count)
        _SET_ASIDE.reset(token)


def limit_assembly_threads(samples: Tensor, settings: Settings) -> AbstractContextManager[None]:
    """For the work before and after the solve of a batch of samples."""
    small = settings.backend == "torch" and settings.native and samples.shape[1:].numel() <= SMALL_SAMPLES
    return limit_threads(samples, LEAST_SHARED_AROUND_NATIVE if small else LEAST_SHARED)
