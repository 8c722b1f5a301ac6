"""What can be counted of the kernel without a GPU. As a script it prints the figures in docs/internals/kernel.md."""

import os
import re
import subprocess
import tempfile
import time
from contextvars import copy_context
from importlib.metadata import files
from typing import NamedTuple
from unittest import mock

import pytest

from opencl import pretend_gpu  # isort: skip. It puts the helpers on the path.
from helpers import portfolio, returns
from one_thread import Counts, OneThreadLauncher

from drlayers._backends.interior.native import cpp, gpu
from drlayers._backends.interior.native.gpu import cuda
from drlayers._backends.interior.native.tape import FACTORISATIONS, INSTRUCTION, OPERATIONS


class Assembly(NamedTuple):
    multiply: int  # instructions in the loop over a multiply's elements
    divisions: int  # of integers, in the whole kernel
    registers: int
    spills: int  # bytes


class Solve(NamedTuple):
    iteration: Counts  # the mean of all but the first and the last
    most_barriers: int
    arena: int  # bytes
    host_arena: int
    in_shared_memory: float  # the share of the factorisations that work there


def read_assembly(architecture):
    binary, report = cuda.compile_kernel(architecture)
    tool = next(each.locate() for each in files("nvidia-cuda-nvdisasm") if each.stem == "nvdisasm")
    with tempfile.NamedTemporaryFile() as file:
        file.write(binary), file.flush()
        listing = subprocess.run([tool, "--print-code", file.name], capture_output=True, text=True, check=True).stdout
    names, labels, loops = [], {}, []
    for label, name, rest in re.findall(r"^(\.L\w+):|/\*\w{4,}\*/\s+(?:@\S+ )?([\w.]+)(.*);", listing, re.MULTILINE):
        if label:
            labels[label] = len(names)
            continue
        names.append(name)
        if name.startswith("BRA") and (target := re.search(r"\.L\w+", rest)[0]) in labels:
            loops.append([each.partition(".")[0] for each in names[labels[target] :]])
    multiplies = [loop for loop in loops if [each for each in loop if re.fullmatch("D...|DSETP", each)] == ["DMUL"]]
    # A division of integers begins by rounding the divisor up to a float.
    divisions = sum(bool(re.fullmatch(r"U?I2FP?\..*RP", name)) for name in names)
    spills = sum(map(int, re.findall(r"(\d+) bytes (?:spill|stack frame)", report)))
    return Assembly(max(map(len, multiplies)), divisions, int(re.search(r"(\d+) registers", report)[1]), spills)


def count_solve(name):
    """Of one problem of 40 samples and 10 assets. Without patience, each launch is one iteration."""
    codes = {}
    with pytest.MonkeyPatch.context() as patch:
        launcher = pretend_gpu(OneThreadLauncher(), patch.setattr)
        patch.setattr(gpu, "PATIENCE", 0)
        for executor in (gpu.Kernel, cpp.Host):
            with mock.patch.object(executor, "run", autospec=True, side_effect=executor.run) as run:
                copy_context().run(portfolio(name, native=executor.name), returns(40, 10))
            codes[executor] = max((call.args[1] for call in run.call_args_list), key=lambda code: code.arena_size)
    iterations = launcher.launches[1:-1]
    steps = INSTRUCTION.iter_unpack(codes[gpu.Kernel].instructions)
    near = [fields[16] < gpu.SHARED_SIZE for fields in steps if OPERATIONS[fields[0]] in FACTORISATIONS]
    return Solve(
        Counts(*(round(sum(each) / len(each)) for each in zip(*iterations, strict=True))),
        max(each.barriers for each in iterations),
        *(8 * code.arena_size for code in codes.values()),
        sum(near) / len(near),
    )


def time_loading():
    """Seconds to compile, and then to read the cache."""
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, DRLAYERS_CACHE=folder):
        for _ in range(2):
            began = time.perf_counter()
            cuda.load_binary("sm_90")
            yield time.perf_counter() - began


if __name__ == "__main__":
    print("Compiling takes {:.1f} s, and reading the cache {:.4f} s".format(*time_loading()))
    for architecture in ("sm_75", "sm_80", "sm_89", "sm_90"):
        print(architecture, read_assembly(architecture))
    for name in ("linear", "rank", "wasserstein", "divergence"):
        print(name, count_solve(name))
