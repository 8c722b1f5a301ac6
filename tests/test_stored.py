"""What users stored with format 1 must open in every later version. Never regenerate these fixtures."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from helpers import double

import drlayers as dr
from drlayers._reports import files

FIXTURES = Path(__file__).with_name("fixtures")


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


def test_a_result(command, tmp_path):
    result = files.read_json(FIXTURES / "result.json")
    assert sum(result["weights"].values()) == pytest.approx(1)
    assert (list(result["parameters"]), result["backend"]) == (["radius", "gamma"], "torch")
    assert command("data.assets=3", "data.samples=12", "tuner.folds=2", "tuner.steps=0").keys() >= result.keys()
    shutil.copy(FIXTURES / "result.json", tmp_path / "out")
    command("experiment=gather", "experiment.sweep=out", folder="table")
    assert repr(result["parameters"]["radius"]) in (tmp_path / "table/sweep.csv").read_text(encoding="utf-8")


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


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "result.json").write_text('{"format": 99}')
    with pytest.raises(ValueError, match="newer drlayers"):
        files.read_json(tmp_path / "result.json")
