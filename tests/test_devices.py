"""The torch back end stays on its input's device. All but the CUDA tests check that without a GPU."""

import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
import torch
from helpers import FAMILIES, SETS, portfolio, returns
from torch.utils._python_dispatch import TorchDispatchMode

import drlayers as dr
from drlayers._backends.interior import batching

cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
# These read a result on the host, so on a GPU they wait for it.
READS = ("_local_scalar_dense", "nonzero", "_linalg_check_errors", "equal", "is_nonzero", "item")
EIGENDECOMPOSITIONS = ("_linalg_eigh", "linalg_eigh", "linalg_eigvalsh")  # inference mode shows the last two
ROUGH = 1e-3  # a tolerance at which a solve runs the same operations, in half the iterations


class Census(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.counts[function.__name__.split(".")[0]] += 1
        return function(*args, **(kwargs or {}))


def census(name, samples):
    with Census() as mode:
        solution = portfolio(name).solve(samples.requires_grad_())
        solution.decision[..., 0].sum().backward()
    return mode.counts, int(solution.iterations.max())


@pytest.mark.parametrize("name", SETS)
def test_no_tensor_is_made_on_the_default_device(name):
    samples, weights, previous = returns(2, 12, 4).requires_grad_(), torch.arange(12.0), torch.full((4,), 0.25)
    with torch.device("meta"):
        limits = dr.Constraints(gross=1.5, previous=previous, cost=0.01)
        layer = portfolio(name, limits, native=name == "linear", tolerance=ROUGH)
        layer(samples, weights)[:, 0].sum().backward()
        worst = layer.worst_case(samples)
    assert samples.grad.isfinite().all()
    assert worst.atoms.device.type == "cpu"


@pytest.mark.parametrize("name", FAMILIES)
def test_no_data_is_read_on_the_host(name, monkeypatch):
    for method in ("numpy", "tolist", "cpu", "__array__"):
        monkeypatch.setattr(torch.Tensor, method, lambda *_, method=method: pytest.fail(f"called {method}"))
    samples = returns(2, 12, 4).requires_grad_()
    portfolio(name)(samples)[:, 0].sum().backward()


@pytest.mark.parametrize("name", FAMILIES)
def test_the_operations_do_not_grow_with_the_samples_or_the_batch(name):
    (small, few), (large, many) = census(name, returns(1, 10, 3)), census(name, returns(1, 100, 3).repeat(20, 1, 1))
    assert large.total() / many < 1.2 * small.total() / few


@pytest.mark.parametrize("name", FAMILIES)
def test_few_waits_in_an_iteration(name):
    counts, iterations = census(name, returns(16, 12, 4))
    once = 12  # building the layer, around the solve, and the backward pass
    assert 0 < sum(counts[each] for each in READS) - once < 5 * iterations
    decompositions = sum(counts[each] for each in EIGENDECOMPOSITIONS)
    assert 3 * iterations < decompositions <= 4 * iterations + 2 if name == "linear" else decompositions <= 1


@pytest.mark.parametrize("name", FAMILIES)
def test_few_waits_outside_the_iterations(name, monkeypatch):
    layer, solve, inside = portfolio(name, tolerance=ROUGH), batching._solve_with_restarts, Census()

    def watched(*given):
        with inside:
            return solve(*given)

    monkeypatch.setattr(batching, "_solve_with_restarts", watched)
    with Census() as whole:
        layer(returns(4, 12, 4))
    assert 0 < sum((whole.counts - inside.counts)[each] for each in (*READS, *EIGENDECOMPOSITIONS)) <= 4


@pytest.mark.parametrize("name", [*SETS, "matrix-free", "shortcuts"])
def test_no_call_that_cuda_runs_badly(name, monkeypatch):
    if name == "shortcuts":
        monkeypatch.setattr("drlayers._backends.interior.routes.LEAST_MATRIX_FREE", 1)
        layer = portfolio(dr.LinearCRSO(1.0, 1.3))
    else:
        ambiguity = name if name in SETS else dr.LinearCRSO(0.01, sigma0=torch.eye(4))
        layer = portfolio(ambiguity, newton="auto" if name in SETS else "matrix_free")
    layer.tolerance = ROUGH
    with Census() as mode:
        layer(returns(2, 12, 4).requires_grad_())[:, 0].sum().backward()
    allowed = {"cholesky_ex", "solve_triangular", "eigh", "eigvalsh", "vector_norm"}
    assert (
        {"solve_triangular"} <= {each.partition("linalg_")[2] for each in mode.counts if "linalg_" in each} <= allowed
    )


def test_eigendecompositions_come_in_bounded_groups(monkeypatch):
    sizes, samples = [], returns(5, 12, 4)
    wanted = portfolio("linear")(samples, gamma=None, sigma0=samples.mT @ samples)
    monkeypatch.setattr("drlayers._spectra.MOST_MATRICES", 2)
    for name in ("eigh", "eigvalsh"):
        real = getattr(torch.linalg, name)
        monkeypatch.setattr(torch.linalg, name, lambda x, real=real, **kw: sizes.append(len(x)) or real(x, **kw))
    found = portfolio("linear", native=False)(samples, gamma=None, sigma0=samples.mT @ samples)
    torch.testing.assert_close(found, wanted)
    assert max(sizes) == 2


def test_on_a_second_device():
    if not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this torch cannot simulate a device")
    tests = Path(__file__).with_name("on_a_second_device.py")
    finished = subprocess.run([sys.executable, "-m", "pytest", "-q", tests], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stdout


def test_without_the_extra_a_large_batch_takes_the_tensor_path_and_says_so_once(monkeypatch):
    from drlayers._backends.interior import dispatch
    from drlayers._backends.interior.native import executors

    layer = portfolio("wasserstein", native="kernel")
    with pytest.raises(dr.InputError, match="needs data on an NVIDIA GPU"):
        layer(returns())
    monkeypatch.setattr(dispatch, "is_nvidia", lambda _: True)
    monkeypatch.setattr(executors, "KERNELS", {})
    monkeypatch.setitem(sys.modules, "drlayers._backends.interior.native.gpu.cuda", None)
    with pytest.warns(UserWarning, match='needs the extra "cuda"') as said:
        assert [layer.solve(returns()).route for _ in range(2)] == ["tensor"] * 2
    assert len(said) == 1


def test_no_two_entries_of_a_scatter_meet():
    from drlayers._backends.interior.regions.packing import _list_row_pairs

    for places, counts in _list_row_pairs(5, 3, 18, torch.device("cpu")):
        assert places[counts.flatten() != 0].bincount().max() == 1


def test_auto_takes_a_gpu_only_if_it_computes(monkeypatch):
    from drlayers import _cli

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    for trouble, chosen in ((None, "cuda"), ("no kernel image is available", "cpu")):
        monkeypatch.setattr(_cli, "_probe_device", lambda _, trouble=trouble: trouble)
        assert _cli._choose_device("auto") == chosen


@cuda
@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("native", ["host", "kernel", False])
def test_cuda_matches_the_cpu(name, backend, native):
    results = []
    for device in ("cpu", "cuda"):
        samples = returns(3, 12, 4).to(device).requires_grad_()
        solution = portfolio(name, backend=backend, native=device == "cuda" and native).to(device).solve(samples)
        (solution.decision[:, 0] + solution.value).sum().backward()
        assert solution.decision.device == solution.converged.device == samples.device
        results.append([solution.value.cpu(), samples.grad.cpu()])
    torch.testing.assert_close(*results, atol=1e-3, rtol=1e-3)


@cuda
def test_tuning_on_cuda():
    layer = portfolio(dr.LinearCRSO(0.02, 1.3, learn=("radius", "gamma"))).cuda()
    assert dr.tune(layer, returns(30, 4).cuda(), steps=2).losses.is_cuda
