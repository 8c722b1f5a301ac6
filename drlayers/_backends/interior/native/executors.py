"""The two executors of a tape, and the devices on which the kernel works."""

import torch

from ...._errors import warn
from .cpp import Host
from .gpu import Kernel

Executor = Host | Kernel
KERNELS: dict[torch.device, Kernel | None] = {}  # None where it has failed


def disable_kernel(device: torch.device, cause: Exception) -> None:
    """Say once why the kernel is not used on this device."""
    KERNELS[device] = None
    warn(f"The GPU kernel is not used on {device}, so torch's own operations run instead. The cause: {cause}")


def has_failed(executor: Executor, device: torch.device) -> bool:
    return isinstance(executor, Kernel) and KERNELS.get(device, executor) is None
