import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import portfolio, returns

import drlayers as dr

skfolio = pytest.importorskip("skfolio")
optimization = pytest.importorskip("skfolio.optimization")
RobustOptimization = pytest.importorskip("drlayers.skfolio").RobustOptimization
FRAME = pd.DataFrame(returns(30, 4).numpy(), pd.bdate_range("2020-01-01", periods=30), [*"abcd"])


@pytest.mark.parametrize("radius", [0.0005, 0.002])
def test_against_its_distributionally_robust_cvar(radius):
    theirs = optimization.DistributionallyRobustCVaR(
        risk_aversion=3, cvar_beta=0.7, wasserstein_ball_radius=radius
    ).fit(FRAME)
    ours = RobustOptimization(portfolio(dr.Wasserstein(radius, norm=1, support=(-1, np.inf)))).fit(FRAME)
    np.testing.assert_allclose(ours.weights_, theirs.weights_, atol=1e-4)
    assert ours.solution_.value.item() == pytest.approx(theirs.problem_values_["objective"], abs=1e-6)


def test_walking_forward_with_costs():
    names = runpy.run_path(str(Path(__file__).parents[1] / "examples/with_skfolio.py"))
    first, second, _ = names["population"][0]
    wanted = names["layer"](names["returns"][20:80], previous=second.previous_weights, cost=11 * 0.001 / 20)
    np.testing.assert_allclose(second.previous_weights, first.weights, atol=0.05)
    np.testing.assert_allclose(second.weights, wanted, atol=1e-6)
    assert second.total_cost > 0
    assert len(names["figure"].data) == 2


def test_it_tunes_a_copy_and_leaves_out_an_asset_with_gaps():
    layer = portfolio(dr.Wasserstein(1e-4, learn=("radius",)), dr.Constraints(upper=pd.Series(0.6, [*"dcba"])))
    model = RobustOptimization(layer, dr.Tuner(folds=2, steps=1), management_fees={"a": 1.0})
    weights = model.fit(FRAME.assign(d=FRAME["d"].shift())).weights_
    np.testing.assert_allclose([weights[0], weights[3], weights.sum()], [0, 0, 1], atol=1e-6)
    assert layer.ambiguity.radius.item() == pytest.approx(1e-4)
    assert model.layer_.ambiguity.radius > 1e-3


@pytest.mark.parametrize(
    "options",
    [
        {"transaction_costs": 0.004, "previous_weights": [0.25] * 4},
        {"transaction_costs": {"a": 0.01, "c": 0.002}, "previous_weights": {"a": 0.7, "gone": 0.3}},
        {"transaction_costs": pd.Series([0.01, 0, 0.02, 0])},
        {"management_fees": {"b": 0.01}},
    ],
)
def test_costs_and_fees_count_as_in_mean_risk(options):
    theirs = optimization.MeanRisk(
        optimization.ObjectiveFunction.MAXIMIZE_UTILITY,
        skfolio.RiskMeasure.CVAR,
        risk_aversion=3,
        cvar_beta=0.7,
        **options,
    )
    ours = RobustOptimization(portfolio("empirical"), **options)
    np.testing.assert_allclose(ours.fit(FRAME).weights_, theirs.fit(FRAME).weights_, atol=1e-4)


def test_an_estimator_does_not_shrink_a_fee():
    model = RobustOptimization(dr.RobustPortfolio.default(), tuner=False)
    assert model.fit(FRAME).weights_[0] > 0.05
    assert model.set_params(management_fees={"a": 0.1}).fit(FRAME).weights_[0] < 1e-6


def test_a_layer_with_a_turnover_limit_is_tuned():
    layer, tuner = dr.RobustPortfolio.default(dr.Constraints(turnover=0.1)), dr.Tuner(steps=1)
    weights = RobustOptimization(layer, tuner, previous_weights=[1, 0, 0, 0]).fit(FRAME).weights_
    assert weights[0] == pytest.approx(0.95, abs=1e-6)
    assert RobustOptimization(layer, tuner).fit(FRAME).weights_.sum() == pytest.approx(1)  # the first purchase


def test_a_search_reaches_the_layer_s_and_the_tuner_s_options():
    from sklearn.model_selection import GridSearchCV

    layer, radii = portfolio("wasserstein"), [0.0, 1.0]
    search = GridSearchCV(RobustOptimization(layer), {"layer__ambiguity__radius": radii}, cv=2).fit(FRAME)
    assert len({*search.cv_results_["mean_test_score"]}) == 2
    assert search.best_estimator_.layer_.ambiguity.radius == search.best_params_["layer__ambiguity__radius"]
    model = RobustOptimization(layer).set_params(layer__loss__c=7, tuner__steps=2, management_fees=0.1)
    assert (model.layer.loss.c, model.tuner.steps, model.management_fees, layer.loss.c) == (7, 2, 0.1, 3)
    with pytest.raises(dr.InputError, match="no parameter layer__loss__d"):
        model.set_params(layer__loss__d=1)
