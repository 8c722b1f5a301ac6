"""Running small CPU problems on one thread."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from ...._records import tensors_of
from ..method.newton import Iterate

# Below this many entries in an iterate's largest tensor, waking other threads costs more than they save.
LEAST_SHARED = 16_000


@contextmanager
def fitting_threads(iterate: Iterate) -> Iterator[None]:
    threads = torch.get_num_threads()
    tensors = tensors_of(iterate)
    if threads == 1 or max(tensor.numel() for tensor in tensors) >= LEAST_SHARED or tensors[0].device.type != "cpu":
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
