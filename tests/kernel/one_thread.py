"""The CUDA side of the kernel's source as C++, with one thread for a block. It counts its barriers and accesses."""

import ctypes
import subprocess
import tempfile
from functools import cache
from typing import NamedTuple

import torch

from drlayers._backends.interior.native import gpu

PRELUDE = """
#include <cmath>
#include <cstddef>
struct Index { int x; };
static Index threadIdx = {0}, blockDim = {1}, blockIdx, gridDim;
long counts[3];
static double *shared_memory;
static double* tally(double* at) { return ++counts[at >= shared_memory && at < shared_memory + %d ? 1 : 2], at; }
extern "C" void enter(int block, int blocks, double* memory) {
  blockIdx.x = block, gridDim.x = blocks, shared_memory = memory;
}
#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __syncthreads() ++counts[0]
#define __syncthreads_or(vote) (++counts[0], vote)
#define clock64() counts[0]
"""
INSTRUMENTS = {"__shared__ double near[SHARED_SIZE]": "double* near = shared_memory", "(*(at)": "(*tally(at)"}


class Counts(NamedTuple):
    barriers: int
    shared: int
    others: int  # accesses to global memory


@cache
def build():
    source = gpu.kernel_source()
    for old, new in INSTRUMENTS.items():
        assert old in source
        source = source.replace(old, new)
    with tempfile.TemporaryDirectory() as folder:
        options = ["-O1", "-Wall", "-Wextra", "-Werror", "-Wno-unknown-pragmas", "-shared", "-fPIC"]
        command = "g++", "-xc++", *options, "-o", f"{folder}/kernel.so", "-"
        subprocess.run(command, input=PRELUDE % gpu.SHARED_SIZE + source, text=True, check=True)
        return ctypes.CDLL(f"{folder}/kernel.so")


def run_blocks(blocks, arguments):
    """One launch. Its clock ticks once for each barrier."""
    counts = (ctypes.c_long * 3).in_dll(library := build(), "counts")
    counts[:] = 0, 0, 0
    for block in range(blocks):
        memory = torch.full((gpu.SHARED_SIZE,), torch.nan, dtype=torch.float64, device="cpu")
        library.enter(block, blocks, ctypes.c_void_p(memory.data_ptr()))
        library.replay(*arguments)
    return Counts(*counts)


class OneThreadLauncher:
    def __init__(self):
        self.blocks, self.launches = {1: 2}, []  # few, so that arenas are used again

    def launch(self, blocks, threads, arrays, numbers):
        self.launches.append(run_blocks(blocks, [*(ctypes.c_void_p(each.data_ptr()) for each in arrays), *numbers]))
