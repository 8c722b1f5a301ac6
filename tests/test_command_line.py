"""What the command is told is used as it was meant, or refused by name."""

import warnings

import numpy as np
import pandas as pd
import pytest

NAMES = ["TRUE", "0700", "Elm", "^GSPC"]
QUICK = "data=file", "data.path=prices.csv", "data.window=30", "ambiguity=empirical"


@pytest.fixture(autouse=True)
def prices(tmp_path):
    returns = 0.02 * np.random.default_rng(0).standard_normal((40, 4))
    frame = pd.DataFrame(100 * np.cumprod(1 + returns, 0), pd.bdate_range("2021-01-04", periods=40), NAMES)
    frame.to_csv(tmp_path / "prices.csv", index_label="Date")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("+upper=0.3", r"no option upper \(is it constraints.upper"),
        ("+constraint.upper=0.3", r"no option constraint \(is it constraints"),
        ("+experiment.hould=3", r"no option experiment.hould \(is it experiment.hold"),
        ("experiment=harm loss.c=3", "experiment=harm would ignore loss.c"),
        ("experiment=paper data.rho=0.9", "would ignore data.rho"),
        ("experiment=paper ambiguity=moment", "would ignore the choice of ambiguity"),
        ("experiment=stress backend.smoothing=0.1", "would ignore backend.smoothing"),
        ("data=file data.path=prices.csv experiment.fresh=3", "would ignore experiment.fresh"),
        ("ambiguity=moment ambiguity.support=[-1,1]", r"use \+ambiguity.support"),
        (f"{' '.join(QUICK)} constraints.upper={{Elm:0.3}}", "no number for TRUE, 0700"),
        (f"{' '.join(QUICK)} constraints.upper={{Oak:0.3}}", "constraints.upper names Oak"),
    ],
)
def test_an_option_that_would_be_ignored_is_named(arguments, message, command):
    with pytest.raises(SystemExit, match=message):
        command(*arguments.split())


@pytest.mark.parametrize(
    ("name", "content", "primary", "message"),
    [
        ("config", "constraints: {upper: 0.3}", "config", "config.yaml would be ignored"),
        ("ambiguity/empirical", "name: Moment", "config", "empirical.yaml would be ignored"),
        ("mine", "defaults: [config, _self_]", "config", "add --config-name mine"),
        ("mine", "defaults: [_self_, config]\nseed: 3", "mine", "values in .*mine.yaml would be ignored"),
        ("mine", "defaults: [config, _self_]\nconstraint: {upper: 0.3}", "mine", "no option constraint"),
    ],
)
def test_a_file_that_would_be_ignored_is_named(name, content, primary, message, command, tmp_path):
    (path := tmp_path / f"conf/{name}.yaml").parent.mkdir(parents=True)
    path.write_text(content)
    with pytest.raises(SystemExit, match=message):
        command("--config-dir", "conf", "--config-name", primary, *QUICK)


def test_a_tuner_that_is_not_used_is_named(command, capsys):
    with warnings.catch_warnings(action="always"):
        command("experiment=copulas", "experiment.points=16", "tuner.folds=2")
    assert "ignores tuner.folds" in capsys.readouterr().err


def test_a_key_of_one_s_own_may_be_interpolated(command):
    assert max(command(*QUICK, "+cap=0.26", "constraints.upper=${cap}")["weights"].values()) <= 0.26


@pytest.mark.parametrize("benchmark", ["^GSPC", "TRUE", "0700"])
def test_names_stay_as_they_were_typed(benchmark, command):
    held = [name for name in NAMES if name not in (benchmark, "Elm")]
    limits = f"constraints.upper={{{held[1]}:1,{held[0]}:0.1}}"
    weights = command(*QUICK, f"loss.benchmark={benchmark}", f"data.assets=[{','.join(held)}]", limits)["weights"]
    assert weights == pytest.approx(dict(zip(held, (0.1, 0.9), strict=True)), abs=1e-6)


def test_a_relative_path_survives_a_change_of_directory(command):
    assert list(command(*QUICK, "hydra.job.chdir=true")["weights"]) == NAMES


def gathered(command, tmp_path, sweep):
    command("experiment=gather", f"experiment.sweep={sweep}", folder="table")
    return pd.read_csv(tmp_path / "table/sweep.csv")["status"].tolist()


def test_a_trial_that_fails_does_not_inherit_a_result(command, tmp_path):
    for upper in (0.5, 0.1):
        command("-m", *QUICK, f"constraints.upper={upper}", "hydra.sweep.dir=sweep")
    assert gathered(command, tmp_path, "sweep") == ["no result"]
    assert [path.parent.name for path in tmp_path.glob("sweep/**/result.json")] == ["earlier"]


def test_a_run_that_fails_marks_the_old_result_until_one_succeeds(command, tmp_path):
    command(*QUICK)
    with pytest.raises(SystemExit, match="infeasible"):
        command(*QUICK, "constraints.upper=0.1")
    assert "result.json" in (tmp_path / "out/OUTDATED.txt").read_text()
    assert gathered(command, tmp_path, "out") == ["no result"]
    command("experiment=copulas", "experiment.points=16")
    assert gathered(command, tmp_path, "out") == ["done"]
    assert [path.parent.name for path in tmp_path.glob("out/**/weights.csv")] == ["earlier"]


def test_progress_is_not_resumed_under_an_added_option(command):
    options = *QUICK, "experiment=backtest", "experiment.periods=4", "experiment.hold=4"
    command(*options)
    with pytest.raises(SystemExit, match="constraints.quadratic was None and is now 100"):
        command(*options, "+constraints.quadratic=100")
