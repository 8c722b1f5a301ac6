"""The kernel on PoCL against torch and the C++ machine, and the routes that lead to it."""

import warnings
from contextvars import copy_context

import pytest
import torch

from opencl import CPU, OpenCLLauncher, pretend_gpu  # isort: skip. It puts the helpers on the path.
from helpers import MENUS, SETS, portfolio, returns
from taped import assert_instructions_match_torch, solved

import drlayers as dr
from drlayers._backends.interior import dispatch
from drlayers._backends.interior.native import executors, gpu, replay
from drlayers._backends.interior.native.gpu.bounds import check_bounds
from drlayers._backends.interior.native.rules import UnknownOperation
from drlayers._layers.arguments.options import read_settings


@pytest.fixture(autouse=True)
def launcher(monkeypatch):
    return pretend_gpu(OpenCLLauncher(64), monkeypatch.setattr)


@pytest.mark.parametrize("threads", [1, 64])
def test_each_instruction_matches_torch(threads):
    assert_instructions_match_torch(gpu.Kernel(OpenCLLauncher(threads)))


@pytest.mark.parametrize("smoothing", [0.0, 0.01])
@pytest.mark.parametrize("name", SETS)
def test_every_set_agrees_with_the_host(name, smoothing, launcher):
    samples, launches = returns(3, 12, 4), 2 + (name in MENUS)  # forward and backward, and a menu's start
    (kernel, ours), (host, theirs) = (
        solved(name, samples, native=each, smoothing=smoothing) for each in ("kernel", "host")
    )
    assert (kernel.route, host.route, len(launcher.barriers)) == ("kernel", "host", launches)
    assert (kernel.iterations - host.iterations).abs().max() <= 1
    torch.testing.assert_close((kernel.decision, kernel.value), (host.decision, host.value), atol=1e-7, rtol=0)
    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=1e-3)
    layer = portfolio(name, native="kernel", smoothing=smoothing)
    cold = layer.solve(samples)
    warm = layer.solve(samples, warm_start=cold)
    assert warm.route == "kernel"
    assert (warm.iterations < cold.iterations).all()


def test_every_block_size_gives_the_same_bits(monkeypatch):
    results = []
    for threads in (1, 64, gpu.BLOCK_SIZE):
        pretend_gpu(OpenCLLauncher(threads), monkeypatch.setattr)
        solution, gradient = solved("linear", returns(1, 40, 10), native="kernel")
        results.append((solution.decision, gradient))
    torch.testing.assert_close(results[1:], results[:1] * 2, rtol=0, atol=0)


def test_an_iteration_has_few_barriers_between_its_instructions(launcher, monkeypatch):
    def barriers(iterations):
        portfolio("linear", native="kernel", max_iterations=iterations, on_failure="mask")(returns(40, 10))
        return counter.barriers[0]

    counts = []
    for iterations in (2, 3):
        counter = pretend_gpu(OpenCLLauncher(1), monkeypatch.setattr)
        counter.source = counter.source.replace("next]) SYNC();", "next]) { SYNC(); far[0] += 1; }")
        counts.append(barriers(iterations))
    assert 0 < counts[1] - counts[0] < 400


def test_the_batch_s_size_picks_the_route(monkeypatch):
    layer = portfolio("wasserstein", tolerance=1e-3)
    large, small = (torch.empty(count, device="meta") for count in (32, 31))
    monkeypatch.setitem(executors.KERNELS, large.device, executors.KERNELS[CPU])
    assert [dispatch.choose_executor(each, read_settings(layer)).name for each in (large, small)] == ["kernel", "host"]
    assert portfolio("linear", native="kernel", newton="matrix_free").solve(returns()).route == "tensor"
    assert portfolio("wasserstein", native=False).solve(returns()).route == "tensor"


def test_the_arenas_keep_to_the_budget(launcher, monkeypatch):
    seen, launch = [], launcher.launch
    monkeypatch.setattr(launcher, "launch", lambda blocks, *rest: (seen.append(blocks), launch(blocks, *rest)))
    for budget in (1e9, 3e4):
        replay.try_replay(gpu.Kernel(launcher, budget), torch.neg, returns(5, 12, 4))
    assert seen == [2, 1]


def test_a_tape_that_leaves_its_arena_is_refused(launcher):
    code = copy_context().run(replay.Recording.of, gpu.Kernel(launcher), torch.neg, (returns(1, 40, 10),), False).code
    check_bounds(code)
    with pytest.raises(UnknownOperation, match="outside its arena"):
        check_bounds(code._replace(arena_size=code.arena_size - 1))


class Wrong(OpenCLLauncher):
    def launch(self, blocks, arrays, numbers):
        super().launch(blocks, arrays, numbers)
        arrays[-2].mul_(1.001)


class Broken(OpenCLLauncher):
    def launch(self, *_):
        raise gpu.KernelError("cuLaunchKernel gave an error")


@pytest.mark.parametrize(
    ("kind", "cause"), [(OpenCLLauncher, None), (Wrong, "from the CPU's"), (Broken, "cuLaunchKernel")]
)
def test_the_trial_lets_only_a_sound_kernel_through(kind, cause, monkeypatch):
    monkeypatch.setattr(executors, "KERNELS", {})
    monkeypatch.setattr(dispatch, "_launcher", lambda _: kind(64))
    layer = portfolio("wasserstein", native="kernel")
    with warnings.catch_warnings(record=True, action="always") as said, torch.inference_mode():
        first, second = layer.solve(returns()), layer.solve(returns())
    assert first.route == second.route == ("tensor" if cause else "kernel")
    assert [cause in str(each.message) for each in said] == [True] * bool(cause)
    torch.testing.assert_close(first.decision, portfolio("wasserstein")(returns()).detach(), atol=1e-7, rtol=0)


def test_the_device_experiment_reports_every_route(command, capsys):
    result = command("experiment=device", "experiment.batches=[2]", "data.assets=3", "data.samples=8")
    assert {row["route"] for row in result["rows"]} == {"host", "kernel", "tensor"}
    assert result["objective"] == 0
    assert dr.native_kernels() in capsys.readouterr().out
