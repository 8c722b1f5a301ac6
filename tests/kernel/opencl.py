"""The GPU kernel on a CPU, through OpenCL. As a script it solves a problem there, for Oclgrind to watch."""

import sys
from functools import cache
from pathlib import Path

import numpy as np
import pyopencl as cl
import torch

from drlayers._backends.interior import dispatch
from drlayers._backends.interior.native import executors, gpu, replay
from drlayers._backends.interior.native.gpu import schedule

sys.path.insert(0, str(Path(__file__).parents[1]))
CPU = torch.device("cpu")


@cache
def compiled(source):
    platform = next(each for each in cl.get_platforms() if each.name in ("Portable Computing Language", "Oclgrind"))
    context = cl.Context(platform.get_devices()[:1])
    return context, cl.CommandQueue(context), cl.Kernel(cl.Program(context, source).build(cache_dir=False), "replay")


class OpenCLLauncher:
    def __init__(self, threads):
        self.blocks, self.launches = {threads: 2}, 0  # few, so that arenas are used again

    def launch(self, blocks, threads, arrays, numbers):
        (context, queue, kernel), (*_, arenas, progress) = compiled(gpu.kernel_source()), arrays
        if not progress.any():
            arenas.fill_(torch.nan)
        flags = cl.mem_flags.READ_WRITE | cl.mem_flags.COPY_HOST_PTR
        buffers = [cl.Buffer(context, flags, hostbuf=each.numpy()) for each in arrays]
        kernel(queue, (blocks * threads,), (threads,), *buffers, *np.int32(numbers))
        for array, buffer in zip(arrays[-3:], buffers[-3:], strict=True):
            cl.enqueue_copy(queue, array.numpy(), buffer)
        self.launches += 1


def pretend_gpu(launcher, patch=setattr):
    """Treat the CPU as a GPU on which this launcher has passed its trial."""
    patch(dispatch, "is_nvidia", lambda _: True)
    patch(executors, "KERNELS", {CPU: gpu.Kernel(launcher)})
    return launcher


def build_written(**options):
    import cvxpy as cp

    import drlayers as dr
    from drlayers.cvxpy import RobustLayer, Uncertain, cvar, expectation

    outcome, x = Uncertain(3), cp.Variable(3)
    goal, rules = expectation(outcome @ x) + cp.norm1(x) + cp.sum_squares(x), [cp.sum(x) == 1, cp.norm(x) <= 0.9]
    return RobustLayer(
        cp.Problem(cp.Minimize(goal), [*rules, cvar(outcome @ x, 0.3) <= 1]), dr.Wasserstein(0.01), **options
    )


def watch(name, mutation):
    from helpers import normal, portfolio, returns
    from taped import operations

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
    if name == "instructions":  # at an odd order that takes several panels
        given = normal(1, 19, 3), normal(1, 3, 2), normal(1, 19, 2)
        print("ran on", replay.try_replay(executors.KERNELS[CPU], operations, *given) and "kernel")
        return
    if name == "wasserstein":
        gpu.PATIENCE = 0
    samples, options = returns(3, 8, 3).requires_grad_(), {"native": "kernel", "smoothing": 1.0, "tolerance": 0.1}
    layer = build_written(**options) if name == "written" else portfolio(name, **options)
    solution = layer.solve(samples)
    solution.decision[:, 0].sum().backward()
    print("ran on", layer.solve(samples[:1], warm_start=layer.solve(samples[:1])).route)


if __name__ == "__main__":
    watch(*sys.argv[1:])
