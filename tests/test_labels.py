"""Pandas arguments are matched by label, and windows may be padded with NaN."""

import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import FAMILIES, double, portfolio, returns
from hydra.utils import instantiate
from omegaconf import OmegaConf

import drlayers as dr

NAMES = ["XOM", "KO", "MSFT", "GE"]
FRAME = pd.DataFrame(returns().numpy(), pd.date_range("2020-01-01", periods=12), NAMES)
CAPS = pd.Series([0.05, 0.1, 1, 1], NAMES)
ARGUMENTS = {
    "upper": CAPS,
    "previous": pd.Series([0.4, 0.3, 0.2, 0.1], NAMES),
    "cost": pd.Series([0.01, 0.02, 0, 0.03], NAMES),
    "center": FRAME.mean() + 0.001,
    "sigma0": 1.5 * FRAME.cov(),
    "sample_weights": pd.Series(np.arange(1.0, 13), FRAME.index),
    "A_ub": pd.DataFrame([[1, 1, 1, 0], [0, 0, 0.5, 1]], ["old", "new"], NAMES),
    "b_ub": pd.Series([0.5, 0.9], ["old", "new"]),
}


def test_every_argument_in_another_order():
    layer = portfolio(dr.LinearCRSO(0.05))
    wanted = layer(FRAME.to_numpy(), **{name: value.to_numpy() for name, value in ARGUMENTS.items()})
    shuffled = {name: value.iloc[::-1] if value.ndim == 1 else value.iloc[:, ::-1] for name, value in ARGUMENTS.items()}
    torch.testing.assert_close(layer(FRAME, **shuffled), wanted)


@pytest.mark.parametrize("learn", [(), ("upper",)], ids=["fixed", "learned"])
def test_labels_given_to_the_constructor(learn):
    caps = pd.concat([CAPS, pd.Series({"IBM": 0.3})]).sort_index()
    layer = pickle.loads(pickle.dumps(portfolio("wasserstein", dr.Constraints(upper=caps, learn=learn))))
    wanted = pd.Series(portfolio("wasserstein")(FRAME.to_numpy(), upper=CAPS.to_numpy()), NAMES)
    for columns in (NAMES, NAMES[::-1]):
        pd.testing.assert_series_equal(layer.solve(FRAME[columns]).to_pandas(), wanted[columns], atol=1e-5)


def test_tuning_matches_labels():
    def losses(samples, upper, sigma0):
        layer = portfolio(dr.Moment(sigma0=sigma0, learn=("sigma0",)), dr.Constraints(upper=upper))
        return dr.tune(layer, samples, split="kfold", folds=2, steps=1).losses

    sigma0, order = ARGUMENTS["sigma0"], sorted(NAMES)
    wanted = losses(FRAME[order].to_numpy(), CAPS[order].to_numpy(), sigma0.loc[order, order].to_numpy())
    torch.testing.assert_close(losses(FRAME, CAPS[order], sigma0.loc[order, order]), wanted, atol=1e-4, rtol=0)


def test_a_batch_comes_back_as_a_frame():
    weights = portfolio("wasserstein").solve(FRAME, upper=pd.DataFrame([CAPS, CAPS + 0.2])[NAMES[::-1]]).to_pandas()
    assert (list(weights.columns), len(weights)) == (NAMES, 2)
    assert weights["XOM"][0] <= 0.05 < weights["XOM"][1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"upper": CAPS.drop("KO")}, "upper lacks the label 'KO'"),
        ({"upper": CAPS.rename({"KO": "PEP"})}, "upper lacks the label 'KO'"),
        ({"upper": pd.concat([CAPS, CAPS[:1]])}, "'XOM' twice"),
        ({"previous": pd.concat([CAPS, pd.Series({"IBM": 0.3})]), "cost": 0.1}, "previous holds 'IBM'"),
    ],
)
def test_labels_that_do_not_match(arguments, message):
    with pytest.raises(dr.InputError, match=message):
        portfolio("wasserstein")(FRAME, **arguments)


def test_what_has_no_labels_in_common_goes_by_position():
    layer = portfolio("wasserstein")
    wanted = layer(FRAME, upper=CAPS)
    torch.testing.assert_close(layer(FRAME, upper=CAPS.reset_index(drop=True)), wanted)
    with pytest.warns(UserWarning, match="matched by position"):
        torch.testing.assert_close(layer(FRAME, upper=CAPS.rename(str.lower)), wanted)
    with pytest.warns(UserWarning, match="different orders"):
        layer(FRAME.to_numpy(), lower=0 * CAPS.sort_index(), upper=CAPS)


@pytest.mark.parametrize("name", FAMILIES)
def test_windows_padded_with_nan(name, backend):
    layer, whole = portfolio(name, backend=backend), returns(2, 12, 4)
    padded, weights, upper = whole.clone(), torch.ones(2, 12), torch.ones(2, 4)
    padded[0, :3], weights[0, :3] = math.nan, 0
    padded[1, :5, 3], upper[1, 3] = math.nan, 0
    solution = layer.solve(padded.requires_grad_(), weights, upper=upper)
    wanted = [layer.solve(window).value for window in (whole[0, 3:], whole[1, :, :3])]
    torch.testing.assert_close(solution.value, torch.stack(wanted), atol=1e-6, rtol=0)
    assert solution.decision[1, 3] == 0
    solution.value.sum().backward()
    assert padded.grad.isfinite().all()
    with pytest.raises(dr.InputError, match=r"nan at entry \[0, 3\] in batch item 1"):
        layer(padded, weights)


def test_an_absent_asset_s_moments_may_be_nan_too():
    frame, layer = FRAME.assign(GE=np.nan), portfolio(dr.Moment())
    found = layer(frame, sigma0=frame.cov(), center=frame.mean(), upper=double([1, 1, 1, 0]))
    torch.testing.assert_close(found[:3], layer(frame.iloc[:, :3], sigma0=frame.iloc[:, :3].cov()), atol=1e-4, rtol=0)


def dated(rows=40):
    return pd.DataFrame(returns(rows, 3).numpy(), pd.bdate_range("2021-01-04", periods=rows), ["Oak", "Elm", "Fir"])


@pytest.mark.parametrize("weights", [None, "array", "series"])
def test_an_estimator_gets_the_oldest_row_first(weights):
    frame, layer = dated(), dr.RobustPortfolio.default()
    frame.iloc[-10:, 0] *= 6
    series = pd.Series(range(1, 41), frame.index)
    forward, backward = {"array": (series.to_numpy(), series.to_numpy()[::-1]), "series": (series, series)}.get(
        weights, (None, None)
    )
    torch.testing.assert_close(layer(frame[::-1], backward), layer(frame, forward))
    assert not torch.allclose(layer(frame.to_numpy()[::-1]), layer(frame), atol=0.01)


def test_prices_in_place_of_returns_are_named():
    layer = portfolio("wasserstein")
    with pytest.warns(UserWarning, match="look like prices"):
        layer(100 * (1 + dated()).cumprod())
    with warnings.catch_warnings(action="error"):
        layer(1 + dated()), layer(dated().abs())


def test_one_outcome_for_each_decision_is_named():
    with pytest.warns(UserWarning, match="each decision is scored on all those rows"):
        portfolio("wasserstein").nominal_loss(returns(8, 4).softmax(1), returns(8, 4))


@pytest.mark.parametrize("wrap", [dict, OmegaConf.create])
def test_bounds_by_name_or_by_position(wrap):
    wanted = portfolio("wasserstein")(dated(), upper=[0.2, 0.3, 1.0])
    by_name, by_place = wrap({"Fir": 1.0, "Oak": 0.2, "Elm": 0.3}), wrap({2: 1.0, 0: 0.2, 1: 0.3})
    for upper, samples in ((by_name, dated()), (by_place, dated()), (by_place, dated().to_numpy())):
        torch.testing.assert_close(portfolio("wasserstein", dr.Constraints(upper=upper))(samples), wanted)
        torch.testing.assert_close(portfolio("wasserstein")(samples, upper=upper), wanted)
    with pytest.raises(dr.InputError, match="upper is given by names such as 'Fir'"):
        portfolio("wasserstein", dr.Constraints(upper=by_name))(dated().to_numpy())
    with pytest.raises(dr.InputError, match="upper lacks the label 'Oak'"):
        portfolio("wasserstein")(dated(), upper=wrap({"a": 1, "b": 1, "c": 1}))


def test_hydra_s_lists_work_where_lists_do():
    def named(target, **options):
        return {"_target_": f"drlayers.{target}", **options}

    limits = [named("RiskLimit", loss=named("CVaR", alpha=0.3), bound=bound) for bound in (0.5, 0.6)]
    config = named(
        "RobustPortfolio",
        ambiguity=named("Wasserstein", radius=0.01, certain=["Elm"], support=[[-1, -1, -1], 1], learn=["radius"]),
        loss=named("PiecewiseUtility", slopes=[1, 3]),
        constraints=named("Constraints", A_ub=[[1, 1, 0]], b_ub=[0.6], risk=limits),
    )
    found, wanted = (instantiate(config, _convert_=convert) for convert in ("none", "all"))
    tuner = named("Tuner", method="grid", folds=2, grid={"radius": [0.001, 0.02]})
    for layer, convert in ((found, "none"), (wanted, "all")):
        instantiate(tuner, _convert_=convert).tune(layer, dated())
    assert repr(found) == repr(wanted)
    torch.testing.assert_close(
        found(dated(), certain=OmegaConf.create([True, False, False])), wanted(dated(), certain=0)
    )


@pytest.mark.parametrize("rows", [1, 2, 3, 6])
def test_a_polytope_is_no_support(rows):
    with pytest.raises(dr.InputError, match="cannot be a polytope"):
        portfolio(dr.Wasserstein(0.01, support=(-torch.ones(rows, 3), torch.ones(rows))))(returns(12, 3))


def test_a_lower_end_for_each_window_is_no_polytope():
    layer, samples = portfolio("wasserstein"), returns(3, 12, 3)
    torch.testing.assert_close(
        layer(samples, support=(-torch.ones(3, 3), torch.ones(3))), layer(samples, support=(-1, 1))
    )
