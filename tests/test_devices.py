"""The torch back end stays on its input's device. All but the CUDA tests check that on the CPU."""

from collections import Counter

import pytest
import torch
from helpers import FAMILIES, SETS, portfolio, returns
from torch.utils._python_dispatch import TorchDispatchMode

import drlayers as dr

cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
# These read a result on the host, so on a GPU they wait for it.
WAITS = ("_local_scalar_dense", "nonzero", "_linalg_eigh", "_linalg_check_errors", "equal", "is_nonzero", "item")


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
        layer = portfolio(name, dr.Constraints(gross=1.5, previous=previous, cost=0.01))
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
    once = 25  # checking the arguments, and the backward pass
    assert 0 < sum(counts[each] for each in WAITS) - once < 9 * iterations


@cuda
@pytest.mark.parametrize("name", SETS)
def test_cuda_matches_the_cpu(name, backend):
    results = []
    for device in ("cpu", "cuda"):
        samples = returns(3, 12, 4).to(device).requires_grad_()
        solution = portfolio(name, backend=backend).to(device).solve(samples)
        (solution.decision[:, 0] + solution.value).sum().backward()
        assert solution.decision.device == solution.converged.device == samples.device
        results.append([solution.value.cpu(), samples.grad.cpu()])
    torch.testing.assert_close(*results, atol=1e-3, rtol=1e-3)


@cuda
def test_tuning_on_cuda():
    layer = portfolio(dr.LinearCRSO(0.02, 1.3, learn=("radius", "gamma"))).cuda()
    assert dr.tune(layer, returns(30, 4).cuda(), steps=2).losses.is_cuda
