"""Running torch's operations on small CPU tensors on one thread, because waking others costs more than they save."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch

from .._records import tensors_of

# Below this many entries in a record's largest tensor, one thread is the fastest.
LEAST_SHARED = 16_000
_SET_ASIDE: ContextVar[int | None] = ContextVar("threads", default=None)


def allowed_threads() -> int:
    """What the user set, even inside `fitting_threads`."""
    return _SET_ASIDE.get() or torch.get_num_threads()


@contextmanager
def fitting_threads(record: Any) -> Iterator[None]:
    before, allowed, tensors = torch.get_num_threads(), allowed_threads(), tensors_of(record)
    small = tensors[0].device.type == "cpu" and max(tensor.numel() for tensor in tensors) < LEAST_SHARED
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
