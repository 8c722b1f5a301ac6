"""The kernel on PoCL against torch and the C++ machine, and the routes that lead to it."""

from contextvars import copy_context
from itertools import product

import pytest
import torch

from opencl import CPU, OpenCLLauncher, pretend_gpu  # isort: skip. It puts the helpers on the path.
from drlayers._experiments import device
from helpers import MENUS, SETS, portfolio, returns
from one_thread import OneThreadLauncher
from taped import assert_instructions_match_torch, solved

import drlayers as dr
from drlayers._backends.interior.native import executors, gpu, replay
from drlayers._backends.interior.native.gpu.bounds import check_bounds
from drlayers._backends.interior.native.rules import UnknownOperation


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
    assert (kernel.route, host.route, launcher.launches) == ("kernel", "host", launches)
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
    for threads in (1, 64, gpu.BLOCK_SIZES[-1]):
        pretend_gpu(OpenCLLauncher(threads), monkeypatch.setattr)
        solution, gradient = solved("linear", returns(1, 40, 10), native="kernel")
        results.append((solution.decision, gradient))
    torch.testing.assert_close(results[1:], results[:1] * 2, rtol=0, atol=0)


def test_a_solve_that_pauses_after_every_iteration_gives_the_same_bits(launcher, monkeypatch):
    samples = returns(5, 12, 4)
    whole, wanted = solved("linear", samples, native="kernel")
    monkeypatch.setattr(gpu, "PATIENCE", 0)
    paused, found = solved("linear", samples, native="kernel")
    assert launcher.launches > whole.iterations[::2].sum()  # of the first block's problems
    torch.testing.assert_close((paused.decision, found), (whole.decision, wanted), rtol=0, atol=0)


def test_what_the_kernel_cannot_take_goes_to_the_tensor_route():
    assert portfolio("linear", native="kernel", newton="matrix_free").solve(returns()).route == "tensor"
    assert portfolio("wasserstein", native=False).solve(returns()).route == "tensor"


def test_few_blocks_are_large(monkeypatch):
    launcher = OneThreadLauncher()
    seen, launch, launcher.blocks = [], launcher.launch, {16: 8, 32: 4, 64: 2}
    monkeypatch.setattr(launcher, "launch", lambda *given: (seen.append(given[:2]), launch(*given)))
    for batch in (2, 3, 5, 20):
        assert replay.try_replay(gpu.Kernel(launcher), torch.neg, samples := returns(batch, 12, 4)).equal(-samples)
    assert seen == [(2, 64), (3, 32), (5, 16), (8, 16)]


def test_the_arenas_keep_to_the_budget(launcher, monkeypatch):
    seen, launch = [], launcher.launch
    monkeypatch.setattr(launcher, "launch", lambda blocks, *rest: (seen.append(blocks), launch(blocks, *rest)))
    for budget in (1e9, 4e4):
        replay.try_replay(gpu.Kernel(launcher, budget), torch.neg, returns(5, 12, 4))
    assert seen == [2, 1]


def test_a_tape_that_leaves_its_arena_is_refused(launcher):
    code = copy_context().run(replay.Recording.of, gpu.Kernel(launcher), torch.neg, (returns(1, 400, 20),), False).code
    check_bounds(code)
    with pytest.raises(UnknownOperation, match="outside its arena"):
        check_bounds(code._replace(arena_size=code.arena_size - 4))


SMALL = "experiment=device", "experiment.batches=[2]", "data.assets=3", "data.samples=8"


def test_the_device_experiment_runs_every_case_on_every_route(command, capsys, monkeypatch):
    pretend_gpu(OneThreadLauncher(), monkeypatch.setattr)
    result, printed = command(*SMALL), capsys.readouterr().out
    ran = {(row["set"], row["route"]) for row in result["rows"]}
    assert ran == {*product(device.LAYERS | device.COMPOSITIONS, device.ROUTES)}
    assert result["objective"] == 0
    assert dr.native_kernels() in printed
    assert "DRLAYERS_KERNEL_BATCH=" in printed


@pytest.mark.filterwarnings("ignore:The GPU kernel")
def test_the_device_experiment_fails_if_the_kernel_is_disabled(command, capsys, monkeypatch):
    monkeypatch.setitem(executors.KERNELS, CPU, None)
    monkeypatch.setattr(device, "LAYERS", {})
    monkeypatch.setattr(device, "COMPOSITIONS", {"in place": device.COMPOSITIONS["in place"]})
    with pytest.raises(SystemExit, match="1 of the checks failed"):
        command(*SMALL)
    assert "did not run on the kernel route" in capsys.readouterr().out
