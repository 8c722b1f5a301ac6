"""The wind experiment, and tracking a benchmark from the command."""

import numpy as np
import pandas as pd
import pytest
import torch
from drlayers._experiments.helpers.reserves import grid, rules
from helpers import normal, returns

import drlayers as dr


@pytest.mark.parametrize("experiment", ["tune", "backtest"])
def test_the_command_replicates_an_index(experiment, command):
    frame = pd.DataFrame(0.3 * returns(150, 3).numpy(), columns=["a", "b", "c"])
    frame.insert(1, "Index", frame @ [0.5, 0.2, 0.3])
    frame.loc[:4, "Index"] = np.nan
    frame.to_csv("returns.csv", index=False)
    options = "data=file data.path=returns.csv data.kind=returns data.window=24 loss.benchmark=Index tuner.steps=1"
    more = ["experiment.periods=4", "ambiguity.learn=[]"] if experiment == "backtest" else []
    result = command(f"experiment={experiment}", *options.split(), "constraints.upper=[0.6,0.6,0.6]", *more)
    if experiment == "tune":
        assert result["weights"] == pytest.approx({"a": 0.5, "b": 0.2, "c": 0.3}, abs=1e-5)
        assert abs(result["validation"]["tuned"]) < 1e-3 < result["validation"]["equal_weights"]
    else:
        assert result["strategies"]["gradient"]["weights"][-1] == pytest.approx([0.5, 0.2, 0.3, 0], abs=1e-4)
        assert result["strategies"]["equal"]["weights"][0] == [1 / 3] * 3 + [0]
    with pytest.raises(SystemExit, match="the file's columns are"):
        command(*options.split(), "loss.benchmark=Dow", folder="other")


def test_the_wind_layer_minimises_the_grid_s_own_cost():
    zones, errors = grid.Grid(0.2 + normal(6).abs() / 9, limited=True), 0.2 * normal(100, 6)
    solution = zones.build_layer(dr.Empirical(), smoothing=0.0).solve(errors)
    assert solution.value.item() == pytest.approx(zones.cost(solution.decision, errors).mean().item(), rel=1e-3)
    assert zones.shortfall(solution.decision, errors).topk(5).values.mean().item() == pytest.approx(0, abs=1e-3)
    assert zones.decide(zones.build_layer(dr.Empirical()), 50 * errors).equal(zones.capacities)


def test_the_wind_features_do_not_see_the_future():
    outputs = normal(60, 8).cumsum(0).numpy()
    changed = np.vstack([outputs[:50], 2 * outputs[50:]])
    (first, _), (second, _) = (grid.prepare(each, 40) for each in (outputs, changed))
    last = 50 - grid.LAGS  # the first hour whose output has changed
    assert first.features[: last + 1].equal(second.features[: last + 1])
    assert not first.errors[last].equal(second.errors[last])


def test_the_wind_experiment_runs(command, tmp_path):
    calm = torch.arange(680)[:, None].div(30).sin().exp()
    pd.DataFrame((0.03 * calm * normal(680, 6)).numpy()).to_csv("farms.csv", index=False)
    options = "path=farms.csv lengths=[week] steps=3 limited_steps=0 repeats=1 stride=40"
    summaries = command("experiment=wind", *(f"experiment.{each}" for each in options.split()))["summaries"]
    assert summaries["trial"]["Through the ball"]["cost"][0] < summaries["trial"]["Constant reserves"]["cost"][0]
    assert len(summaries["week"]) == 10
    assert (tmp_path / "out/wind.png").exists()


def test_the_online_radius_keeps_the_limit_that_a_short_history_breaks():
    zones, blank = grid.Grid(torch.ones(6).double(), limited=True), torch.zeros(400, 1).double()
    calm, windy = grid.Hours(blank, 0.6 * normal(400, 6)), grid.Hours(blank, normal(400, 6, seed=1))
    network = rules.Scales(1, calm.errors.std(0))
    torch.manual_seed(0)
    rule = rules.through_layer(zones, calm, network, 0, dr.Wasserstein(0.02, order=2, relative=True))
    fixed, online = rule(blank[:1]), rules.follow_online(zones, rule, windy, step=0.1)
    assert (zones.shortfall(fixed, windy.errors) > 0).double().mean() > 0.1
    assert 0.03 < (zones.shortfall(online, windy.errors) > 0).double().mean() <= 0.055
