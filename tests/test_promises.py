"""Calibration from the command: the main job's bounds, a backtest's cap, and the experiment on promises."""

import numpy as np
import pandas as pd
import pytest
import torch
from drlayers._experiments.helpers.market import Market
from drlayers._experiments.helpers.promising import bounds, caps
from helpers import normal

import drlayers as dr

RETURNS = 0.004 + 0.02 * (normal(500, 3) + normal(500, 1, seed=1))
FILE = "data=file", "data.path=returns.csv", "data.kind=returns", "data.window=12"


def save(returns=RETURNS):
    pd.DataFrame(returns.numpy(), columns=list("abc")).to_csv("returns.csv", index=False)


def test_the_main_job_bounds_a_file_s_test_quarter(command, capsys):
    save(torch.cat([RETURNS[:, :2], RETURNS[:, 2:].masked_fill(torch.arange(500)[:, None] < 400, torch.nan)], 1))
    options = *FILE, "experiment.hold=10", "tuner.steps=1", "tuner.starts=0", "experiment.confidence=0.8"
    found = command(*options)["bounds"]["ball"]
    layer, held = dr.RobustPortfolio(dr.Wasserstein(found["radius"], relative=True), dr.MeanCVaR(10, 0.2)), []
    for end in range(380, 500, 10):
        past, future = RETURNS[end - 12 : end + 10, : 2 + (end >= 412)].split(12)
        held.append(bool(layer.solve(past).value >= layer.nominal_loss(layer(past), future)))
    assert (found["windows"], found["held"]) == (12, pytest.approx(np.mean(held)))
    assert found["latest"] == pytest.approx(layer.solve(RETURNS[-12:]).value.item(), rel=1e-3)
    assert "Calibrated 80% bound" in capsys.readouterr().out
    assert "at least 99 windows" in command(*options, "experiment.confidence=0.99")["bounds"]["ball"]["refused"]
    assert command(*options, "experiment.confidence=null")["bounds"] == {}


@pytest.mark.parametrize("how", ["history", "online"])
def test_a_calibrated_backtest_keeps_the_cap_that_the_sample_average_breaks(how, command):
    save()
    own = f"calibrate={how} cap=0.01 cap_alpha=0.2 periods=240 hold=4 cost=0 step=0.1"
    options = "experiment=backtest", *FILE, "ambiguity=wasserstein", "ambiguity.radius=1e-4", "ambiguity.learn=[]"
    first, resumed = (command(*options, *(f"experiment.{each}" for each in own.split())) for _ in range(2))
    ratios = {name: each["figures"]["over_cap"] for name, each in first["strategies"].items()}
    assert ratios["calibrated"] < 1.25 < min(ratios["average"], ratios["gradient"])
    losses = -np.sort(first["strategies"]["calibrated"]["returns"])
    assert ratios["calibrated"] == pytest.approx(losses[:48].mean() / 0.01)
    assert resumed["strategies"] == first["strategies"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("experiment.calibrate=online", "needs a cap"),
        ("experiment.cap=0.01 experiment.calibrate=true", "experiment.calibrate must be"),
        ("experiment.cap=0.01 experiment.calibrate=online ambiguity=moment", "a set with a radius"),
        ("experiment.cap=0.01 loss.benchmark=a", "does not go with"),
        ("experiment.cap=0.01 experiment.calibrate=history experiment.periods=470", "on the 30 periods before"),
    ],
)
def test_a_backtest_s_cap_refuses_by_name(options, message, command):
    save()
    with pytest.raises(SystemExit, match=message):
        command("experiment=backtest", *FILE, *options.split())


def test_simple_rules_are_calibrated_as_the_ball_is():
    ball, cap = caps.list_rules(3, 0.2)["ball"], torch.tensor([0.01]).double()
    as_margin = caps.Rule(lambda past, cap, margin: ball.decide(past, cap, 0.01 * margin), 1.0)
    margin = caps.calibrate_margins(as_margin, bounds.Windows.cut(RETURNS, 12, 4), cap, 0.2, 0.9, seed=0)
    assert 0.01 * margin.item() == pytest.approx(
        dr.calibrate(ball.layer(0.01), RETURNS, window=12, hold=4).radius, 0.05
    )


def test_the_experiment_shows_its_effects(command, tmp_path):
    save()
    own = (
        "files=[{path:returns.csv,cap:0.01}] multiples=[1] window=12 hold=8 rhos=[0.97] histories=2 windows=19 fresh=30"
    )
    result = command("experiment=promises", "experiment.steps=2", *(f"experiment.{each}" for each in own.split()))
    ball, found = result["caps"]["pooled"]["ball"], result["bounds"]["0.97"]
    assert ball["uncalibrated"][0] > 1.4
    assert max(ball["offline"][0], ball["online"][0]) < 1.2
    assert found["linear_crso"]["over_ball"][0] < -0.2
    assert all(each["held"][0] > 0.75 for each in found.values())
    assert (tmp_path / "out/promises.png").exists()


def test_descent_lowers_a_loose_bound_to_its_quantile():
    rows = Market(0.9, assets=3).sample(2020, np.random.default_rng(0))
    layer = dr.RobustPortfolio(dr.LinearCRSO(0.3, 4.0, relative=True, learn=("radius", "gamma")), dr.MeanCVaR(10, 0.2))
    layer.smoothing, windows = 0.01, bounds.Windows.cut(rows, 20, 20)
    before = bounds.bound_by_value(layer, windows).describe()
    bounds.learn_tightest(layer, windows, 0.8, steps=15)
    after = bounds.bound_by_value(layer, windows).describe()
    assert after["bound"] < before["bound"]
    assert 0.7 < after["held"] < 0.9 < before["held"]
