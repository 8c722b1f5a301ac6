"""The one way in which an iteration may branch on its data, so that it can also be recorded and replayed."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import TYPE_CHECKING

from torch import Tensor

if TYPE_CHECKING:
    from .native.recorder import Recorder

RECORDER: ContextVar["Recorder | None"] = ContextVar("recorder", default=None)


def when(condition: Tensor, action: Callable[[], object]) -> None:
    """Act if the condition, one for each problem, holds for any. The action must leave its results in place."""
    if recorder := RECORDER.get():
        recorder.when(condition, action)
    elif condition.any():
        action()


def is_recording() -> bool:
    return RECORDER.get() is not None
