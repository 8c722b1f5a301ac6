import math

import pandas as pd
import pytest
import torch
from helpers import double, mean_cvar, normal, portfolio, returns

import drlayers as dr
from drlayers._tuning.splits import make_folds
from drlayers._tuning.validation import choose_score

SAMPLES = returns(30, 4)


def ball(radius=0.01, **options):
    return portfolio(dr.Wasserstein(radius, learn=("radius",)), **options)


@pytest.mark.parametrize("count", [11, 40])
def test_splits_never_validate_on_what_they_trained_on(count):
    for split in ("kfold", "holdout", "walk_forward"):
        folds = make_folds(split, count, 5, 0, "cpu")
        assert len(folds.validation.unique()) == {"kfold": count, "holdout": round(0.3 * count)}.get(
            split, math.ceil(count / 2)
        )
        for sample, fold in zip(folds.validation, folds.owner, strict=True):
            training = folds.training[fold][folds.present[fold]]
            assert sample > training.max() if split == "walk_forward" else sample not in training


def test_the_empirical_loss_is_the_pooled_out_of_fold_one():
    samples, layer = returns(23, 4), ball()
    history = dr.tune(
        layer, samples, method="grid", grid={"radius": [0.01]}, validation="empirical", caution=0, smoothing=0
    )
    folds = make_folds("kfold", 23, 5, 0, "cpu")
    weights = torch.stack(
        [layer(samples[rows[present]]) for rows, present in zip(folds.training, folds.present, strict=True)]
    )
    losses = -(weights[folds.owner] * samples[folds.validation]).sum(1).detach()
    assert history.losses.item() == pytest.approx(
        mean_cvar(losses.numpy(), torch.full((23,), 1 / 23).double().numpy()), abs=1e-6
    )
    assert history.solves == 5


def test_the_smooth_estimates_agree_on_normal_returns_and_vary_less():
    loss, draws = dr.MeanCVaR(10, 0.05), normal(2000, 40, 1)
    values = {name: value.expand(2000) for name, value in loss.arguments().items()}
    scores = {
        name: choose_score(name, loss)[1](values, torch.ones_like(draws), draws, torch.full_like(draws[..., 0], 1 / 40))
        for name in ("empirical", "normal", "gini")
    }
    for name in ("normal", "gini"):
        assert scores[name].mean().item() == pytest.approx(20.63, rel=0.04)
        assert scores[name].std() < 0.85 * scores["empirical"].std()


def test_a_validation_loss_of_one_s_own_is_minimised():
    wanted, layer = [], ball(1e-6)

    def distance(decisions, samples):
        wanted.append(decisions.detach())
        return (decisions - wanted[0]).square().sum()

    dr.tune(ball(), SAMPLES, method="grid", grid={"radius": [0.006]}, validation=distance, caution=0)
    history = dr.tune(layer, SAMPLES, validation=distance, caution=0, steps=15)
    assert layer.ambiguity.radius.item() == pytest.approx(0.006, rel=0.1)
    assert history.best == history.losses.argmin()
    assert layer.ambiguity.radius == history.parameters["radius"][history.best]


@pytest.mark.parametrize(
    "ambiguity",
    [
        lambda scale: dr.LinearCRSO(0.01 * scale, 1.2, learn=("radius", "gamma")),
        lambda scale: dr.RankCRSO(0.01 * scale, 0.1, learn=("radius", "rank_radius")),
    ],
    ids=["linear", "rank"],
)
def test_tuning_is_the_same_on_any_scale(ambiguity):
    small, large = (dr.tune(portfolio(ambiguity(scale)), SAMPLES * scale, steps=3, folds=3) for scale in (0.01, 100))
    torch.testing.assert_close(small.losses * 1e4, large.losses, rtol=1e-4, atol=0)
    # The descent starts at the middle here, where rounding must not steer it.
    otherwise_rounded = dr.tune(portfolio(ambiguity(100), native=False), SAMPLES * 100, steps=3, folds=3)
    torch.testing.assert_close(otherwise_rounded.losses, large.losses, rtol=1e-4, atol=0)
    assert all(values[-1] not in values[:4] for values in small.parameters.values())  # each moved


def test_two_spellings_of_a_metric_tune_alike():
    radii = []
    for scale in (1.0, 100.0):
        ambiguity = dr.Wasserstein(0.01 * scale, metric=[scale] * 4, learn=("radius",))
        dr.tune(portfolio(ambiguity), SAMPLES)
        radii.append(ambiguity.radius.item() / scale)
    assert radii[1] == pytest.approx(radii[0], rel=1e-3)


def test_a_slack_constraint_is_left():
    history = dr.tune(
        portfolio(dr.LinearCRSO(50.0, 1.2, learn=("radius",))),
        SAMPLES,
        starts=0,
        caution=0,
        steps=8,
        patience=9,
        folds=2,
    )
    assert history.parameters["radius"][-1] < 0.3


def test_the_descent_reaches_the_grid_s_best_in_half_its_evaluations():
    # The descent may take as many steps as the grid has points, and starts far from the best.
    gradient, grid = (
        dr.tune(portfolio(dr.LinearCRSO(2e-4, 9.0, learn=("radius", "gamma"))), SAMPLES, folds=3, caution=0, **options)
        for options in ({"steps": 28, "starts": 0}, {"method": "grid"})
    )
    as_good = gradient.losses <= grid.losses.min() + 1e-3
    assert not as_good[0]
    assert as_good[: len(grid) // 2].any()


def test_the_back_ends_tune_a_newsvendor_alike():
    def best(backend):
        ambiguity = dr.Wasserstein(2.0, order=2, learn=("radius",))
        layer = dr.RobustDecision(ambiguity, dr.Newsvendor(1, 4), dr.Constraints(lower=0), backend)
        return dr.tune(layer, 1000 + 20 * normal(21, 2), folds=2, steps=2).losses.min().item()

    assert best("cvxpylayers") == pytest.approx(best("torch"), rel=0.01)


def test_a_full_sigma0_across_windows():
    start = 0.004 * torch.eye(4).double()
    layer = portfolio(dr.Moment(sigma0=start, learn=("sigma0",)))
    history = dr.tune(layer, returns(3, 20, 4) * double([0.3, 1, 2, 3]), folds=2, steps=8)
    assert history.losses.min() < 0.7 * history.losses[0]
    assert layer.ambiguity.sigma0[0, 0] < layer.ambiguity.sigma0[3, 3]
    with pytest.raises(ValueError, match="grid cannot"):
        dr.tune(layer, SAMPLES, method="grid")


def test_caution_fades_as_windows_are_added():
    def penalty(windows):
        options = {"method": "grid", "grid": {"radius": [0.05]}, "folds": 2}
        samples = returns(windows, 20, 4)
        return dr.tune(ball(), samples, **options).losses - dr.tune(ball(), samples, caution=0, **options).losses

    assert 0 < penalty(25) < 0.5 * penalty(1)


def test_dated_data_walks_forward():
    frame = pd.DataFrame(SAMPLES.numpy(), pd.date_range("2020-01-01", periods=30))
    assert [dr.tune(ball(), data, steps=0).split for data in (frame, SAMPLES)] == ["walk_forward", "kfold"]
    with pytest.raises(ValueError, match="dates must rise"):
        dr.tune(ball(), frame[::-1])


def test_other_losses_back_ends_and_arguments():
    layer = dr.RobustDecision(
        dr.Wasserstein(1.0, order=2, learn=("radius",)), dr.Newsvendor(1, 4), backend="cvxpylayers"
    )
    history = dr.tune(layer, 100 + 20 * normal(20, 1), steps=2, folds=2, upper=110.0)
    assert history.validation == "empirical"
    assert history.losses.isfinite().all()


def test_errors_leave_the_layer_as_it_was():
    layer = ball()
    with pytest.raises(dr.InfeasibleError):
        dr.tune(layer, SAMPLES, upper=0.1, starts=0, caution=0)
    with pytest.raises(ValueError, match="needs at least 5 samples"):
        dr.tune(layer, SAMPLES[:3])
    with pytest.raises(ValueError, match="nothing to tune"):
        dr.tune(portfolio("linear"), SAMPLES)
    assert (layer.ambiguity.radius.item(), layer.smoothing, layer.on_failure) == (pytest.approx(0.01), 0.0, "raise")


def test_an_option_without_effect_warns():
    with pytest.warns(UserWarning, match="steps has no effect with method='grid'"):
        dr.tune(ball(), SAMPLES, method="grid", grid={"radius": [0.01]}, caution=0, steps=3)
