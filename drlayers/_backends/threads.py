"""Running torch's operations on small CPU tensors on one thread, because waking others costs more than they save."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from .._records import tensors_of
from .settings import Settings

# Below this many entries in a record's largest tensor, one thread is the fastest.
LEAST_SHARED = 16_000
# torch's threads spin for milliseconds after an operation, on cores that native code wants. So around problems with
# samples of at most this many entries each, they pay only for a far larger batch.
SMALL_SAMPLES, LEAST_SHARED_AROUND_NATIVE = 4_000, 1_000_000
_SET_ASIDE: ContextVar[int | None] = ContextVar("threads", default=None)


def allowed_threads() -> int:
    """What the user set, even inside `fitting_threads`."""
    return _SET_ASIDE.get() or torch.get_num_threads()


@contextmanager
def fitting_threads(record: Any, least_shared: int = LEAST_SHARED) -> Iterator[None]:
    before, allowed, tensors = torch.get_num_threads(), allowed_threads(), tensors_of(record)
    small = tensors[0].device.type == "cpu" and max(tensor.numel() for tensor in tensors) < least_shared
    if (wanted := 1 if small else allowed) == before:
        yield
        return
    token = _SET_ASIDE.set(allowed)
    torch.set_num_threads(wanted)
    try:
        yield
    finally:
        torch.set_num_threads(before)
        _SET_ASIDE.reset(token)


def assembling_threads(samples: Tensor, settings: Settings) -> AbstractContextManager[None]:
    """For the work before and after the solve of a batch of samples."""
    small = settings.backend == "torch" and settings.native and samples.shape[1:].numel() <= SMALL_SAMPLES
    return fitting_threads(samples, LEAST_SHARED_AROUND_NATIVE if small else LEAST_SHARED)
