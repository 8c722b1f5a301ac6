"""The GPU kernel on a CPU, through OpenCL. As a script it solves a problem there, for Oclgrind to watch."""

import sys
from functools import cache
from pathlib import Path

import numpy as np
import pyopencl as cl
import torch

from drlayers._backends.interior import dispatch
from drlayers._backends.interior.native import executors, gpu
from drlayers._backends.interior.native.gpu import schedule

sys.path.insert(0, str(Path(__file__).parents[1]))
CPU = torch.device("cpu")
BARRIER = "barrier(CLK_LOCAL_MEM_FENCE | CLK_GLOBAL_MEM_FENCE)"


@cache
def compiled(source):
    platform = next(each for each in cl.get_platforms() if each.name in ("Portable Computing Language", "Oclgrind"))
    context = cl.Context(platform.get_devices()[:1])
    return context, cl.CommandQueue(context), cl.Kernel(cl.Program(context, source).build(cache_dir=False), "replay")


class OpenCLLauncher:
    blocks = 2  # few, so that arenas are used again

    def __init__(self, threads, counting=False):
        self.threads, self.source, self.barriers = threads, gpu.kernel_source(), []
        if counting:  # in the part of the arena that shared memory stands in for
            self.source = self.source.replace(BARRIER, f"{{ {BARRIER}; if (THREAD == 0) far[0] += 1; }}")

    def launch(self, blocks, arrays, numbers):
        (context, queue, kernel), (*_, found, arenas) = compiled(self.source), arrays
        arenas.fill_(torch.nan)[0] = 0
        flags = cl.mem_flags.READ_WRITE | cl.mem_flags.COPY_HOST_PTR
        buffers = [cl.Buffer(context, flags, hostbuf=each.numpy()) for each in arrays]
        kernel(queue, (blocks * self.threads,), (self.threads,), *buffers, *np.int32(numbers))
        cl.enqueue_copy(queue, found.numpy(), buffers[-2])
        cl.enqueue_copy(queue, arenas[:1].numpy(), buffers[-1])
        self.barriers.append(int(arenas[0]))


def pretend_gpu(launcher, patch=setattr):
    """Treat the CPU as a GPU on which this launcher has passed its trial."""
    patch(dispatch, "_is_nvidia", lambda _: True)
    patch(executors, "KERNELS", {CPU: gpu.Kernel(launcher)})
    return launcher


def watch(name, mutation):
    from helpers import portfolio, returns

    schedule.WARP = 2  # Oclgrind interprets each thread, so it gets a small block with small warps
    pretend_gpu(OpenCLLauncher(8))
    if mutation == "no barrier":
        compile_whole = gpu.Kernel.compile

        def without_one_barrier(*arguments):
            code = compile_whole(*arguments)
            place = [place for place, (waits, _) in enumerate(code.timing) if waits][3]
            code.timing[place] = False, code.timing[place][1]
            return code

        gpu.Kernel.compile = staticmethod(without_one_barrier)
    samples = returns(3, 8, 3).requires_grad_()
    layer = portfolio(name, native="kernel", smoothing=1.0, tolerance=0.1)
    solution = layer.solve(samples)
    solution.decision[:, 0].sum().backward()
    print("ran on", layer.solve(samples[:1], warm_start=layer.solve(samples[:1])).route)


if __name__ == "__main__":
    watch(*sys.argv[1:])
