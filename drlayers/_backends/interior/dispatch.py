"""Which executor replays a batch's tapes, if any. The kernel must first pass a trial on its device."""

import os
from dataclasses import replace

import torch
from torch import Tensor

from ..._errors import InputError
from ..guards import is_observed
from ..settings import Settings
from .control import is_recording
from .kernel_check import check_kernel
from .native import executors
from .native.cpp import Host, native_kernels
from .native.executors import Executor, disable_kernel
from .native.gpu import Kernel, KernelError, Launcher

# A block solves one problem, so a smaller batch would leave most of a GPU idle.
LEAST_KERNEL_BATCH = 32


def choose_executor(like: Tensor, settings: Settings) -> Executor | None:
    """For a batch on the device of `like`. None is the tensor path."""
    if is_recording():  # any will do, as the recording's own runs it
        return Host()
    # A line for each iteration needs Python, and so does whatever watches torch's operations.
    if not settings.native or settings.verbose or is_observed() or os.environ.get("DRLAYERS_NATIVE") == "0":
        return None
    if settings.native == "kernel" and not _is_nvidia(like.device):
        raise InputError(f'native="kernel" needs data on an NVIDIA GPU, but it is on {like.device}.')
    small = like.device.type == "cpu" or len(like) < LEAST_KERNEL_BATCH
    if settings.native == "host" or (settings.native is True and small):
        if native_kernels():
            return Host()
        if settings.native == "host":
            raise InputError('native="host" needs the C++ extension, which was not built. Install with a compiler.')
    kernel = _load_kernel(like.device) if _is_nvidia(like.device) else None
    return kernel and replace(kernel, memory_budget=settings.memory_budget)


def _is_nvidia(device: torch.device) -> bool:
    return device.type == "cuda" and torch.version.hip is None


def _launcher(device: torch.device) -> Launcher:
    try:
        from .native.gpu.cuda import CudaLauncher
    except ImportError:
        raise KernelError('it needs the extra "cuda": pip install ".[cuda]" in the project.') from None
    return CudaLauncher(device)


def _load_kernel(device: torch.device) -> Kernel | None:
    if device not in executors.KERNELS:
        try:
            check_kernel(kernel := Kernel(_launcher(device)), device)
            executors.KERNELS.setdefault(device, kernel)
        except Exception as error:  # a missing library or a driver can fail in any way
            if device not in executors.KERNELS:
                disable_kernel(device, error)
    return executors.KERNELS[device]
