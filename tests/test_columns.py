"""Certain coordinates, and benchmarks."""

import math

import cvxpy as cp
import pandas as pd
import pytest
import torch
from helpers import compare_with_differences, double, normal, portfolio, probed, returns

import drlayers as dr

WITH_CERTAIN = {
    "ball": lambda **more: dr.Wasserstein(0.02, **more),
    "ball of order 2": lambda **more: dr.Wasserstein(0.02, 2, math.inf, **more),
    "ball with a support": lambda **more: dr.Wasserstein(0.02, support=(-0.5, 0.5), **more),
    "linear": lambda **more: dr.LinearCRSO(0.02, 1.2, **more),
    "linear l1": lambda **more: dr.LinearCRSO(0.02, 1.2, 2, 1, **more),
    "rank": lambda **more: dr.RankCRSO(0.02, 0.2, **more),
    "footrule": lambda **more: dr.RankCRSO(0.02, 0.1, 1, 1, 1, 1, support=(-0.5, 0.5), **more),
}
SAMPLES = returns(9, 3)


@pytest.mark.parametrize("name", WITH_CERTAIN)
def test_cash_has_no_risk(name):
    frame = pd.DataFrame(SAMPLES.numpy(), columns=["a", "b", "c"]).assign(cash=0.001)
    layer = portfolio(WITH_CERTAIN[name](certain="cash"))
    assert layer.robust_loss([0, 0, 0, 1], frame).item() == pytest.approx(-4 * 0.001, abs=1e-7)
    assert layer.solve(frame).value <= -4 * 0.001 + 1e-7


@pytest.mark.parametrize("name", WITH_CERTAIN)
def test_a_certain_column_stays_and_the_worst_case_attains_the_value(name):
    layer = portfolio(WITH_CERTAIN[name](certain=[0, -1]))
    value, worst = layer.solve(SAMPLES).value, layer.worst_case(SAMPLES)
    assert worst.atoms[:, [0, 2]].equal(SAMPLES[worst.origins][:, [0, 2]])
    torch.testing.assert_close(worst.value, value, atol=1e-6, rtol=0)
    assert portfolio("empirical").solve(SAMPLES).value < value < layer.solve(SAMPLES, certain=None).value - 1e-3
    other = portfolio(WITH_CERTAIN[name](), backend="cvxpylayers").solve(SAMPLES, certain=[[True, False, True]] * 2)
    torch.testing.assert_close(other.value, value.expand(2), atol=1e-6, rtol=0)


def test_certain_labels_under_a_moment_bound_against_the_primal():
    centred, weights = (SAMPLES - SAMPLES.mean(0)).numpy(), double([0.5, 0.3, 0.2])
    moves = cp.Variable((9, 2))
    moved = centred + cp.hstack([moves, 0 * moves[:, :1]])
    rules = [
        cp.mean(cp.norm(moves, axis=1)) <= 0.05,
        cp.bmat([[1.1 * centred.T @ centred, moved.T], [moved, torch.eye(9).numpy()]]) >> 0,
    ]
    wanted = (
        cp.Problem(cp.Maximize(-cp.mean(moved @ weights.numpy())), rules).solve(cp.CLARABEL) - SAMPLES.mean(0) @ weights
    )
    found = dr.RobustDecision(dr.LinearCRSO(0.05, 1.1, certain=2), dr.MeanCVaR(c=0)).robust_loss(weights, SAMPLES)
    assert found.item() == pytest.approx(wanted.item(), abs=1e-7)


@pytest.mark.parametrize("name", ["ball", "linear", "rank"])
def test_gradients_with_certain_columns_and_a_benchmark(name, backend):
    ambiguity = WITH_CERTAIN[name](certain=0, relative=True, metric=[1.0, 2, 1, 1])
    layer = dr.RobustPortfolio(ambiguity, dr.CVaR(0.3, benchmark=3), None, backend, 0.01, estimator=dr.Estimator())
    compare_with_differences(probed(layer), {"samples": returns(12, 4), "radius": 0.2, "metric": [1.0, 2, 1, 1]})


@pytest.mark.parametrize("weight", [1e-7, 1e-9, 1e-11])
def test_a_rare_sample_far_out_in_a_certain_column(weight):
    """The other column has no variance, so nothing can move, and only the rare sample's shortage is left to pay."""
    demand, weights = double([[2e5, 0.004], [1.8e5, 0.004]]), double([weight, 1 - weight])
    layer = dr.RobustDecision(dr.LinearCRSO(100, 1.002, certain=0), dr.Newsvendor([3.0, 0.3], [0.1, 3.0]))
    assert layer.solve(demand, weights).value.item() == pytest.approx(weight * 0.1 * 2e4, abs=1e-5)


def test_a_relative_radius_ignores_the_certain_columns():
    layer = dr.RobustDecision(dr.Wasserstein(0.1, relative=True, certain=2), dr.CVaR(0.3))
    wanted = dr.RobustDecision(dr.Wasserstein(0.1, relative=True), dr.CVaR(0.3)).robust_loss([0.5, 0.5], SAMPLES[:, :2])
    torch.testing.assert_close(
        layer.robust_loss([0.5, 0.5, 0], SAMPLES * double([1, 1, 30])), wanted, atol=1e-6, rtol=0
    )


def test_the_estimator_leaves_a_certain_column_alone():
    layer, samples = dr.RobustPortfolio.default(), torch.cat([returns(30, 3), 0.001 + 1e-4 * normal(30, 1)], 1)
    layer.estimator.sample_decay = 1e-12
    found = layer.robust_loss([0, 0, 0, 1], samples, certain=3)
    torch.testing.assert_close(found, layer.nominal_loss([0, 0, 0, 1], samples), atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", ["default", "linear", "moment", "rank", "wasserstein", "empirical"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_index_that_can_be_replicated_is(name, dtype):
    mix, assets = double([0.5, 0.0, 0.3, 0.2]), returns(60, 4)
    frame = pd.DataFrame(assets.to(dtype).numpy(), columns=list("abcd")).assign(index=(assets @ mix).to(dtype).numpy())
    layer = dr.RobustPortfolio.default(benchmark="index") if name == "default" else portfolio(name)
    radius = {"radius": 0.002} if name in ("rank", "wasserstein") else {}  # these let the index drift from its parts
    weights = layer(frame, benchmark="index", **radius).detach().double()
    torch.testing.assert_close(weights[:4], mix, atol=1e-5, rtol=0)
    assert weights[4] == 0
    assert layer.nominal_loss(weights, frame, benchmark="index").abs() < 1e-5


def test_a_benchmark_is_its_column_held_at_minus_one(backend):
    samples, held = returns(12, 4), dr.Constraints(lower=[0.1, 0.1, 0.1, -1], upper=[1, 1, 1, -1], budget=0)
    found = portfolio("linear", dr.Constraints(lower=0.1), backend=backend).solve(samples, benchmark=-1)
    wanted = portfolio("linear", held).solve(samples)
    torch.testing.assert_close(
        (found.value, found.decision[:3]), (wanted.value, wanted.decision[:3]), atol=1e-5, rtol=0
    )


def test_a_limit_on_the_shortfall_from_a_benchmark():
    samples, shortfall = returns(30, 4), dr.CVaR(0.2, benchmark=0)
    tracker = dr.RobustPortfolio(dr.Wasserstein(0.002), shortfall)
    bound = tracker.solve(samples).value + 1e-4
    weights = portfolio(dr.Wasserstein(0.002))(samples, risk=dr.RiskLimit(shortfall, bound))
    assert weights[0] == 0
    torch.testing.assert_close(tracker.robust_loss(weights, samples), bound, atol=1e-7, rtol=0)


def test_transforms_and_tuning_take_columns():
    layer = dr.RobustPortfolio(
        dr.Wasserstein(0.01, certain=[1], learn="radius"), dr.CVaR(0.3, benchmark=0), smoothing=0.01
    )
    samples = returns(2, 12, 4)
    torch.testing.assert_close(torch.func.vmap(layer)(samples), layer(samples))
    if torch.__version__ >= "2.13":
        torch.testing.assert_close(torch.compile(layer, fullgraph=True, backend="aot_eager")(samples), layer(samples))
    same = torch.cat([samples[0, :, :1], samples[0]], 1)
    assert (
        abs(dr.Tuner().validation_loss(layer, same, radius=1e-4))
        < 2e-3
        < dr.Tuner().validation_loss(layer, same, benchmark=None)
    )


@pytest.mark.parametrize(
    ("samples", "arguments", "message"),
    [
        (SAMPLES, {"certain": "cash"}, "names 'cash', but the samples have 3 columns, with no labels"),
        (SAMPLES, {"certain": [3]}, "names 3"),
        (SAMPLES, {"certain": [0.5]}, "names 0.5"),
        (SAMPLES, {"certain": [True, False]}, "size 2 where 3"),
        (pd.DataFrame(SAMPLES.numpy(), columns=[2, 1, 0]), {"certain": 0}, "could mean column 0 or 2"),
        (SAMPLES, {"benchmark": [0, 1]}, "must name one column"),
        (SAMPLES * double([math.nan, 1, 1]), {"benchmark": 0, "upper": [0, 1, 1]}, "returns must be finite"),
        (SAMPLES, {"certain": 0, "metric": torch.ones(3, 3).tril()}, "metric must be diagonal"),
        (SAMPLES, {"certain": 0, "gamma": 1.0}, "gamma must be at least"),
    ],
)
def test_mistakes_are_named(samples, arguments, message):
    with pytest.raises(dr.InputError, match=message):
        portfolio("linear")(samples, **arguments)
