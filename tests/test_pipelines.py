"""What a training pipeline does around a layer: checkpoints, hooks, threads, padding and low precision."""

import copy
import math
import threading
import warnings
from typing import ClassVar

import numpy as np
import pytest
import torch
from drlayers._experiments.helpers.stressing import leaks
from helpers import FAMILIES, double, normal, portfolio, returns
from scipy import sparse
from torch.optim import swa_utils

import drlayers as dr
from drlayers._backends.interior.native import replay
from drlayers._layers.arguments import memory
from drlayers.extend import AtLeast, Box, Transport, TransportSet

SAMPLES = returns()
needs_native = pytest.mark.skipif(dr.native_kernels() is None, reason="the native solver is not built")


def learner(relative=True):
    ambiguity = dr.LinearCRSO(0.2, sigma0=2 * SAMPLES.T.cov(), relative=relative, learn=("radius", "sigma0"))
    return portfolio(ambiguity, dr.Constraints(upper=[0.4, math.inf, math.inf, 0.9]))


def trained():
    layer = learner()
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter += 0.1
    return layer


def assert_same(first, second):
    torch.testing.assert_close(first.solve(SAMPLES).value, second.solve(SAMPLES).value, rtol=1e-7, atol=0)


def test_the_parameters_alone_load_with_a_word_about_the_start():
    saved, loaded = trained(), learner()
    with pytest.warns(UserWarning, match="must have been built with the same"):
        loaded.load_state_dict(dict(saved.named_parameters()), strict=False)
    assert_same(loaded, saved)


@pytest.mark.filterwarnings("ignore:The checkpoint has")
@pytest.mark.parametrize("metadata", [True, False])
def test_no_missing_key_changes_the_model(metadata):
    saved = trained()
    for key in saved.state_dict():
        state, loaded = saved.state_dict() if metadata else dict(saved.state_dict()), copy.deepcopy(saved)
        del state[key]
        loaded.load_state_dict(state, strict=False)
        assert_same(loaded, saved)


def test_whether_a_radius_is_relative_is_loaded_or_missed():
    for relative in (True, False):
        loaded = learner(not relative)
        loaded.load_state_dict(learner(relative).state_dict())
        assert loaded.ambiguity.relative == relative
    saved = trained()
    with pytest.raises(RuntimeError, match=r"Missing key.*relative"):
        learner().load_state_dict(dict(saved.named_parameters()) | dict(saved.named_buffers()))


def test_the_state_is_contiguous_as_safetensors_needs():
    assert all(tensor.is_contiguous() for tensor in learner().state_dict().values())


@pytest.mark.parametrize("average", [None, swa_utils.get_ema_multi_avg_fn(0.9)], ids=["mean", "exponential"])
def test_averaging_keeps_an_infinite_bound(average):
    layer = trained()
    averaged = swa_utils.AveragedModel(layer, multi_avg_fn=average, use_buffers=True)
    for _ in range(3):
        averaged.update_parameters(layer)
    assert_same(averaged.module, layer)


@pytest.mark.skipif(not leaks.STATUS.exists(), reason="only Linux reports it")
def test_smoothed_cone_solves_give_their_memory_back():
    assert leaks.measure_growth("clarabel", 0.01, 20, "cpu") < 100_000  # a leaked factor at each step is megabytes


@needs_native
@pytest.mark.parametrize(
    "surroundings",
    [
        lambda: torch.autograd.graph.saved_tensors_hooks(lambda tensor: tensor.numpy(force=True), torch.tensor),
        lambda: torch.autocast("cpu"),
        lambda: torch.autograd.set_detect_anomaly(True),
    ],
    ids=["hooks", "autocast", "anomaly"],
)
def test_nothing_ambient_enters_a_recording(surroundings):
    def gradient(seed, native):
        samples = returns(seed=seed).requires_grad_()
        solution = portfolio("linear", smoothing=0.01, native=native).solve(samples)
        solution.decision[0].backward()
        return samples.grad, solution.native

    replay._shelf.cache_clear()
    with surroundings():
        gradient(0, True)
    (found, native), (wanted, _) = gradient(1, True), gradient(1, False)
    assert native
    torch.testing.assert_close(found, wanted, rtol=1e-6, atol=1e-8)


@needs_native
@pytest.mark.parametrize("name", ["wasserstein", "rank", "divergence"])
def test_growing_windows_share_their_recordings(name):
    replay._shelf.cache_clear()
    native, plain = portfolio(name), portfolio(name, native=False)
    for count in range(9, 25):
        weights = native(returns(count, 3))
        if count % 5 == 0:
            torch.testing.assert_close(weights, plain(returns(count, 3)), rtol=0, atol=1e-7)
    assert replay._shelf.cache_info().currsize == 2  # for 16 and for 24 samples


def test_a_thread_that_starts_during_a_solve_keeps_its_cores():
    seen, before = [], torch.get_num_threads()

    class Watched(dr.Wasserstein):
        def attach(self, program, context):
            bystander = threading.Thread(target=lambda: seen.append(torch.get_num_threads()))
            bystander.start()
            bystander.join()
            return super().attach(program, context)

    torch.set_num_threads(2)
    try:
        portfolio(Watched(0.01))(SAMPLES)
        assert [*seen, torch.get_num_threads()] == [2, 2]
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("name", FAMILIES)
def test_padding_changes_no_smoothed_answer(name, backend):
    layer, small = portfolio(name, dr.Constraints(cost=0.01), smoothing=0.1, backend=backend), returns(8, 3)
    small.requires_grad_()
    padded = torch.full((2, 11, 4), math.nan).double()
    padded[0, 2:10, 1:], padded[1] = small, returns(11, 4)
    shares = normal(11).mul(2).exp()  # so uneven that the barrier raises the lightest
    present, upper = padded.isfinite().any(2) * shares, double([[0, 1, 1, 1], [1, 1, 1, 1]])
    found = layer.solve(padded, present, upper=upper, previous=0.25, turnover=1.0)
    wanted = layer.solve(small, shares[2:10], upper=1.0, previous=0.25, turnover=0.75)  # the absent asset is sold
    torch.testing.assert_close(found.decision[0, 1:], wanted.decision)
    torch.testing.assert_close(found.value[0], wanted.value + 0.01 * 0.25)
    torch.testing.assert_close(found.multipliers["lower"][0, 1:], wanted.multipliers["lower"])
    torch.testing.assert_close(found.decision[1], layer(padded[1], shares, upper=1.0, previous=0.25, turnover=1.0))
    torch.testing.assert_close(
        *(torch.autograd.grad(each, small)[0] for each in (found.decision[0, 1], wanted.decision[0]))
    )


@pytest.mark.parametrize("norm", [1, 2, math.inf])
def test_absent_assets_change_no_relative_radius(norm):
    layer, weights = portfolio(dr.Wasserstein(0.2, norm=norm, relative=True)), [0.1, 0.2, 0.3, 0.4]
    padded = torch.cat([SAMPLES, torch.full_like(SAMPLES, math.nan)], 1)
    torch.testing.assert_close(layer.solve(padded, upper=[1] * 4 + [0] * 4).value, layer.solve(SAMPLES).value)
    torch.testing.assert_close(layer.robust_loss(weights + [0] * 4, padded), layer.robust_loss(weights, SAMPLES))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_rounding_is_judged_by_each_number_s_own_type(dtype):
    layer, samples = portfolio("wasserstein"), returns(12, 10)
    held = layer(samples.to(dtype))
    torch.testing.assert_close(layer(samples, previous=held, turnover=0.0), held.double(), rtol=0, atol=0.01)
    with pytest.raises(dr.InfeasibleError):
        layer(samples.to(dtype), upper=0.0998, previous=held, turnover=2.0)
    on_the_edge = samples.clamp(-0.0301, 0.0301).to(dtype)
    assert portfolio(dr.Wasserstein(0.01, support=(-0.0301, 0.0301))).solve(on_the_edge).converged


def test_sparse_and_masked_arrays_mean_what_they_say():
    layer, rows = portfolio("wasserstein"), torch.tensor([[1.0, 1.0, 0.0, 0.0]])
    for matrix in (rows.to_sparse(), sparse.csr_array(rows.numpy())):
        assert layer(SAMPLES, A_ub=matrix, b_ub=[0.1]).equal(layer(SAMPLES, A_ub=rows, b_ub=[0.1]))
    with pytest.raises(dr.InputError, match="must be finite"):
        layer(np.ma.masked_less(SAMPLES.numpy(), -0.05))


def test_constraints_in_whole_numbers_are_refused():
    import cvxpy as cp

    for custom in (
        lambda x: [cp.FiniteSet(x, [0.0, 0.5])],
        lambda x: [cp.transforms.indicator([cp.FiniteSet(x, [0.0, 0.5])]) <= 0],
    ):
        with pytest.raises(dr.InputError, match="whole numbers"):
            portfolio("wasserstein", dr.Constraints(custom=custom))(SAMPLES)


def test_boxes_without_width_leave_the_samples_where_they_are():
    class Still(TransportSet):
        domains: ClassVar = {"radius": AtLeast()}

        def attach(self, program, context):
            box = Box(program.samples, program.samples)
            return program.replace(transport=Transport(self.scaled_radius(context), 2, 2, box))

    found, wanted = (portfolio(each).solve(SAMPLES).value for each in (Still(radius=0.01), "empirical"))
    assert found.item() == pytest.approx(wanted.item(), abs=1e-7)


def test_an_empty_set_draws_no_warning_about_the_constraints():
    layer = portfolio(dr.LinearCRSO(0.1, sigma0=0.2 * SAMPLES.T.cov(), relative=True), on_failure="mask")
    with warnings.catch_warnings(action="error"):
        assert (layer.solve(3 * returns(8, 40, 4)).status == dr.Status.EMPTY_SET).all()


def test_a_robust_loss_needs_no_holdings_for_a_turnover_limit():
    limited, free = portfolio("linear", dr.Constraints(turnover=0.2)), portfolio("linear")
    assert limited.robust_loss([1.0, 0, 0, 0], SAMPLES) == free.robust_loss([1.0, 0, 0, 0], SAMPLES)


@pytest.mark.parametrize("name", FAMILIES)
def test_an_empty_batch_has_every_multiplier(name):
    layer = portfolio(name, dr.Constraints(gross=1.5, upper=0.9))
    none, one = (
        {key: each.shape[1:] for key, each in layer.solve(returns(count, 12, 4)).multipliers.items()}
        for count in (0, 1)
    )
    assert none == one


def test_a_batch_too_large_to_build_at_once_gives_the_same(monkeypatch):
    def outputs():
        samples = returns(5, 12, 4).requires_grad_()
        solution = layer.solve(samples)
        again = layer.solve(samples, warm_start=solution)
        assert (again.iterations < solution.iterations).all()
        return solution.decision, *torch.autograd.grad(solution.decision[:, 0].sum(), samples)

    layer = portfolio("linear", smoothing=0.01)
    whole = outputs()
    monkeypatch.setattr(memory, "BUILDING_BYTES", layer.memory_budget / 32)
    torch.testing.assert_close(outputs(), whole)
    with pytest.raises(dr.InfeasibleError, match="batch item 3"):
        layer(returns(5, 12, 4), upper=double([1, 1, 1, 0.1, 1])[:, None])


def test_too_large_an_input_is_refused_before_anything_is_built(monkeypatch):
    monkeypatch.setattr(dr.Estimator, "estimate", lambda *_: pytest.fail("began to build"))
    with pytest.raises(dr.TooLargeError, match="would fit"):
        dr.RobustPortfolio.default()(returns(20, 3000))


def test_running_out_of_memory_gives_one_message():
    class Greedy(dr.Wasserstein):
        def attach(self, program, context):
            return torch.empty(2**55)

    with pytest.raises(dr.TooLargeError, match="memory ran out"):
        portfolio(Greedy(0.01))(SAMPLES)
