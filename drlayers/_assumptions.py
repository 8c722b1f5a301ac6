"""Branching on what is nearly always true, without reading the data.

Most calls take one path through the code: the constraints have an interior, the decision's size is guessed well,
and the solver converges. Each fork on that *usual path* asks `usually`. Normally that reads the condition. Inside
`assuming` the answer is yes, and the condition is checked later. The path then has no reads, so it can be recorded, and
a GPU need not wait at each fork. A problem that breaks an assumption is solved again in the normal way.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

_ASSUME: ContextVar[Callable[[Tensor], None] | None] = ContextVar("assume", default=None)


class Unusual(Exception):
    """The call has left the usual path."""


class Deferred(list[Tensor]):
    """Assumptions that wait for `confirm_assumptions`."""

    __call__ = list.append


def usually(holds: Tensor) -> bool:
    """Whether every entry is true."""
    if (assume := _ASSUME.get()) is None:
        return bool(holds.all())
    assume(holds)
    return True


def is_assuming() -> bool:
    return _ASSUME.get() is not None


@contextmanager
def assuming(assume: Callable[[Tensor], None]) -> Iterator[None]:
    token = _ASSUME.set(assume)
    try:
        yield
    finally:
        _ASSUME.reset(token)


def confirm_assumptions() -> None:
    """Check the deferred assumptions with one read, and defer no more."""
    if isinstance(deferred := _ASSUME.get(), Deferred):
        _ASSUME.set(None)
        if deferred and not torch.cat([holds.flatten() for holds in deferred]).all():
            raise Unusual


def leave_usual_path() -> None:
    """Call this before an effect, such as a warning, that a recording would lose or a second attempt repeat."""
    if is_assuming():
        raise Unusual
