"""What users stored with a release must open in every later version. Never regenerate these fixtures."""

import json
import math
import pickle
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch
from drlayers._experiments.helpers.reports import files
from helpers import double

import drlayers as dr

FIXTURES = Path(__file__).with_name("fixtures")
SECOND, THIRD = FIXTURES / "c01fb55", FIXTURES / "f69f601"  # releases


def stored_layers():
    linear = dr.LinearCRSO(1.0, center=[0.0] * 3, sigma0=torch.eye(3), learn=("radius", "center", "sigma0"))
    layers = {
        "linear": dr.RobustPortfolio(linear, dr.MeanCVaR(learn=("c", "alpha")), dr.Constraints(upper=1.0)),
        "rank": dr.RobustPortfolio(dr.RankCRSO(1.0, 0.5, support=(-9, 9), learn=("rank_radius",)), dr.CVaR()),
        "moment": dr.RobustPortfolio(dr.Moment(9.0, learn=("gamma",)), dr.PiecewiseUtility([1.0, 1.0])),
    }
    return torch.nn.ModuleDict(layers)


def test_a_state_dict():
    layers, expected = stored_layers(), json.loads((FIXTURES / "state_dict.json").read_text())
    layers.load_state_dict(torch.load(FIXTURES / "state_dict.pt"))
    for path, value in expected["arguments"].items():
        owner, _, name = path.rpartition(".")
        torch.testing.assert_close(getattr(layers.get_submodule(owner), name), double(value))
    for name, value in expected["values"].items():
        assert layers[name].solve(expected["returns"]).value.item() == pytest.approx(value, abs=1e-6)


def test_pickled_layers():
    layers, expected = (
        pickle.loads((FIXTURES / "layers.pkl").read_bytes()),
        json.loads((FIXTURES / "state_dict.json").read_text()),
    )
    for name, value in json.loads((FIXTURES / "layers.json").read_text()).items():
        solution = layers[name].solve(expected["returns"])
        assert solution.value.item() == pytest.approx(value, abs=1e-6)
        if learned := list(layers[name].parameters()):
            assert any(gradient.any() for gradient in torch.autograd.grad(solution.value, learned))
    layers["linear"].load_state_dict(stored_layers()["linear"].state_dict())
    assert layers["linear"].ambiguity.radius.item() == pytest.approx(1)


def second_layers():
    metric = dr.LinearCRSO(1.0, sigma0=torch.eye(3), metric=[1.0] * 3, learn=("radius", "sigma0", "metric"))
    ranks = dr.RankCRSO(1.0, 0.5, support=(-9, 9), learn=("rank_radius",))
    layers = {
        "recommended": dr.RobustPortfolio.default(dr.Constraints(upper=1.0)),
        "made_relative": dr.RobustPortfolio(dr.Wasserstein(1.0, learn=("radius",)), dr.MeanCVaR()),
        "metric": dr.RobustPortfolio(metric, dr.CVaR()),
        "support": dr.RobustDecision(ranks, dr.Newsvendor(2, 2, learn=("backorder",))),
    }
    return torch.nn.ModuleDict(layers)


@pytest.mark.parametrize("stored", ["state_dict.pt", "layers.pkl"])
def test_the_second_release_s_layers(stored):
    layers, expected = second_layers(), json.loads((SECOND / "layers.json").read_text())
    if stored == "layers.pkl":
        layers = pickle.loads((SECOND / stored).read_bytes())["layers"]
    else:
        layers.load_state_dict(torch.load(SECOND / stored))
    for name, layer in layers.items():
        arguments = {key: value for part in layer.components() for key, value in part.arguments().items()}
        for key, value in expected["arguments"][name].items():
            torch.testing.assert_close(arguments[key].double(), double(value))
        assert layer.solve(expected["returns"]).value.item() == pytest.approx(expected["values"][name], abs=1e-6)


def third_layers():
    limits = [
        dr.RiskLimit(dr.CVaR(0.9, learn=("alpha",)), 9.0, learn=("bound",)),
        dr.RiskLimit(dr.PiecewiseUtility([1.0, 1.0]), 9.0, alpha=0.9),
    ]
    limited = dr.Constraints(risk=limits, quadratic=1.0, learn=("quadratic",))
    target = dr.Constraints(risk=dr.RiskLimit(dr.MeanCVaR(), 9.0))
    layers = {
        "limited": dr.RobustPortfolio(dr.Wasserstein(1.0, learn=("radius",)), dr.MeanCVaR(), limited),
        "tracking": dr.RobustPortfolio.default(benchmark=-1),
        "certain": dr.RobustPortfolio(dr.LinearCRSO(1.0, 2.0, certain=0, learn=("radius", "gamma")), dr.CVaR(), target),
        "ranks": dr.RobustPortfolio(dr.RankCRSO(1.0, 0.5, certain=[1], learn=("rank_radius",)), dr.CVaR()),
        "terms": dr.RobustDecision(dr.Wasserstein(1.0, order=2), dr.Newsvendor(2.0, [1.0] * 3, learn=("backorder",))),
    }
    return torch.nn.ModuleDict(layers)


@pytest.mark.parametrize("stored", ["state_dict.pt", "layers.pkl"])
def test_the_third_release_s_layers(stored):
    layers, expected = third_layers(), json.loads((THIRD / "layers.json").read_text())
    if stored == "layers.pkl":
        layers = pickle.loads((THIRD / stored).read_bytes())
    else:
        layers.load_state_dict(torch.load(THIRD / stored))
    for name, layer in layers.items():
        for part, arguments in zip(layer.components(), expected["arguments"][name], strict=True):
            torch.testing.assert_close(part.arguments(), {key: double(value) for key, value in arguments.items()})
        assert layer.solve(expected["returns"]).value.item() == pytest.approx(expected["values"][name], abs=1e-6)


@pytest.mark.filterwarnings("ignore:warm_start has no effect")  # the first release had none
@pytest.mark.parametrize("release", [FIXTURES, SECOND, THIRD], ids=["first", "second", "third"])
def test_pickled_solutions_open_and_start_a_solve(release):
    sets = {"linear": dr.LinearCRSO(0.02, 1.3), "ball": dr.Wasserstein(0.01), "ranks": dr.RankCRSO(0.02, 0.3)}
    layers = {name: dr.RobustPortfolio(each, dr.MeanCVaR()) for name, each in sets.items()}
    layers = pickle.loads((THIRD / "layers.pkl").read_bytes()) if release == THIRD else layers
    returns = json.loads((THIRD / "layers.json").read_text())["returns"]
    for name, stored in pickle.loads((release / "solutions.pkl").read_bytes()).items():
        again = layers[name].solve(returns, warm_start=stored)
        assert stored.converged
        assert stored.multipliers.keys() <= again.multipliers.keys()
        assert again.value.item() == pytest.approx(stored.value.item(), abs=1e-6)
        assert stored.to_pandas().to_numpy() == pytest.approx(again.decision.tolist(), abs=1e-4)


@pytest.mark.parametrize("name", ["limited", "certain", "ranks", "terms"])
def test_a_saved_solution_names_none_of_the_solver_and_still_saves_iterations(name):
    layer = pickle.loads((THIRD / "layers.pkl").read_bytes())[name].requires_grad_(False)
    cold = layer.solve(returns := json.loads((THIRD / "layers.json").read_text())["returns"])
    saved = pickle.dumps(cold)
    assert b"_backends" not in saved
    warm = layer.solve(returns, warm_start=pickle.loads(saved))
    assert warm.iterations == layer.solve(returns, warm_start=cold).iterations < cold.iterations


def test_a_pickled_tuner_and_its_history():
    stored = pickle.loads((SECOND / "layers.pkl").read_bytes())
    assert stored["tuner"] == dr.Tuner(window=30, hold=10, steps=2)
    assert all(len(values) == len(stored["history"]) for values in stored["history"].parameters.values())
    assert "summary" in repr(stored["history"])


@pytest.mark.parametrize("release", [FIXTURES, SECOND, THIRD], ids=["first", "second", "third"])
def test_a_result(release, command, tmp_path):
    stored = json.loads((release / "result.json").read_text())
    fixed = [f"ambiguity.{name}={value!r}" for name, value in stored["parameters"].items()]
    data = [f"data.{name}={stored['config']['data'][name]}" for name in ("assets", "samples", "rho")]
    again = command(*data, *fixed, "ambiguity.learn=[]", "tuner.folds=2")
    assert again.keys() >= stored.keys() - {"regret", "solves"}  # a run that learns nothing has neither
    assert again["weights"] == pytest.approx(stored["weights"], abs=1e-4)
    for key in ("nominal_loss", "worst_case_loss", "mean_return"):
        assert again[key] == pytest.approx(stored[key], abs=1e-4)
    shutil.copy(release / "result.json", tmp_path / "out")
    command("experiment=gather", "experiment.sweep=out", folder="table")
    table = pd.read_csv(tmp_path / "table/sweep.csv")
    assert [table["radius"][0], table["objective"][0]] == pytest.approx(
        [stored["parameters"]["radius"], stored["objective"]]
    )


@pytest.mark.parametrize(("release", "iterations"), [(FIXTURES, 26), (THIRD, 20)], ids=["first", "third"])
def test_saved_stress_progress(release, iterations, command, tmp_path, monkeypatch):
    (tmp_path / "out").mkdir()
    shutil.copy(release / "stress_progress.json", tmp_path / "out/progress.json")
    monkeypatch.setattr("drlayers._experiments.stress.check", lambda *_: pytest.fail("solved a finished part again"))
    totals = command("experiment=stress", "experiment.problems=30", "experiment.compared=2")["sets"]["All"]
    assert (totals["problems"], totals["compared"], totals["most iterations"]) == (30, 2, iterations)


def test_saved_progress(command, tmp_path, monkeypatch):
    (tmp_path / "out").mkdir()
    (saved,) = files.read_json(shutil.copy(FIXTURES / "progress.json", tmp_path / "out/progress.json"))[
        "units"
    ].values()
    monkeypatch.setattr("drlayers._experiments.paper._part", lambda *_: pytest.fail("solved a finished part again"))
    result = command(
        "experiment=paper", "experiment.rhos=[0.5]", "experiment.repetitions=2", "experiment.methods=[empirical]"
    )
    assert result["methods"]["empirical"]["regret"] == [saved["regret"]]


SMALL = "data.assets=3 data.samples=12"
RESUMED = {
    "backtest": f"{SMALL} tuner.folds=2 tuner.steps=1 experiment.periods=4 experiment.hold=2",
    "harm": "experiment.repetitions=2 experiment.pooled=2",
    "histories": "experiment.files=[{path:returns.csv,window:12,hold:4}]",
    "paper": f"{SMALL} experiment.rhos=[0.5] experiment.repetitions=2",
}


@pytest.mark.parametrize("name", RESUMED)
@pytest.mark.parametrize("release", [SECOND, THIRD], ids=["second", "third"])
def test_each_experiment_s_progress(name, release, command, tmp_path, monkeypatch):
    (tmp_path / "out").mkdir()
    shutil.copy(SECOND / "returns.csv", tmp_path)
    shutil.copy(release / f"{name}_progress.json", tmp_path / "out/progress.json")
    monkeypatch.setattr(dr.RobustDecision, "solve", lambda *_, **__: pytest.fail("solved a finished part again"))
    assert math.isfinite(command(f"experiment={name}", *RESUMED[name].split())["objective"])


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "result.json").write_text('{"format": 99}')
    with pytest.raises(ValueError, match="newer drlayers"):
        files.read_json(tmp_path / "result.json")
