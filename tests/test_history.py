"""Learning across a history."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from drlayers._experiments.forecast import Forecaster
from drlayers._experiments.helpers.baselines import build_minimum_variance, estimate_ledoit_wolf
from drlayers._experiments.helpers.market import Market
from helpers import double, mean_cvar, normal, portfolio, returns

import drlayers as dr

SIZES = {"window": 30, "hold": 10}
# One asset is far calmer than the rest, so a radius that pushes towards equal weights is too large.
HISTORY = 0.01 * normal(330, 4) * double([0.3, 2, 3, 4])


def ball(radius=0.05, *constraints, **options):
    return portfolio(dr.Wasserstein(radius, learn=("radius",)), *constraints, **options)


def test_it_learns_what_the_history_shows():
    layer = ball()
    before = layer(HISTORY[-30:])
    history = dr.tune(layer, HISTORY, **SIZES)
    assert layer(HISTORY[-30:])[0] > before[0] + 0.3
    assert history.losses[history.best] < 0.6 * history.losses[0]
    assert layer.ambiguity.radius == history.parameters["radius"][history.best]
    assert (history.split, layer.smoothing, layer.on_failure) == ("history", 0.0, "raise")
    assert history.summary == "Learned across 30 windows."
    assert not layer.ambiguity.relative


def test_the_loss_is_the_realised_one_with_its_costs():
    layer = ball(0.01, dr.Constraints(cost=0.01))
    history = dr.tune(layer, HISTORY[90:155], **SIZES, steps=0, validation="empirical", smoothing=0)
    with torch.no_grad():
        weights = [layer(HISTORY[95:125], cost=None)]
        for end in (135, 145):
            weights.append(layer(HISTORY[end - 30 : end], previous=weights[-1]))
    losses = -(torch.stack(weights).repeat_interleave(10, 0) * HISTORY[125:155]).sum(1)
    costs = 0.01 * torch.stack(weights).diff(dim=0).abs().sum(1).mean()
    assert history.losses.item() == pytest.approx(
        mean_cvar(losses.numpy(), np.full(30, 1 / 30)).item() + costs.item(), abs=1e-6
    )
    learning = dr.tune(layer, HISTORY[:155], **SIZES, steps=3, caution=0)
    assert learning.losses[learning.best] < learning.losses[0]


def test_little_evidence_moves_nothing():
    layer = dr.RobustPortfolio.default()
    history = dr.tune(layer, returns(45, 4), **SIZES)
    assert not any(parameter.any() for parameter in layer.parameters())
    assert "too little to learn from" in history.summary
    dr.tune(layer, returns(20, 4), folds=2, steps=2)
    assert max(parameter.abs() for parameter in layer.parameters()) < 1e-6
    cautious = ball()
    dr.tune(cautious, HISTORY, **SIZES, caution=100)
    assert cautious.ambiguity.raw_radius == 0
    alone = dr.tune(ball(), returns(30, 4))
    assert "nothing did clearly better than the middle" in alone.summary


def test_assets_enter_and_leave_under_their_labels():
    frame = pd.DataFrame(HISTORY.numpy().copy(), pd.date_range("2000-01-01", periods=330), list("ABCD"))
    frame.iloc[:100, 1] = frame.iloc[205:, 3] = math.nan
    layer = dr.RobustPortfolio.default(dr.Constraints(upper=pd.Series([0.6, 0.7, 0.8, 0.9], list("DCBA"))))
    history = dr.tune(layer, frame, **SIZES, steps=1, caution=0)
    assert history.losses.isfinite().all()
    assert all(values[-1] != values[0] for values in history.parameters.values())
    with pytest.raises(dr.InputError, match="dates must rise"):
        dr.tune(layer, frame[::-1], **SIZES)


def test_a_metric_and_a_module_of_one_s_own_are_learned():
    class Scaled(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.scales = torch.nn.Parameter(torch.tensor([3.0, 1.0, 1.0, 1.0]))

        def forward(self, samples, weights):
            return samples * self.scales

    weighted, scaled = (
        portfolio(dr.Wasserstein(0.05, metric=[1.0] * 4, learn=("metric",))),
        portfolio("empirical", estimator=Scaled()),
    )
    for layer in (weighted, scaled):
        dr.tune(layer, HISTORY.float(), **SIZES, steps=3)
    assert weighted.ambiguity.metric.argmax() == 0
    assert not weighted.ambiguity.relative
    assert scaled.estimator.scales[0] < 3


def test_a_grid_and_a_time_budget():
    layer = ball()
    history = dr.tune(layer, HISTORY, **SIZES, method="grid", grid={"radius": [3.0, 0.01, 0.5]})
    assert (history.best, history.solves, layer.ambiguity.radius.item()) == (1, 120, pytest.approx(0.01))
    hurried = dr.tune(ball(), HISTORY, **SIZES, seconds=1e-6)
    assert (len(hurried), hurried.solves) == (1, 7)
    assert "time budget" in hurried.summary


@pytest.mark.parametrize("method", ["gradient", "grid"])
def test_a_setting_that_fails_in_a_crisis_is_not_taken(method):
    history = 0.02 * normal(300, 4) * double([0.5, 1, 1.5, 2])
    ambiguity = dr.LinearCRSO(0.02, sigma0=1.5 * torch.cov(history.T), learn=("radius",))
    history[150:200] *= 3
    with pytest.warns(UserWarning, match="solves failed while tuning"):
        found = dr.tune(layer := portfolio(ambiguity), history, window=40, hold=10, method=method)
    assert found.failures > 0
    assert found.losses[0] == math.inf
    assert layer.solve(history[:-10].unfold(0, 40, 10).mT).converged.all()


def test_a_delisting_is_no_failure_under_a_turnover_limit():
    history = HISTORY.clone()
    history[150:, 0] = math.nan  # the calm asset, which a small ball holds most of
    found = dr.tune(ball(0.001, dr.Constraints(turnover=0.05)), history, **SIZES, steps=3)
    assert found.failures == 0
    assert found.losses.isfinite().all()


def test_a_radius_keeps_its_units():
    layer = ball(0.01)
    before = layer.solve(HISTORY[-30:]).value.item()
    dr.tune(layer, HISTORY, **SIZES, method="grid", grid={"radius": [0.01]})
    assert layer.solve(HISTORY[-30:]).value.item() == pytest.approx(before)
    assert layer.solve(HISTORY[-30:], radius=0.01).value.item() == pytest.approx(before)


@pytest.mark.parametrize("start", [(0.01, 1.2), (1e-6, 500.0), (50.0, 1.01)])
def test_the_descent_finds_the_valley_between_the_plateaus(start):
    market, random = Market(0.97), np.random.default_rng(0)
    layer = dr.RobustPortfolio(dr.LinearCRSO(*start, learn=("radius", "gamma")), dr.MeanCVaR())
    history = dr.tune(layer, market.sample(40 + 36 * 600, random), window=40, hold=600)
    weights = layer(market.sample(40 * 40, random).view(40, 40, 10)).detach().numpy()
    # At their best, the ball alone leaves 0.036 and the bound alone 0.021.
    assert market.true_loss(weights, 10, 0.2).mean() - market.least_loss(10, 0.2) < 0.015
    assert history.solves <= 11 * 36
    assert history.paths[0]["radius"][-1] == layer.ambiguity.radius


def test_mistakes():
    for options, message in (
        ({"window": 400}, "at least 450 rows"),
        ({"hold": 5}, "need window="),
        ({"window": 30, "method": "grid", "grid": {"radious": [0.1]}}, "radious"),
        ({"window": 30, "radius": 0.1}, "neither batched nor passed"),
        ({"window": 30, "upper": 0.1}, "infeasible"),
    ):
        with pytest.raises(dr.InputError, match=message):
            dr.tune(layer := ball(), HISTORY, **options)
        assert (layer.ambiguity.relative, layer.ambiguity.radius.item()) == (False, pytest.approx(0.05))


def test_the_baseline_is_ledoit_and_wolf_s_minimum_variance():
    covariance = pytest.importorskip("sklearn.covariance")
    samples = returns(15, 4)
    wanted = torch.tensor(covariance.ledoit_wolf(samples.numpy())[0])
    torch.testing.assert_close(estimate_ledoit_wolf(samples), wanted)
    weights = torch.linalg.solve(wanted, torch.ones(4).double())
    torch.testing.assert_close(build_minimum_variance()(samples), weights / weights.sum(), atol=1e-6, rtol=0)


def saved(values, path):
    pd.DataFrame(np.asarray(values), pd.date_range("2000-01-07", periods=len(values), freq="7D")).add_prefix(
        "S"
    ).to_csv(path)
    return path


def test_the_main_job_learns_across_a_long_file_unless_it_learns_nothing(command, capsys):
    arguments = "data=file", f"data.path={saved(HISTORY[:160], 'long.csv')}", "data.window=30", "experiment.hold=10"
    result = command(*arguments, "tuner.steps=1", progress=True)
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("Minimum variance", "tuning did not see"))
    assert (result["history"]["split"], result["relative_radius"]) == ("history", True)
    weights = torch.cat(
        [build_minimum_variance()(HISTORY[end - 30 : end]).expand(10, 4) for end in range(120, 160, 10)]
    )
    realised = mean_cvar(-(weights * HISTORY[120:160]).sum(1).numpy(), np.full(40, 1 / 40), 10, 0.2)
    assert result["validation"]["minimum_variance"] == pytest.approx(realised, rel=0.05)  # the job lets weights drift
    fixed = command(*arguments, "ambiguity.learn=[]", folder="fixed")
    plain = dr.RobustPortfolio(dr.LinearCRSO(0.01, 1.2), dr.MeanCVaR())(HISTORY[130:160])
    assert list(fixed["weights"].values()) == pytest.approx(plain.tolist(), abs=1e-6)


def test_the_histories_experiment_never_learns_from_its_test_half(command):
    Path("other").mkdir()  # two files of one name and size must not share their saved results
    paths = saved(HISTORY[:120], "a.csv"), saved(torch.cat([HISTORY[:60], -HISTORY[60:120]]), "other/a.csv")
    given = ",".join(f"{{path:{path},window:12,hold:8}}" for path in paths)
    result = command("experiment=histories", f"experiment.files=[{given}]")
    first, second = result["histories"]
    assert first["gradient"]["free"] != second["gradient"]["free"]
    assert first["gradient"]["parameters"] == second["gradient"]["parameters"]
    assert 0 <= first["grid"]["solves"] - first["gradient"]["solves"] < 6  # by less than one setting's windows
    assert result["ratios"]["free"]["equal"][-1]["interval"][0] > 1
    assert sum(first["average"]["paid"]) < sum(first["average"]["free"])


def test_the_forecast_experiment(command):
    factors = 0.02 * normal(310, 2)
    stocks = 0.01 * normal(310, 3, seed=1) + factors.roll(1, 0) @ double([[1, -1, 0], [0, 1, -1]])
    paths = f"experiment.stocks={saved(stocks, 'stocks.csv')}", f"experiment.factors={saved(factors, 'factors.csv')}"
    figures = command("experiment=forecast", *paths, "experiment.epochs=1", "experiment.rates=[0.01]")["figures"]
    for name in ("End to end, robust", "Variance: end to end, robust"):
        assert figures[name]["Less equal weights'"][0] > 0  # last week's factors tell this week's returns


def test_the_forecaster_starts_at_the_same_least_squares_fit_every_time():
    factors, stocks = normal(200, 8), normal(200, 5, seed=1)
    factors = torch.cat([factors, factors[:, :1]], 1)  # a repeated factor leaves many fits
    first, *others = (Forecaster(factors, stocks, robust=False).fit for _ in range(50))
    assert all(torch.equal(first, other) for other in others)
    np.testing.assert_allclose(first, np.linalg.pinv(factors.numpy()) @ stocks.numpy(), atol=1e-12)


def test_the_restaurant_experiment(command):
    days = pd.date_range("2020-01-01", periods=100)
    demand = np.random.default_rng(0).poisson(np.where(days.day_of_week > 4, 40, 10))
    pd.DataFrame({"weekday": days.day_name(), "wind": normal(100).numpy(), "steak": demand}, days).to_csv("days.csv")
    options = "experiment.path=days.csv", "experiment.products=1", "experiment.steps=10", "experiment.kernels=2"
    result = command("experiment=restaurant", *options)
    costs, alone = result["costs"], result["learned"]["Kernel, learned robustly"]["alone"]
    assert alone[0] != alone[1]
    assert costs["Kernel, learned robustly"][0] <= np.mean(alone) + 1e-9  # the cost is convex in the order
    assert costs["Kernel, learned robustly"][0] < min(costs["Kernel, untrained"][0], 0.5 * costs["Sample average"][0])
