"""The kernel's first call on a device: its trial, whatever the caller is doing, and what its results allow."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.utils.checkpoint import checkpoint

from opencl import CPU, pretend_gpu  # isort: skip. It puts the helpers on the path.
from helpers import portfolio, returns
from one_thread import OneThreadLauncher
from test_compositions import PAIRS, check_pair

from drlayers._backends.interior import dispatch
from drlayers._backends.interior.native import executors, gpu, replay


@pytest.fixture(autouse=True)
def untried(monkeypatch):
    monkeypatch.setattr(executors, "KERNELS", {})
    monkeypatch.setattr(dispatch, "is_nvidia", lambda _: True)
    monkeypatch.setattr(dispatch, "_launcher", lambda _: OneThreadLauncher())


def layer(name="wasserstein"):
    return portfolio(name, native="kernel", smoothing=0.01)


class Wrong(OneThreadLauncher):
    def launch(self, blocks, threads, arrays, numbers):
        super().launch(blocks, threads, arrays, numbers)
        arrays[-3].mul_(1.001)


class Failing(OneThreadLauncher):
    def __init__(self, *errors):
        super().__init__()
        self.errors = list(errors)

    def launch(self, *given):
        if self.errors:
            raise self.errors.pop()
        super().launch(*given)


def solve_twice(launcher, monkeypatch):
    monkeypatch.setattr(dispatch, "_launcher", lambda _: launcher)
    with warnings.catch_warnings(record=True, action="always") as said:
        first, second = layer().solve(returns()), layer().solve(returns())
    wanted = portfolio("wasserstein", smoothing=0.01, native=False)(returns())
    torch.testing.assert_close([first.decision, second.decision], [wanted] * 2, atol=1e-7, rtol=0)
    (warning,) = said
    return first.route, second.route, str(warning.message)


@pytest.mark.parametrize(
    ("launcher", "cause"), [(Wrong(), "from the CPU's"), (Failing(gpu.KernelError("no launch")), "no launch")]
)
def test_an_unsound_kernel_is_disabled(launcher, cause, monkeypatch):
    *routes, warning = solve_twice(launcher, monkeypatch)
    assert routes == ["tensor", "tensor"]
    assert cause in warning


@pytest.mark.parametrize("kind", [gpu.KernelBusy, torch.cuda.OutOfMemoryError, RuntimeError])
def test_a_passing_trouble_postpones_the_trial(kind, monkeypatch):
    *routes, warning = solve_twice(Failing(kind("the device is full")), monkeypatch)
    assert routes[1] == "kernel"
    assert "just now" in warning
    assert "the device is full" in warning


def test_a_full_device_after_the_trial_raises_and_disables_nothing():
    layer()(returns())
    executors.KERNELS[CPU] = gpu.Kernel(Failing(gpu.KernelBusy("out of memory")))
    with pytest.raises(RuntimeError, match="out of memory"):
        layer()(returns())
    assert layer().solve(returns()).route == "kernel"


def within(mode):
    def call(function, samples):
        with mode():
            return function(samples)

    return call


def on_a_thread(function, samples):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, samples).result()


CALLERS = {
    "checkpoint": lambda function, samples: checkpoint(function, samples, use_reentrant=False),
    "reentrant checkpoint": lambda function, samples: checkpoint(function, samples, use_reentrant=True),
    "anomaly detection": within(lambda: torch.autograd.set_detect_anomaly(True)),
    "inference": within(torch.inference_mode),
    "no_grad": within(torch.no_grad),
    "autocast": within(lambda: torch.autocast("cpu", torch.bfloat16)),
    "default device": within(lambda: torch.device("meta")),
    "vmap": lambda function, samples: torch.func.vmap(function)(samples),
    "thread": on_a_thread,
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("caller", CALLERS)
def test_the_trial_does_not_depend_on_the_caller(caller):
    replay._shelf.cache_clear()
    samples, wanted = (returns(2, 12, 4).requires_grad_() for _ in range(2))
    found = CALLERS[caller](layer(), samples)
    if found.requires_grad:
        found[:, 0].sum().backward()
        portfolio("wasserstein", smoothing=0.01, native=False)(wanted)[:, 0].sum().backward()
        torch.testing.assert_close(samples.grad, wanted.grad, atol=1e-5, rtol=1e-4)
    assert layer().solve(samples).route == "kernel"


@pytest.mark.parametrize("name", ["linear", "footrule"])
def test_a_decision_is_a_tensor_of_its_own(name):
    decision = layer(name)(returns(2, 12, 4).requires_grad_())
    assert decision.untyped_storage().nbytes() < 2 * decision.nbytes
    decision.clamp_(min=0).sum().backward()


@pytest.mark.parametrize(("outer", "inner"), PAIRS)
def test_a_pair_of_transforms_on_the_kernel(outer, inner, monkeypatch):
    launcher = pretend_gpu(OneThreadLauncher(), monkeypatch.setattr)
    check_pair(outer, inner, layer(), "cpu")
    assert launcher.launches
    assert executors.KERNELS[CPU]
