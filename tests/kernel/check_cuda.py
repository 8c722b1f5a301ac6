"""NVRTC itself, and the CUDA launcher against a stand-in for the driver that runs the source's CUDA side as C++."""

import ctypes
import re
from types import SimpleNamespace

import pytest
import torch
from cuda.bindings import driver

from opencl import pretend_gpu  # isort: skip. It puts the helpers on the path.
from helpers import returns
from one_thread import run_blocks
from taped import solved

from drlayers._backends.interior import dispatch
from drlayers._backends.interior.native import gpu
from drlayers._backends.interior.native.gpu import cuda

SUCCESS = driver.CUresult.CUDA_SUCCESS


@pytest.fixture(scope="module", autouse=True)
def cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DRLAYERS_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


def test_nvrtc_compiles_it_without_warnings():
    binary, report = cuda.compile_kernel("sm_80")
    assert binary.startswith(b"\x7fELF")
    assert "warning" not in report


def test_the_cache_is_kept_apart_by_card_and_source(monkeypatch):
    made = []
    monkeypatch.setattr(cuda, "compile_kernel", lambda card: (made.append(card), (card.encode(), ""))[1])
    assert [cuda.load_binary(card) for card in ("sm_1", "sm_2", "sm_1")] == [b"sm_1", b"sm_2", b"sm_1"]
    monkeypatch.setattr(cuda, "kernel_source", lambda: "another version")
    cuda.load_binary("sm_1")
    assert made == ["sm_1", "sm_2", "sm_1"]


def test_an_unknown_gpu_gives_the_compiler_s_reason():
    with pytest.raises(gpu.KernelError, match="sm_11.*architecture"):
        cuda.compile_kernel("sm_11")


class StandIn:
    """The driver of a machine with two devices. It is as strict about contexts as the real one."""

    CUstream = driver.CUstream

    def __init__(self):
        self.contexts, self.launches, self.started = [], [], False
        declared = re.search(r"KERNEL replay\((.*?)\)", gpu.kernel_source(), re.DOTALL)[1].split(",")
        self.signature = [
            ctypes.c_void_p if "*" in each else {"int": ctypes.c_int}[each.split()[0]] for each in declared
        ]

    def cuInit(self, flags):
        self.started = flags == 0
        return (SUCCESS,)

    def cuDeviceGet(self, ordinal):
        assert self.started
        return SUCCESS, ("device", ordinal)

    def cuDevicePrimaryCtxRetain(self, device):
        return SUCCESS, ("context", device[1])

    def cuCtxPushCurrent(self, context):
        self.contexts.append(context)
        return (SUCCESS,)

    def cuCtxPopCurrent(self):
        return SUCCESS, self.contexts.pop()

    def cuModuleLoadData(self, image):
        return SUCCESS, (self.contexts[-1], image)

    def cuModuleGetFunction(self, module, name):
        assert b".text." + name + b"\0" in module[1]
        return SUCCESS, module[0]

    def cuOccupancyMaxActiveBlocksPerMultiprocessor(self, function, threads, shared):
        return SUCCESS, 1

    def cuLaunchKernel(self, function, *options):
        (blocks, *grid, threads, height, depth, shared, stream, (values, types), extra) = options
        if self.contexts[-1:] != [function]:
            return (driver.CUresult.CUDA_ERROR_INVALID_HANDLE,)
        assert (*grid, threads, height, depth, shared, extra) == (1, 1, gpu.BLOCK_SIZES[-1], 1, 1, 0, 0)
        assert list(types) == self.signature
        self.launches.append((function[1], int(stream), blocks))
        run_blocks(blocks, [kind(value) for kind, value in zip(self.signature, values, strict=True)])
        return (SUCCESS,)


@pytest.fixture
def stand_in(monkeypatch):
    properties = SimpleNamespace(major=8, minor=0, multi_processor_count=2)
    monkeypatch.setattr(cuda, "driver", StandIn())
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: properties)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: SimpleNamespace(cuda_stream=700 + device.index))
    monkeypatch.setattr(torch.Tensor, "record_stream", lambda *_: None)
    return cuda.driver


@pytest.mark.parametrize("index", [0, 1])
def test_a_solve_is_two_launches_on_its_own_device_and_stream(index, stand_in, monkeypatch):
    launchers = [cuda.CudaLauncher(torch.device("cuda", each)) for each in (0, 1)]
    pretend_gpu(launchers[index], monkeypatch.setattr)
    (kernel, ours), (host, theirs) = (solved("linear", returns(5, 12, 4), native=each) for each in ("kernel", "host"))
    assert stand_in.launches == [(index, 700 + index, 2)] * 2
    assert stand_in.contexts == []
    torch.testing.assert_close(kernel.decision, host.decision, atol=1e-7, rtol=0)
    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=1e-3)


def test_a_failed_launch_names_its_status_and_restores_the_context(stand_in, monkeypatch):
    launcher = pretend_gpu(cuda.CudaLauncher(torch.device("cuda", 0)), monkeypatch.setattr)
    launcher.function = "another context's"
    with pytest.warns(UserWarning, match="cuLaunchKernel gave CUDA_ERROR_INVALID_HANDLE"):
        assert solved("wasserstein", returns(), native="kernel")[0].route == "tensor"
    assert stand_in.contexts == []


def test_a_driver_that_is_out_of_memory_is_only_busy(stand_in, monkeypatch):
    monkeypatch.setattr(stand_in, "cuModuleLoadData", lambda _: (driver.CUresult.CUDA_ERROR_OUT_OF_MEMORY, None))
    with pytest.raises(gpu.KernelBusy, match="OUT_OF_MEMORY"):
        dispatch._launcher(torch.device("cuda", 0))


def test_the_real_bindings_take_these_arguments(stand_in, monkeypatch):
    """They convert every argument before they look for a driver."""
    launcher = cuda.CudaLauncher(torch.device("cuda", 0))
    launcher.function = driver.CUfunction(0)
    monkeypatch.setattr(stand_in, "cuLaunchKernel", driver.cuLaunchKernel)
    with pytest.raises(RuntimeError, match="(?i)libcuda|cuLaunchKernel|driver"):
        launcher.launch(1, 128, [torch.ones(1)] * 7, [1] * 7)
