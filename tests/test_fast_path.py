"""The usual path as one recording: it gives what the normal way does, and is never stale."""

import math

import pytest
import torch
from helpers import MENUS, SETS, double, normal, portfolio, returns

import drlayers as dr
from drlayers._backends.interior.native import cpp, replay
from drlayers._layers.solving import fast_path
from drlayers._safeguards.interior import DIFFERENTIATION

pytestmark = pytest.mark.skipif(not dr.native_kernels(), reason="the native solver is not built, or is off")

LIMITS = {"gross": 1.5, "upper": 0.6, "previous": [0.25] * 4, "cost": 0.001, "turnover": 0.5, "A_ub": [[1.0, 1, 0, 0]]}
LAYERS = {
    **{name: lambda name=name: portfolio(name) for name in SETS if name not in MENUS},
    "limits": lambda: portfolio("linear", dr.Constraints(**LIMITS, b_ub=[0.8], learn=[*LIMITS, "b_ub"])),
    "orders": lambda: dr.RobustDecision(
        dr.Wasserstein(0.01, 2, learn="radius"), dr.Newsvendor(1.0, 3.0, learn="holding"), dr.Constraints(lower=-1.0)
    ),
    "capacity": lambda: dr.RobustDecision(
        dr.Wasserstein(0.01, 2), dr.Newsvendor(1.0, 3.0), dr.Constraints(A_ub=[[1.0, 2, 1, 1]], b_ub=0.1, quadratic=0.1)
    ),
    "utility": lambda: dr.RobustPortfolio(
        dr.Wasserstein(0.01, 2, metric=[1.0, 2, 3, 4], learn="metric"), dr.PiecewiseUtility([1.0, 3], learn="slopes")
    ),
    "risk": lambda: portfolio(
        dr.LinearCRSO(0.02, 1.3, certain=0),
        dr.Constraints(quadratic=0.1, risk=[dr.RiskLimit(dr.PiecewiseUtility([1.0]), 0.1, 0.3, learn="bound")]),
        tolerance=1e-6,  # nearer 1e-8, a pinned column's rounding decides which iteration is the last
    ),
    "default": dr.RobustPortfolio.default,
}


def outputs(layer, samples, **arguments):
    inputs = samples.clone().requires_grad_(), normal(samples.shape[-2]).exp().requires_grad_()
    solution = layer.solve(*inputs, **arguments)
    gradients = torch.autograd.grad(
        solution.decision[..., 0].sum() + solution.value.nansum(), [*inputs, *layer.parameters()]
    )
    return solution.decision, solution.value, solution.status, solution.multipliers, gradients


def assert_as_the_normal_way(layer, samples, monkeypatch, **arguments):
    found = outputs(layer, samples, **arguments)
    with monkeypatch.context() as patch:
        patch.setattr(fast_path, "SMALL_SAMPLES", 0)
        torch.testing.assert_close(found, outputs(layer, samples, **arguments), atol=2e-5, rtol=1e-4, equal_nan=True)


@pytest.fixture
def solved_normally(monkeypatch):
    """The sizes of the batches that the fast path hands on."""
    sizes, solve = [], fast_path.solve_call

    def watched(model, call, *others):
        sizes.extend([len(call.samples)] * bool(call.whole))
        return solve(model, call, *others)

    monkeypatch.setattr(fast_path, "solve_call", watched)
    return sizes


@pytest.mark.parametrize("smoothing", [0.0, 0.01])
@pytest.mark.parametrize("name", LAYERS)
def test_a_call_is_two_tapes_and_agrees_with_the_normal_way(name, smoothing, monkeypatch):
    layer, samples, runs, run = LAYERS[name](), returns(3, 13, 4), [], cpp.Host.run
    layer.smoothing = smoothing
    with monkeypatch.context() as patch:
        patch.setattr(cpp.Host, "run", lambda *given: runs.append(1) or run(*given))
        outputs(layer, samples)
    assert len(runs) == 2
    assert_as_the_normal_way(layer, samples, monkeypatch)


def test_only_the_unusual_problems_of_a_batch_are_solved_again(monkeypatch, solved_normally):
    samples, upper = returns(4, 13, 4), double([[0.9] * 4, [0.1, 0.9, 0.9, 0.9], [0.1] * 4, [0.9] * 4])
    samples[3, :, 0] = 0.01  # Σ0 is singular. In the others, equal weights break a bound, and nothing meets them.
    layer = portfolio("linear", on_failure="mask")
    assert_as_the_normal_way(layer, samples, monkeypatch, upper=upper)
    assert solved_normally == [3]
    cold = layer.solve(samples, upper=upper)
    warm = layer.solve(samples, upper=upper, warm_start=cold)
    assert warm.iterations[0] < cold.iterations[0]
    torch.testing.assert_close(warm.decision, cold.decision, atol=1e-6, rtol=0)
    with pytest.raises(dr.InfeasibleError, match=r"batch item 2.*1 of 4 problems"):
        portfolio("linear")(samples, upper=upper)


def test_a_backward_pass_that_leaves_the_usual_path_solves_again(monkeypatch):
    monkeypatch.setitem(vars(DIFFERENTIATION), "residual", -1.0)  # as if every problem were near a tie
    replay._shelf.cache_clear()
    assert_as_the_normal_way(portfolio("wasserstein", smoothing=0.01), returns(2, 13, 4), monkeypatch)
    replay._shelf.cache_clear()


def test_a_changed_attribute_or_argument_takes_effect(monkeypatch):
    layer, samples, values = portfolio("wasserstein"), returns(13, 4), []
    for part, name, value in (
        (layer.ambiguity, "order", 1),
        (layer.ambiguity, "order", 2),
        (layer.ambiguity, "norm", math.inf),
        (layer.ambiguity, "relative", True),
        (layer.loss, "alpha", 0.6),
        (layer.constraints, "upper", 0.3),
        (layer, "smoothing", 0.1),
        (layer.loss, "_mix", lambda given: (given["c"], given["c"])),
    ):
        setattr(part, name, value)
        assert_as_the_normal_way(layer, samples, monkeypatch)
        values.append(round(layer.solve(samples).value.item(), 6))
    layer.ambiguity.radius.data.mul_(2)
    assert len({*values, round(layer.solve(samples).value.item(), 6)}) == len(values) + 1


@pytest.mark.parametrize("native", [True, False])
def test_every_call_warns_once(native):
    layer = portfolio("wasserstein", dr.Constraints(previous=0.25), native=native)
    for _ in range(2):
        with pytest.warns(UserWarning, match="previous has no effect") as said:
            layer(returns())
        assert len(said) == 1


def test_a_schedule_of_smoothing_shares_one_recording(monkeypatch):
    layer = portfolio(dr.Moment(1.3), smoothing=0.5)
    outputs(layer, returns())
    recordings, layer.smoothing = replay._shelf.cache_info().misses, 0.01
    outputs(layer, returns())
    assert replay._shelf.cache_info().misses == recordings
    assert_as_the_normal_way(layer, returns(), monkeypatch)
