"""A layer behaves as a PyTorch module should."""

import copy
import gc
import math
import pickle
import subprocess
import sys

import pandas as pd
import pytest
import torch
from helpers import FAMILIES, double, normal, portfolio, returns

import drlayers as dr


def learner(**options):
    return portfolio(dr.LinearCRSO(0.02, 1.3, learn=("radius", "gamma")), **options)


def test_copies_and_saved_state(backend):
    layer = learner(backend=backend)
    layer.ambiguity.radius, layer.loss.c = 0.03, 5.0
    weights, fresh = layer(returns()), learner(backend=backend)
    assert not torch.allclose(fresh(returns()), weights)
    fresh.load_state_dict(layer.state_dict())
    for other in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), fresh):
        torch.testing.assert_close(other(returns()), weights)
    assert layer.ambiguity.radius.item() == pytest.approx(0.03)


def test_float32_and_no_grad(backend):
    layer, samples = learner(backend=backend), returns().float().requires_grad_()
    wanted, solution = layer(samples.double()), layer.to(torch.float32).solve(samples)
    assert solution.decision.dtype == solution.value.dtype == torch.float32
    torch.testing.assert_close(solution.decision, wanted.float(), atol=1e-4, rtol=0)
    solution.decision[0].backward()
    assert samples.grad.abs().max() > 0
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert not layer(samples).requires_grad


def test_arrays_and_frames():
    layer, samples = portfolio("wasserstein"), returns()
    for data in (samples.numpy(), pd.DataFrame(samples.numpy()), samples.tolist(), samples.numpy()[::-1]):
        torch.testing.assert_close(layer(data), layer(samples), atol=1e-6, rtol=0)


def test_leading_dimensions_broadcast(backend):
    layer, samples, radii = learner(backend=backend), returns(3, 12, 4), double([[0.01], [0.03]])
    solution = layer.solve(samples, radius=radii)
    assert solution.decision.shape == (2, 3, 4)
    assert solution.value.shape == solution.converged.shape == solution.multipliers["radius"].shape == (2, 3)
    torch.testing.assert_close(solution.decision[1, 2], layer(samples[2], radius=0.03), atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", FAMILIES)
def test_an_answer_does_not_depend_on_its_neighbours(name):
    samples = (returns(5, 12, 4) * double([1, 1e3, 1e-3, 1, 30])[:, None, None]).requires_grad_()
    results = [portfolio(name).solve(part) for part in (samples[0], samples)]
    alone, together = (each.decision.view(-1, 4)[0] for each in results)
    assert results[0].iterations == results[1].iterations[0]
    torch.testing.assert_close(alone, together, atol=1e-9, rtol=0)
    gradients = [torch.autograd.grad(each[0], samples)[0] for each in (alone, together)]
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-4)


def test_an_empty_batch(backend):
    layer = learner(backend=backend)
    solution = layer.solve(torch.zeros(0, 12, 4))
    assert solution.decision.shape == (0, 4)
    assert layer.worst_case(torch.zeros(0, 12, 4)).value.shape == (0,)
    solution.decision.sum().backward()
    assert layer.ambiguity.raw_radius.grad == 0


@pytest.mark.parametrize("sign", [1, -1])
def test_learned_arguments_stay_valid_under_any_step(sign):
    ambiguity = dr.LinearCRSO(0.02, sigma0=torch.eye(3), learn=("radius", "sigma0"))
    moment, loss = dr.Moment(1.2, 0.1, learn=("gamma", "mean_radius")), dr.MeanCVaR(learn=("c", "alpha"))
    with torch.no_grad():
        for parameter in (*ambiguity.parameters(), *moment.parameters(), *loss.parameters()):
            parameter += sign * 1e6 * normal(*parameter.shape)
    for value, low in ((ambiguity.radius, 0), (moment.gamma, 1), (moment.mean_radius, 0), (loss.c, 0), (loss.alpha, 0)):
        assert low < value < math.inf
    assert loss.alpha < 1
    assert torch.linalg.cholesky_ex(ambiguity.sigma0).info == 0


def test_a_learned_sigma0_that_drifts_towards_singular():
    layer = portfolio(dr.LinearCRSO(0.2, sigma0=returns().T.cov(), learn=("sigma0",)))
    shrinking = torch.outer(*[double([0.5, 0.5, -0.5, 0.5])] * 2)
    for logarithm in (-5, -15, -25, -100):
        layer.ambiguity.raw_sigma0.data = logarithm * shrinking
        (gradient,) = torch.autograd.grad(layer(returns())[0], layer.ambiguity.raw_sigma0)
        assert gradient.isfinite().all()


def test_gradients_reach_tensors_given_to_the_constructor():
    radius, lower = torch.nn.Parameter(torch.tensor(0.05)), double(-0.1).requires_grad_()
    layer = portfolio(dr.Wasserstein(radius, support=(lower, math.inf)))
    layer.solve(returns()).value.backward()
    assert list(layer.parameters()) == [radius]
    assert radius.grad > 0 > lower.grad


def test_training_frees_every_tensor_without_the_collector():
    layer = learner(tolerance=1e-2)

    def tensors_after(steps):
        for _ in range(steps):
            layer(returns(4, 2))[0].backward()
        return sum(type(each) is torch.Tensor for each in gc.get_objects())

    gc.disable()
    try:
        assert tensors_after(1) == tensors_after(5)
    finally:
        gc.enable()


def test_a_batch_is_split_to_fit_the_budget(monkeypatch):
    from drlayers._backends.interior import batching

    sizes, run, samples = [], batching._run, returns(7, 12, 4)
    whole = learner()(samples)
    monkeypatch.setattr(batching, "_run", lambda *given: sizes.append(len(given[1].decision.variables)) or run(*given))
    torch.testing.assert_close(learner(memory_budget=5e5, native=False)(samples), whole)
    assert sum(sizes) == 7 > max(sizes)


def test_importing_and_a_first_call_stay_light():
    heavy = "hydra", "matplotlib", "cvxpy", "pandas", "sympy"
    call = "dr.RobustPortfolio(dr.Wasserstein([0.1, 0.2], learn=('radius',)), dr.CVaR())([[0, 1], [2, 0.5]])[0, 0]"
    script = f"import sys, drlayers as dr; {call}.backward(); assert not (found := sys.modules.keys() & {heavy}), found"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_tensor_assigned_to_a_learned_argument_keeps_its_graph():
    layer, source = portfolio(dr.Wasserstein(0.003, learn=("radius",))), double(0.1).requires_grad_()
    layer.ambiguity.radius = source.square()
    assert copy.deepcopy(layer).ambiguity.radius.item() == pytest.approx(0.01)
    solution = layer.solve(returns())
    solution.value.backward()
    assert source.grad.item() == pytest.approx(0.2 * solution.multipliers["radius"].item(), rel=1e-4)
    layer.solve(returns()).value.backward()  # the source's graph is gone, and the parameter carries on
    assert layer.ambiguity.raw_radius.grad.item() == pytest.approx(0.1 * source.grad.item(), rel=1e-4)


def test_weight_decay_pulls_towards_the_start():
    parts = (
        dr.LinearCRSO(30.0, 1.2, center=[5.0, 7.0], learn=("radius", "gamma", "center")),
        dr.CVaR(0.1, learn=("alpha",)),
    )
    layer = dr.RobustPortfolio(*parts)
    starts = [getattr(part, name).detach() for part in parts for name in part.learn]
    optimiser = torch.optim.SGD(layer.parameters(), lr=0.5, weight_decay=1)
    for parameter in layer.parameters():
        parameter.data += 1
        parameter.grad = torch.zeros_like(parameter)
    for _ in range(40):
        optimiser.step()
    torch.testing.assert_close([getattr(part, name) for part in parts for name in part.learn], starts)


def test_a_covariance_from_autocast():
    factors, layer = 0.05 * normal(8, 4, 2).float(), portfolio(dr.Moment(mean_radius=0.05))
    wanted = layer.solve(returns().float(), sigma0=factors @ factors.mT + 1e-6 * torch.eye(4)).value
    with torch.autocast("cpu", torch.bfloat16):
        found = layer.solve(returns().float(), sigma0=factors @ factors.mT + 1e-6 * torch.eye(4)).value
    torch.testing.assert_close(found, wanted, atol=0.02, rtol=0)
