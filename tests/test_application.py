"""The `drlayers` command and its experiments. Most run in this process, as starting Python again is slow."""

import csv
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from drlayers._experiments import best_fixed, paper
from drlayers._experiments.helpers.benchmarking import timing, turns
from drlayers._experiments.helpers.market import Market
from drlayers._experiments.helpers.reports import files
from drlayers._experiments.helpers.trading import trade

SMALL = "data.assets=3", "data.samples=12", "tuner.folds=2"
QUICK = *SMALL, "tuner.steps=1"
SHORT = "experiment.windows=6", "experiment.fresh=4", "experiment.hold=12"


def prices(path, names, count=40, seed=0):
    returns = 0.005 + 0.04 * np.random.default_rng(seed).standard_normal((count, len(names)))
    frame = pd.DataFrame(100 * np.cumprod(1 + returns, 0), pd.date_range("2015-01-31", periods=count, freq="ME"), names)
    frame.to_csv(path)
    return frame


@pytest.mark.parametrize(
    "choices",
    [
        "ambiguity=linear_crso",
        "ambiguity=rank_crso loss=cvar",
        "ambiguity=wasserstein backend=cvxpylayers",
        "ambiguity=moment",
        "ambiguity=empirical loss=utility",
    ],
)
def test_the_main_job(choices, command, tmp_path, capsys):
    result = command(*QUICK, *SHORT, *choices.split(), "constraints.upper=0.5")
    assert sum(result["weights"].values()) == pytest.approx(1)
    assert max(result["weights"].values()) <= 0.5
    assert result["worst_case_loss"] >= result["nominal_loss"] - 1e-6
    assert result["backend"] == ("cvxpylayers" if "backend" in choices else "torch")
    assert (tmp_path / "out/descent.png").read_bytes().startswith(b"\x89PNG")
    assert "Equal weights" in capsys.readouterr().out


def test_the_default_job_learns_both_numbers_and_beats_its_rivals(command, capsys):
    result = command()
    regret, start, end = result["regret"], result["start"], result["parameters"]
    assert (start["radius"], start["gamma"]) == pytest.approx((0.01, 1.2))
    assert end["gamma"] > 10
    assert result["binding"]["radius"]
    assert result["binding"]["gamma"]
    assert regret.pop("tuned") < 0.015 < min(regret.values())
    assert regret.keys() == {"untuned", "grid", "ball", "moment", "equal_weights", "sample_average"}
    assert regret["equal_weights"] == pytest.approx(
        Market(0.97).true_loss(np.full(10, 0.1), 10, 0.2) - Market(0.97).least_loss(10, 0.2), abs=1e-6
    )
    assert result["history"]["solves"] <= 1100 < result["solves"]["grid"]
    bounds, printed = result["bounds"], capsys.readouterr().out
    assert all(abs(each["held"] - 0.9) < 0.1 for each in bounds.values())
    assert bounds["linear_crso"]["bound"] < 0.5 * bounds["ball"]["bound"] < 0.5 * result["worst_case_loss"]
    assert all(text in printed for text in ("both the radius and γ matter", "neither a forecast nor a bound"))


def test_typing_a_displayed_default_changes_nothing(command):
    prices("prices.csv", list("ABC"), 120)
    arguments = "data=file", "data.path=prices.csv", "data.window=20", "experiment.hold=8", "tuner.steps=1"
    plain, typed = command(*arguments), command(*arguments, "ambiguity.gamma=1.2", folder="typed")
    assert all(plain[key] == typed[key] for key in ("weights", "parameters", "notes"))


def test_the_best_fixed_parameters_are_chosen_on_other_windows(command):
    assert best_fixed._score_best_setting(np.array([[0.0, 0, 5, 5], [1, 1, 2, 2]])).tolist() == [1, 1, 5, 5]
    sizes = "experiment.rhos=[0.97]", "experiment.repetitions=20", "experiment.histories=2", "experiment.windows=6"
    found = command("experiment=best_fixed", *sizes)["regrets"]["0.97"]
    assert np.mean(found["linear_crso"]) < 0.6 * min(np.mean(found[parent]) for parent in ("wasserstein", "moment"))
    assert found["both_bind"] > 0.9


def test_the_searches_get_the_descent_s_solves(command, tmp_path):
    pytest.importorskip("optuna")
    sizes = "experiment.histories=2", "experiment.windows=12", "experiment.passes=[5]", "experiment.fresh=4"
    found = command("experiment=search", "experiment.rhos=[0.7]", *sizes, *SMALL)["regrets"]["0.7"]
    for methods in found.values():
        assert all(np.all(np.array(each["solves"]) >= methods["gradient"]["solves"]) for each in methods.values())
        assert methods["tpe"]["start"] == methods["gradient"]["start"]
    assert (tmp_path / "out/search.png").read_bytes().startswith(b"\x89PNG")


def test_a_user_s_file_and_names(command, tmp_path, capsys):
    names = ["=SUM(A1)", "0700", "$\\bad{$", "red\x1b[31m", "late"]
    frame = prices(tmp_path / "prices.csv", names)
    frame.iloc[:30, -1] = np.nan
    frame.to_csv(tmp_path / "prices.csv")
    result = command("data=file", "data.path=prices.csv", "data.window=20", "ambiguity=wasserstein", "tuner=grid")
    printed = capsys.readouterr().out
    assert (list(result["weights"]), result["left_out"], result["history"]["split"]) == (
        names[:-1],
        ["late"],
        "walk_forward",
    )
    assert all(text in printed for text in ("Per month", "red\\x1b[31m", "periods: late", "Tuning minimised"))
    with (tmp_path / "out/weights.csv").open(encoding="utf-8-sig") as file:
        assert [row[0] for row in csv.reader(file)][1:3] == ["'=SUM(A1)", "'0700"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("ambiguity.radios=1", "ambiguity.radios"),
        ("+ambiguity.radios=1", "no option ambiguity.radios"),
        ("ambiguity=wassertein", "wasserstein"),
        ("loss.alpha=2 data=file data.path=absent.csv", "loss: alpha must be above 0"),
        ("tuner.folds=1", "folds must be a whole number"),
        ("data.rho=1.5", "rho must be"),
        ("device=abacus", "device=abacus"),
        ("data=file", "data.path is needed"),
        ("data=file data.path=absent.csv", "absent.csv: cannot open"),
        ("constraints.upper=0.01 ambiguity=empirical", "infeasible"),
    ],
)
def test_mistakes_end_with_a_message_and_keep_earlier_results(arguments, message, command, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/result.json").write_text("earlier")
    with pytest.raises(SystemExit, match=message):
        command(*arguments.split())
    assert (tmp_path / "out/result.json").read_text() == "earlier"


def test_a_write_that_fails_leaves_the_old_file(tmp_path, monkeypatch):
    files.write_json(tmp_path / "result.json", {"objective": 1})
    monkeypatch.setattr(files.os, "fsync", lambda _: (_ for _ in ()).throw(OSError("disk full")))
    with pytest.raises(OSError, match="disk full"):
        files.write_json(tmp_path / "result.json", {"objective": 2})
    assert [files.read_json(path)["objective"] for path in tmp_path.iterdir()] == [1]


def test_help(command, capsys):
    with pytest.raises(SystemExit):
        command("--help")
    assert "drlayers data=file data.path=prices.csv" in capsys.readouterr().out


def test_example_7_keeps_ranks_only_under_rank_crso(command):
    samples, linear, rank = command("experiment=worst_case")["statistics"].values()
    assert abs(rank["rank_correlation"] - samples["rank_correlation"]) < 0.05
    assert linear["correlation"] < samples["correlation"] - 0.2


def test_copulas_and_stress(command):
    assert len(command("experiment=copulas", "experiment.points=64")["distances"]) == 2
    totals = command("experiment=stress", "experiment.problems=3", "experiment.compared=0")["sets"]["All"]
    assert (totals["problems"], totals["failed"]) == (3, 0)


def test_the_paper_experiment_resumes_to_the_same_numbers(command, monkeypatch):
    methods = "experiment.methods=[empirical,linear_crso,rank_crso_gradient]"
    arguments = "experiment=paper", "experiment.rhos=[0.5]", "experiment.repetitions=2", methods, *SMALL
    whole, part, calls = command(*arguments, folder="whole"), paper._part, []

    def interrupted(*given):
        calls.append(given[1])
        if len(calls) == 3:
            raise KeyboardInterrupt
        return part(*given)

    monkeypatch.setattr(paper, "_part", interrupted)
    with pytest.raises(SystemExit, match="130"):
        command(*arguments)
    assert command(*arguments)["methods"] == whole["methods"]
    assert calls[3:] == ["rank_crso_gradient"]
    assert np.min([each["regret"] for each in whole["methods"].values()]) > -1e-6
    with pytest.raises(SystemExit, match="seed was 0 and is now 1"):
        command(*arguments, "seed=1")


def test_trading_by_hand():
    returns = np.array([[0, 0], [0.1, -0.1], [0.2, np.nan], [0.0, 0.5]])
    record = trade(returns, 1, 1, 2, 0.01, lambda _, __, held: np.full(len(held), 1 / len(held)))
    # Buy both. The second has drifted to 45% when it stops trading. Then only the first has a full window.
    buying = 1 - 0.66 / 1.11
    np.testing.assert_allclose(record.returns, [-0.01, (1 - 0.0045) * 1.11 - 1, -0.01 * buying])
    np.testing.assert_allclose(record.weights, [[0.5, 0.5], [1, 0]])
    np.testing.assert_allclose(record.turnover, [1.45, buying])


def test_changing_the_future_changes_no_earlier_decision(command, tmp_path):
    frame = prices(tmp_path / "first.csv", list("ABCD"), count=29)
    frame.iloc[:3, 3] = np.nan
    frame.to_csv(tmp_path / "first.csv")
    frame.iloc[21:] *= np.random.default_rng(1).uniform(0.8, 1.2, (8, 4))
    frame.iloc[22:, 0] = np.nan
    frame.to_csv(tmp_path / "second.csv")
    options = "data.window=12 ambiguity=wasserstein tuner.folds=2 tuner.steps=1 experiment.hold=4 experiment.retune=2"
    first, second = (
        command("experiment=backtest", "data=file", f"data.path={name}.csv", *options.split(), folder=name)[
            "strategies"
        ]
        for name in ("first", "second")
    )
    for name in first:
        assert first[name]["weights"][:3] == second[name]["weights"][:3]  # the third is made on the eve of the change
        assert first[name]["weights"][3] != second[name]["weights"][3]
    assert first["equal"]["weights"][:2] == [[1 / 3] * 3 + [0], [0.25] * 4]


def test_the_benchmark_s_plain_dual_is_our_problem():
    from drlayers._experiments.helpers.benchmarking import peers

    case = timing.Case("torch", "Linear-CRSO", 1, samples=8, assets=3)
    problem, dual = [part[0] for part in timing.draw(case, 0)], peers.PlainDual(8, 3)
    peers.clarabel(dual, timing.build_probe(case))(*problem)
    np.testing.assert_allclose(dual.weights.value, timing.solve(case, *problem).decision, atol=1e-3)


def test_the_benchmark_s_capped_dual_is_our_problem():
    from drlayers._experiments.helpers.benchmarking import decisions, peers

    problem = [part[0] for part in timing.draw(timing.Case("torch", "Linear-CRSO", 1, samples=8, assets=3), 0)]
    layer = decisions.build_capped(*problem)
    dual = peers.PlainCapped(8, 3, decisions.measure_cap(layer, problem[0]))
    peers.clarabel(dual, None)(*problem)
    np.testing.assert_allclose(dual.weights.value, layer(problem[0]), atol=1e-3)


def test_benchmark_cases_take_turns_and_a_stopped_peer_leaves_the_others_running():
    one = timing.Case("torch", "Wasserstein", 2, samples=8, assets=3)
    cases = {"one": one, "peer": one._replace(route="clarabel"), "batch": one._replace(batched=True)}
    results = turns.measure(cases, turns=3, seed=0, device="cpu", threads=1, limit=1e-3)
    assert results["peer"]["remark"] == "time limit"
    assert results["peer"]["derivatives"] == []
    wanted = timing.time_case(one, "cpu", *timing.draw(one, 0)).derivatives
    for name in ("one", "batch"):
        assert results[name]["remark"] == ""
        assert results[name]["derivatives"] == pytest.approx(wanted, rel=1e-4, abs=1e-6)


def launch(folder, *arguments):
    finished = subprocess.run(
        [sys.executable, "-m", *arguments], cwd=folder, capture_output=True, text=True, timeout=280
    )
    assert finished.returncode == 0, finished.stderr


@pytest.mark.parametrize("launcher", ["joblib hydra.launcher.n_jobs=2", "submitit_local"])
def test_a_sweep_and_its_table(launcher, command, tmp_path):
    sweep = f"-m seed=0,1 ambiguity=wasserstein hydra.sweep.dir=sweep hydra/launcher={launcher}"
    command(*sweep.split(), *QUICK)
    results = [files.read_json(tmp_path / f"sweep/{job}/result.json") for job in range(2)]
    if "joblib" in launcher:
        assert 2 * results[0]["config"]["threads"] <= max(2, torch.multiprocessing.cpu_count())
    command("experiment=gather", "experiment.sweep=sweep")
    table = pd.read_csv(tmp_path / "out/sweep.csv")
    assert table["seed"].tolist() == [0, 1]
    assert table["objective"].tolist() == pytest.approx([each["objective"] for each in results])


def test_end_to_end_under_torchrun(tmp_path):
    torchrun = "torch.distributed.run --standalone --local-addr 127.0.0.1 --nproc-per-node 2 -m drlayers"
    sizes = (f"experiment.{option}" for option in ("seeds=1", "days=48", "batch_size=24", "test_states=4"))
    launch(tmp_path, *torchrun.split(), "experiment=end_to_end", "hydra.run.dir=out", "device=cpu", *sizes)
    (run,) = files.read_json(tmp_path / "out/result.json")["runs"]
    assert len(run["curve"]) == 2
    assert run["decision"] != run["prediction"]


@pytest.mark.parametrize("degrees", [None, 5])
def test_the_market_s_true_loss_against_a_large_sample(degrees):
    market, weights = Market(0.7, 3, degrees), np.array([0.5, 0.7, -0.2])
    losses = np.sort(-market.sample(2_000_000, np.random.default_rng(0)).numpy() @ weights)
    assert market.true_loss(weights, 10, 0.2) == pytest.approx(losses.mean() + 10 * losses[-400_000:].mean(), abs=2e-3)


def test_a_free_budget_and_a_given_start(command, capsys):
    limits = "constraints.budget=free", "constraints.upper=0.3"
    assert max(command(*QUICK, *limits, "ambiguity=wasserstein", "ambiguity.radius=0.1")["weights"].values()) <= 0.3
    assert "ambiguity.radius is learned" in capsys.readouterr().out


def test_a_config_of_one_s_own(command, tmp_path):
    arguments = "--config-dir", str(tmp_path), "--config-name", "mine"
    (tmp_path / "mine.yaml").write_text("constraints: {upper: 0.4}\nprogress: true\n")
    with pytest.raises(SystemExit, match="begin your file with") as stop:
        command(*arguments)
    (tmp_path / "mine.yaml").write_text(str(stop.value).split('"')[1] + "\nconstraints: {upper: 0.4}\n")
    assert max(command(*arguments, *QUICK, "ambiguity=empirical")["weights"].values()) <= 0.4


def test_an_infeasible_trial_does_not_end_a_sweep(command, tmp_path, capsys):
    command("-m", "constraints.upper=0.1,0.5", "ambiguity=empirical", "hydra.sweep.dir=sweep", *QUICK)
    assert [(tmp_path / f"sweep/{job}/result.json").exists() for job in range(2)] == [False, True]
    assert "has no result: The constraints are infeasible" in capsys.readouterr().err


def test_the_ranks_experiment_scores_every_set_on_both_markets(command):
    sizes = "experiment.repetitions=8", "experiment.histories=2", "experiment.windows=3", "data.samples=8"
    regrets = command("experiment=ranks", "experiment.rhos=[0.9]", "data.assets=3", *sizes)["regrets"]
    assert list(regrets) == ["Normal, ρ = 0.9", "Student t, ρ = 0.9"]
    for sets in regrets.values():
        assert len({each["average"] for each in sets.values()}) == 1  # they met the same windows
        assert min(min(each["tuned"]) for each in sets.values()) > 0
        assert list(sets["Footrule"]["learned"]) == ["radius", "rank_radius"]
