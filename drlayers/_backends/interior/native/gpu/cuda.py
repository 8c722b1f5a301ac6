"""Compiling the kernel with NVRTC and launching it through the CUDA driver. It needs the extra `cuda`."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from cuda.bindings import driver, nvrtc
from torch import Tensor

from . import BLOCK_SIZES, KernelBusy, KernelError, kernel_source
from .caching import fetch_or_make

PASSING = ("OUT_OF_MEMORY", "STREAM_CAPTURE")  # in the names of the errors that say nothing of the kernel


def _call(function: Any, *arguments: Any) -> Any:
    """NVIDIA's functions return a status, and then any result."""
    status, *results = function(*arguments)
    if int(status):
        kind = KernelBusy if any(each in status.name for each in PASSING) else KernelError
        raise kind(f"{function.__name__} gave {status.name}")
    return results[0] if results else None


def compile_kernel(architecture: str) -> tuple[bytes, str]:
    """The binary for a GPU such as "sm_80", and the compiler's report. Unlike PTX, it loads on an older driver."""
    program = _call(nvrtc.nvrtcCreateProgram, kernel_source().encode(), b"machine.cu", 0, [], [])
    try:
        options = [f"--gpu-architecture={architecture}".encode(), b"--ptxas-options=-v"]
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        _call(nvrtc.nvrtcGetProgramLog, program, log := bytearray(_call(nvrtc.nvrtcGetProgramLogSize, program)))
        report = log.decode(errors="replace").rstrip("\0\n")
        if int(status):
            raise KernelError(f"NVRTC could not compile it for {architecture}: {report or status.name}")
        _call(nvrtc.nvrtcGetCUBIN, program, binary := bytearray(_call(nvrtc.nvrtcGetCUBINSize, program)))
        return bytes(binary), report
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def load_binary(architecture: str) -> bytes:
    version = nvrtc.nvrtcVersion()[1:]
    return fetch_or_make(f"{architecture} {version} {kernel_source()}", lambda: compile_kernel(architecture)[0])


class CudaLauncher:
    """The kernel, loaded on one device for the life of the process."""

    def __init__(self, device: torch.device) -> None:
        self.device, properties = device, torch.cuda.get_device_properties(device)
        binary = load_binary(f"sm_{properties.major}{properties.minor}")
        _call(driver.cuInit, 0)
        # torch's memory and streams live in the device's primary context.
        self.context = _call(driver.cuDevicePrimaryCtxRetain, _call(driver.cuDeviceGet, device.index))
        with self._current():
            self.function = _call(driver.cuModuleGetFunction, _call(driver.cuModuleLoadData, binary), b"replay")
            self.blocks = {
                threads: properties.multi_processor_count
                * _call(driver.cuOccupancyMaxActiveBlocksPerMultiprocessor, self.function, threads, 0)
                for threads in BLOCK_SIZES
            }

    @contextmanager
    def _current(self) -> Iterator[None]:
        """A thread may have another device's context, or, as autograd's threads do, none yet."""
        _call(driver.cuCtxPushCurrent, self.context)
        try:
            yield
        finally:
            driver.cuCtxPopCurrent()

    def launch(self, blocks: int, threads: int, arrays: list[Tensor], numbers: list[int]) -> None:
        stream = torch.cuda.current_stream(self.device)
        for array in arrays:  # so that the allocator waits for this stream before it hands out a cached tape's memory
            array.record_stream(stream)
        values = (*(array.data_ptr() for array in arrays), *numbers)
        types = (*[ctypes.c_void_p] * len(arrays), *[ctypes.c_int] * len(numbers))
        grid, block, queue = (blocks, 1, 1), (threads, 1, 1), driver.CUstream(stream.cuda_stream)
        with self._current():
            _call(driver.cuLaunchKernel, self.function, *grid, *block, 0, queue, (values, types), 0)
