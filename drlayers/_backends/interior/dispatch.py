"""Which executor replays a batch's tapes, if any. The kernel must first pass a trial on its device."""

import os
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from ..._errors import InputError, warn
from ..guards import is_observed, run_apart
from ..settings import Settings
from .control import is_recording
from .crossover import find_least_batch, is_nvidia
from .kernel_check import check_kernel
from .native import executors
from .native.cpp import Host, native_kernels
from .native.executors import Executor, disable_kernel
from .native.gpu import Kernel, KernelBusy, KernelError, Launcher

_NO_EXTENSION = (
    "the C++ extension, which was not built or does not load. Install drlayers again with g++ or clang++ on the path. "
    "MSVC cannot build it, so on Windows use WSL."
)


def choose_executor(like: Tensor, settings: Settings) -> Executor | None:
    """For a batch on the device of `like`. None is the tensor path."""
    if is_recording():  # any will do, as the recording's own runs it
        return Host()
    # A line for each iteration needs Python, and so does whatever watches torch's operations.
    if not settings.native or settings.verbose or is_observed() or os.environ.get("DRLAYERS_NATIVE") == "0":
        return None
    if settings.native == "kernel" and not is_nvidia(like.device):
        raise InputError(f'native="kernel" needs data on an NVIDIA GPU, but it is on {like.device}.')
    if settings.native == "host" or (settings.native is True and _suits_host(like)):
        if native_kernels():
            return Host()
        if settings.native == "host":
            raise InputError(f'native="host" needs {_NO_EXTENSION}')
        _warn_of_missing_extension()
    kernel = _load_kernel(like.device) if is_nvidia(like.device) else None
    return kernel and replace(kernel, memory_budget=settings.memory_budget)


def _suits_host(like: Tensor) -> bool:
    return like.device.type == "cpu" or len(like) < find_least_batch(like.device)


@cache
def _warn_of_missing_extension() -> None:
    warn(f"A small problem takes about ten times as long without {_NO_EXTENSION} DRLAYERS_NATIVE=0 silences this.")


def _launcher(device: torch.device) -> Launcher:
    try:
        from .native.gpu.cuda import CudaLauncher

        return CudaLauncher(device)
    except ImportError:
        raise KernelError('it needs the extra "cuda": pip install ".[cuda]" in the project.') from None
    except KernelBusy:
        raise
    except Exception as error:  # a missing library or a driver can fail in any way
        raise KernelError(error) from error


def _load_kernel(device: torch.device) -> Kernel | None:
    """Only a fault of the kernel's own disables it. After any other, the next call holds the trial again."""
    if device not in executors.KERNELS and not torch.is_anomaly_enabled():  # under which nothing can be recorded
        try:
            run_apart(check_kernel, kernel := Kernel(_launcher(device)), device)
            executors.KERNELS.setdefault(device, kernel)
        except Exception as error:
            if not isinstance(error, KernelError) or torch.is_anomaly_enabled():
                warn(f"The GPU kernel could not be tried on {device} just now, so this call does without it: {error}")
            elif device not in executors.KERNELS:
                disable_kernel(device, error)
    return executors.KERNELS.get(device)
