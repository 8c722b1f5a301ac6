"""The Wasserstein ball of infinite order, against each sample's own maximisation in plain cvxpy."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch

import drlayers as dr

NORMS = [1, 2, math.inf]
RANDOM = np.random.default_rng(0)
RETURNS = (0.01 + 0.03 * RANDOM.standard_normal((9, 3))).clip(-0.04)
METRIC, LOSS = np.array([1.0, 2.0, 0.7]), dr.MeanCVaR(2.0, 0.3)
OPTIONS = [
    {},
    {"support": (-0.04, math.inf)},
    {"certain": [1], "metric": METRIC},
    {"support": (-0.04, 1), "certain": [0]},
]


def find_worst_returns(weights, norm, support=None, certain=(), metric=np.ones(3)):  # noqa: B008
    moved = cp.Variable(RETURNS.shape)
    rules = [cp.norm((moved - RETURNS) @ np.diag(metric), norm, axis=1) <= 0.02]
    rules += [moved[:, place] == RETURNS[:, place] for place in certain] + [moved >= -0.04] * bool(support)
    cp.Problem(cp.Minimize(cp.sum(moved @ weights)), rules).solve(cp.CLARABEL)
    return moved.value


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("norm", NORMS)
def test_the_value_is_the_loss_with_each_sample_at_its_worst(norm, options, backend):
    layer = dr.RobustPortfolio(dr.Wasserstein(0.02, math.inf, norm, **options), LOSS, backend=backend)
    solution = layer.solve(RETURNS)

    def score(weights):
        return layer.nominal_loss(weights, find_worst_returns(weights, norm, **options)).item()

    assert solution.value.item() == pytest.approx(score(solution.decision.numpy()), abs=1e-6)
    for other in np.random.default_rng(1).dirichlet(np.ones(3), 2):
        assert layer.robust_loss(other, RETURNS).item() == pytest.approx(score(other), abs=1e-6)
        assert score(0.98 * solution.decision.numpy() + 0.02 * other) > solution.value.item() - 1e-6


@pytest.mark.parametrize("n_point", [False, True])
@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("norm", NORMS)
def test_the_worst_case_is_in_the_set_and_attains_the_value(norm, options, n_point):
    layer, weights = dr.RobustPortfolio(dr.Wasserstein(0.02, math.inf, norm, **options), LOSS), np.arange(9.0)
    worst = layer.worst_case(RETURNS, weights, n_point=n_point)
    moves = (worst.atoms.numpy() - RETURNS[worst.origins])[worst.probabilities > 0]
    assert np.linalg.norm(moves * options.get("metric", 1), norm, 1).max() <= 0.02 + 1e-8
    assert not moves[:, options.get("certain", [])].any()
    assert "support" not in options or worst.atoms.min() >= -0.04
    assert worst.value.item() == pytest.approx(
        layer.solve(RETURNS, weights).value.item(), abs=1e-4 if n_point else 1e-6
    )


@pytest.mark.parametrize("options", OPTIONS[:2])
@pytest.mark.parametrize("norm", NORMS)
def test_gradients_with_a_risk_limit(norm, options):
    cap = dr.Constraints(risk=dr.RiskLimit(dr.CVaR(0.3), 0.05))
    layer = dr.RobustPortfolio(dr.Wasserstein(0.02, math.inf, norm, **options), LOSS, cap, smoothing=0.01)
    direction, step = torch.tensor(np.random.default_rng(2).random(RETURNS.shape)), torch.tensor(0.0).double()

    def score(step):
        return layer(torch.tensor(RETURNS + 1e-3) + step * direction, radius=0.02 + step)[0]

    slope = torch.autograd.grad(score(step.requires_grad_()), step)[0]
    assert slope.item() == pytest.approx(((score(step + 1e-6) - score(step - 1e-6)) / 2e-6).item(), rel=2e-3)


def test_one_sample_and_a_metric_are_an_ellipsoid():
    mean, root = np.array([0.03, 0.05, 0.08]), np.array([[0.02, 0, 0], [0.01, 0.05, 0], [0.02, -0.01, 0.1]])
    ball = dr.Wasserstein(0.8, math.inf, metric=np.linalg.inv(root).T)
    x = cp.Variable(3, nonneg=True)
    value = cp.Problem(cp.Minimize(0.8 * cp.norm(root.T @ x) - mean @ x), [cp.sum(x) == 1]).solve(cp.CLARABEL)
    assert dr.RobustPortfolio(ball, dr.MeanCVaR(c=0)).solve(mean[None]).value.item() == pytest.approx(value, abs=1e-7)


@pytest.mark.parametrize("support", [None, (0, math.inf)])
def test_a_sum_of_many_terms_separates_under_the_max_norm(support):
    demand = 10 + np.random.default_rng(3).random((6, 30))
    layer = dr.RobustDecision(dr.Wasserstein(2.0, math.inf, math.inf, support), dr.Newsvendor(1.0, 3.0))
    x = cp.Variable((1, 30))
    value = cp.Problem(cp.Minimize(cp.sum(cp.maximum(x - demand + 2, 3 * (demand + 2 - x))) / 6)).solve(cp.CLARABEL)
    assert layer.solve(demand).value.item() == pytest.approx(value)


def test_the_other_sets_refuse_it():
    with pytest.raises(dr.InputError, match="order"):
        dr.LinearCRSO(0.1, 1.2, order=math.inf)
