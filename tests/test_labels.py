"""Pandas arguments are matched by label, and windows may be padded with NaN."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import FAMILIES, double, portfolio, returns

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
