"""The one way in which an iteration may branch on its data, so that it can also be recorded and replayed."""

from collections.abc import Callable
from contextvars import ContextVar

from torch import Tensor

Branch = Callable[[Tensor, Callable[[], object]], None]
RECORDED_BRANCH: ContextVar[Branch | None] = ContextVar("branch", default=None)


def when(condition: Tensor, action: Callable[[], object]) -> None:
    """Act if the condition, one for each problem, holds for any. The action must leave its results in place."""
    if branch := RECORDED_BRANCH.get():
        branch(condition, action)
    elif condition.any():
        action()


def is_recording() -> bool:
    return RECORDED_BRANCH.get() is not None
