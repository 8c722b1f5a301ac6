"""Run by test_devices.py, in a process of its own."""

import faulthandler

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import FAMILIES, portfolio, returns
from second_device import REMOTE, RemoteTensor
from test_compositions import DERIVATIVES, PAIRS, check_pair
from torch.utils.flop_counter import FlopCounterMode

import drlayers as dr
from drlayers._layers.integration import compiling
from drlayers._problem.devices import _computes_in_float64

SAMPLES = returns(2, 8, 3).float()


@pytest.fixture(params=[True, False], ids=["float64", "no float64"])
def remote(request, monkeypatch):
    monkeypatch.setattr(RemoteTensor, "has_float64", request.param)
    _computes_in_float64.cache_clear()
    return REMOTE


def assert_there_and_equal(found, wanted):
    assert found.device == REMOTE
    torch.testing.assert_close(found.detach().cpu().float(), wanted.detach().float(), atol=1e-4, rtol=1e-3)


def learner(**options):
    ambiguity = dr.LinearCRSO(0.02, sigma0=0.004 * np.eye(3), learn=("radius", "sigma0"))
    return portfolio(ambiguity, dr.Constraints(upper=[0.5, 0.6, 0.7]), **options)


def test_the_device_refuses_to_mix():
    with pytest.raises(RuntimeError, match="both remote and cpu"):
        SAMPLES.to(REMOTE) + SAMPLES


@pytest.mark.parametrize(("backend", "native"), [("torch", True), ("torch", False), ("cvxpylayers", True)])
def test_a_moved_layer_and_its_gradients(remote, backend, native):
    results = []
    for device in ("cpu", remote):
        layer, samples = (
            learner(backend=backend, native=native, smoothing=0.01).to(device),
            SAMPLES.to(device).detach().requires_grad_(),
        )
        solution = layer.solve(samples)
        solution.decision[:, 0].sum().backward()
        results.append(
            [solution.decision, solution.value, solution.status, samples.grad, layer.ambiguity.raw_radius.grad]
        )
    for wanted, found in zip(*results, strict=True):
        assert_there_and_equal(found, wanted)


@pytest.mark.parametrize("name", FAMILIES)
def test_lists_and_arrays_follow_the_data(name, remote):
    layer = portfolio(name, dr.Constraints(lower=[0.1, 0, 0]), tolerance=1e-4, native=False)
    arguments = {"sample_weights": np.arange(8.0), "upper": [0.5, 0.6, 0.7], "gross": 1.0}
    assert_there_and_equal(layer(SAMPLES.to(remote), **arguments), layer(SAMPLES, **arguments))


def test_a_small_batch_goes_to_the_host_and_a_large_one_stays():
    _computes_in_float64.cache_clear()
    layer = portfolio("wasserstein", tolerance=1e-3)
    small, large = (layer.solve(returns(count, 8, 3).to(REMOTE)) for count in (2, 32))
    assert (small.route, large.route) == ("host" if dr.native_kernels() else "tensor", "tensor")
    assert_there_and_equal(small.decision, layer(returns(2, 8, 3)))


def test_the_shortcuts(monkeypatch):
    monkeypatch.setattr("drlayers._backends.interior.routes.LEAST_MATRIX_FREE", 1)
    layer = portfolio(dr.LinearCRSO([1e-3, 1.0], 2.0), tolerance=1e-3, native=False)
    assert_there_and_equal(layer(SAMPLES.to(REMOTE)), layer(SAMPLES))


def test_array_data_follows_the_layer(remote):
    frame, layer = pd.DataFrame(SAMPLES[0].numpy(), columns=[*"abc"]), portfolio("wasserstein")
    upper = pd.Series({"c": 0.2, "a": 0.5, "b": 0.6})
    wanted, worst = layer(frame, upper=upper), layer.worst_case(frame).value
    layer.to(remote)
    assert_there_and_equal(layer(frame, upper=upper), wanted)
    assert_there_and_equal(layer.worst_case(frame).value, worst)
    with pytest.raises(dr.InputError, match="on the device remote:0, but returns is on cpu"):
        layer(SAMPLES)


def test_tuning_and_errors(remote):
    here, there = (portfolio(dr.Wasserstein(0.01, learn=("radius",))).to(device) for device in ("cpu", remote))
    wanted, found = (dr.tune(layer, SAMPLES[0].numpy(), folds=2, steps=1) for layer in (here, there))
    assert_there_and_equal(found.losses, wanted.losses)
    assert_there_and_equal(there.ambiguity.radius, here.ambiguity.radius)
    there.ambiguity.radius = 0.03
    assert_there_and_equal(there.ambiguity.radius, torch.tensor(0.03))
    with pytest.raises(dr.InfeasibleError, match="upper"):
        there(SAMPLES.to(remote), upper=0.1)


def test_an_estimator_and_a_metric_learn_across_a_history(remote):
    def learning():
        ambiguity = dr.Wasserstein(0.05, metric=[1.0, 2.0, 3.0], learn=("radius", "metric"))
        return portfolio(ambiguity, estimator=dr.Estimator(learn=("volatility_decay",)))

    history, options = returns(18, 3).float().numpy(), {"window": 6, "hold": 2, "steps": 1, "caution": 0}
    wanted, found = (dr.tune(learning().to(device), history, **options) for device in ("cpu", remote))
    assert len(wanted) == 5
    assert_there_and_equal(found.losses, wanted.losses)
    for name, values in wanted.parameters.items():
        assert_there_and_equal(found.parameters[name], values)


@pytest.fixture
def layer():
    _computes_in_float64.cache_clear()
    return portfolio("wasserstein", smoothing=0.01).to(REMOTE)


# On this device torch itself cannot trace, checkpoint or run two of jvp's pairs. kernel/check_trial.py has those.
@pytest.mark.parametrize(("outer", "inner"), [pair for pair in PAIRS if not {"compile", "checkpoint"} & {*pair}])
def test_a_pair_of_transforms(outer, inner, layer):
    numbers = check_pair(outer, inner, layer, REMOTE)
    assert numbers or {outer, inner} <= DERIVATIVES or (outer, inner) in [("jvp", "vmap"), ("jvp", "inference_mode")]


def as_compiled(layer, samples, **arguments):
    """What the compiler's graph calls."""
    return compiling._call_as_node(layer, {"samples": samples}, arguments, False)


def test_a_decision_from_the_host_is_a_tensor_of_its_own(layer):
    layer(SAMPLES.double().to(REMOTE).requires_grad_()).clamp_(min=0).sum().backward()


def test_a_compiled_backward_pass_under_a_mode_does_not_wait_for_its_own_thread(layer):
    samples = SAMPLES.double().to(REMOTE).requires_grad_()
    (wanted,) = torch.autograd.grad(layer(samples)[:, 0].sum(), samples)
    loss = as_compiled(layer, samples)[:, 0].sum()
    faulthandler.dump_traceback_later(120, exit=True)
    with FlopCounterMode(display=False):
        loss.backward()
    faulthandler.cancel_dump_traceback_later()
    assert_there_and_equal(samples.grad, wanted.cpu())


def test_a_compiled_call_refuses_two_devices_as_a_plain_one_does(layer):
    for call in (type(layer).__call__, as_compiled):
        with pytest.raises(dr.InputError, match="to one device"):
            call(layer, SAMPLES)
        with pytest.raises(dr.InputError, match="to one device"):
            call(layer, SAMPLES.to(REMOTE), upper=torch.ones(3))
        assert call(layer, SAMPLES.to(REMOTE), upper=torch.tensor(0.9)).device == REMOTE


def test_a_cuda_graph_does_not_capture_the_operators():
    from torch._inductor.utils import is_cudagraph_unsafe_fx_node

    for operator in (torch.ops.drlayers.solve.default, torch.ops.drlayers.pull_back.default):
        assert is_cudagraph_unsafe_fx_node(torch.fx.Graph().call_function(operator))
