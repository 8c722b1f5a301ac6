"""Caching constant tensors on a device that may have several streams."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar

import torch

Made = TypeVar("Made")


def cached_on_device(make: Callable[..., Made]) -> Callable[..., Made]:
    """For a function whose last argument is a device. Each stream gets its own result.

    Another stream could read a tensor before it is filled, or still read it once it is dropped and its memory reused.
    """

    @lru_cache(maxsize=32)
    def on_stream(_: object, *arguments: Any) -> Made:
        with torch.inference_mode(False):
            return make(*arguments)

    @wraps(make)
    def cached(*arguments: Any) -> Made:
        device = arguments[-1]
        return on_stream(torch.cuda.current_stream(device) if device.type == "cuda" else None, *arguments)

    return cached
