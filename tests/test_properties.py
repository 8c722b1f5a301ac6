"""Limits, closed forms and orderings."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import FAMILIES, SETS, cvxpy_mean_cvar, double, normal, portfolio, returns

import drlayers as dr

BATCH = returns(6, 12, 4, seed=3)


def value(ambiguity, samples=BATCH, backend="torch", **arguments):
    return portfolio(ambiguity, backend=backend).solve(samples, **arguments).value


def same(first, second, tolerance=1e-6):
    torch.testing.assert_close(first, double(second), atol=tolerance, rtol=0)


def least(objective, weights):
    return cp.Problem(cp.Minimize(objective), [weights >= 0, cp.sum(weights) == 1]).solve(cp.CLARABEL)


@pytest.mark.parametrize("name", ["linear", "linear order 2", "rank", "wasserstein", "wasserstein support"])
def test_a_zero_radius_is_the_sample_average(name, backend):
    weights = cp.Variable(4)
    same(value(name, returns(), backend, radius=0.0), least(cvxpy_mean_cvar(returns().numpy(), weights), weights))


@pytest.mark.parametrize("order", [1, 2])
def test_huge_arguments_leave_linear_crso_s_parents(order, backend):
    same(value(dr.LinearCRSO(1e9, 1.3, order), BATCH[:2], backend), value(dr.Moment(1.3, 1e9), BATCH[:2]))
    same(value(dr.LinearCRSO(0.02, 1e6, order), BATCH[:2], backend), value(dr.Wasserstein(0.02, order), BATCH[:2]))


@pytest.mark.parametrize("norm", [1, 2, math.inf])
def test_wasserstein_is_a_norm_penalty(norm, backend):
    weights, dual = cp.Variable(4), {1: math.inf, 2: 2, math.inf: 1}[norm]
    objective = cvxpy_mean_cvar(returns().numpy(), weights) + 0.01 * (1 + 3 / 0.3) * cp.norm(weights, dual)
    same(value(dr.Wasserstein(0.01, norm=norm), returns(), backend), least(objective, weights))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("norm", [1, 2, math.inf])
def test_a_distant_support_changes_nothing(order, norm):
    same(value(dr.Wasserstein(0.01, order, norm, (-math.inf, 50))), value(dr.Wasserstein(0.01, order, norm)))


@pytest.mark.parametrize("mean_radius", [0.0, 0.05, 3.0])
def test_the_moment_set_s_closed_form(mean_radius, backend):
    samples, weights, c, kappa = returns().numpy(), cp.Variable(4), 3, math.sqrt(0.7 / 0.3)
    shift = min(math.sqrt(mean_radius), (1 + c) / math.hypot(1 + c, c * kappa))
    deviation = cp.norm((samples - samples.mean(0)) @ weights) * math.sqrt(1.3 / len(samples))
    objective = (
        -(1 + c) * samples.mean(0) @ weights + ((1 + c) * shift + c * kappa * math.sqrt(1 - shift**2)) * deviation
    )
    same(value(dr.Moment(1.3, mean_radius), returns(), backend), least(objective, weights))


def test_gamma_one_is_the_limit_from_above(backend):
    edge, near = (value(dr.LinearCRSO(0.02, gamma), BATCH[:2], backend) for gamma in (1.0, 1 + 1e-7))
    same(edge, near)


def test_alpha_one_and_c_zero_give_the_mean(backend):
    best = -BATCH[0].mean(0).max()
    same(value(dr.Moment(1.3), BATCH[0], backend, alpha=1.0), 4 * best)
    same(value(dr.Moment(1.3), BATCH[0], backend, c=0.0), best)


@pytest.mark.parametrize(
    ("name", "argument", "values"),
    [
        *((name, "radius", [0, 1e-3, 0.01, 0.1, 1]) for name in ("linear", "linear order 2", "rank", "wasserstein")),
        ("linear", "gamma", [1, 1.1, 2, 100]),
        ("rank", "rank_radius", [0, 0.05, 1 / 12, 0.3, 1]),
        ("moment", "mean_radius", [0, 0.01, 0.1, 1]),
    ],
)
def test_the_value_grows_with_each_radius(name, argument, values):
    grown = value(name, **{argument: double(values)[:, None]})
    assert (grown.diff(dim=0) > -1e-7).all()
    assert (grown[-1] > grown[0] + 1e-5).any()


@pytest.mark.parametrize("order", [1, 2])
def test_each_model_is_at_most_its_parents(order):
    radius = 0.1 * normal(6).abs()
    ball, linear = value(dr.Wasserstein(radius, order)), value(dr.LinearCRSO(radius, 1.3, order))
    assert (linear <= ball.minimum(value(dr.Moment(1.3, 1.0))) + 1e-7).all()
    assert (value(dr.RankCRSO(radius, 0.1, order)) <= ball + 1e-7).all()
    same(value(dr.RankCRSO(radius, 1.0, order)), ball)


@pytest.mark.parametrize("name", FAMILIES)
def test_permuting_samples_and_assets(name):
    rows, columns = normal(12).argsort(), normal(4).argsort()
    layer = portfolio(name)
    same(layer(BATCH[:, rows][..., columns]), layer(BATCH)[:, columns], 1e-5)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("scale", [1e-4, 100])
def test_rescaling_and_shifting(name, scale, backend):
    layer = portfolio(name, backend=backend)
    radius = {"radius": layer.ambiguity.radius * scale} if hasattr(layer.ambiguity, "norm") else {}
    plain, moved = layer.solve(BATCH[0]), layer.solve((BATCH[0] + 0.5) * scale, **radius)
    same(moved.value / scale + 4 * 0.5, plain.value, 1e-5)
    same(moved.decision, plain.decision, 5e-4)


@pytest.mark.parametrize("name", SETS)
def test_weights_count_like_repeats_and_a_zero_like_absence(name):
    counts = torch.tensor([1, 3, 0, 1, 2, 1, 1, 0, 1, 2, 1, 1])
    samples = BATCH[0].masked_fill(counts[:, None] == 0, -7.0)
    same(value(name, samples, sample_weights=counts), value(name, BATCH[0].repeat_interleave(counts, 0)))


def test_a_duplicated_asset_and_a_singular_sigma0(backend):
    # Moving both copies costs √2 times as much in ℓ2, but the same in the max norm.
    doubled = torch.cat([BATCH[0], BATCH[0, :, :1]], 1)
    same(value("linear max", doubled, backend), value("linear max", BATCH[0]))


def test_an_asset_that_is_a_sum_of_others_but_for_rounding():
    samples = torch.cat([BATCH, BATCH[..., :2].sum(2, keepdim=True)], 2).float().double()
    same(value("linear", samples, radius=0.0), value("empirical", samples))


def test_rank_boxes_match_the_order_statistics():
    samples = double([[0.03], [0.01], [0.07], [0.02], [0.05]])
    layer = dr.RobustPortfolio(dr.RankCRSO(9.0, 0.0, support=(0, 1)), dr.MeanCVaR(c=0))
    lowest = {0.0: [0, 1, 2, 3, 5], 0.2: [0, 0, 1, 2, 3], 0.1: [0, 0.5, 1.5, 2.5, 4], 0.2 - 1e-9: [0, 0, 1, 2, 3]}
    for rank_radius, percents in lowest.items():
        same(layer.solve(samples, rank_radius=rank_radius).value, -np.mean(percents) / 100, 1e-8)


def test_a_finite_rank_order_lies_above_the_boxes():
    samples = returns(8, 3)
    boxes, second, first = (
        value(dr.RankCRSO(0.05, 1 / 8, rank_order=order), samples, "auto") for order in (math.inf, 2, 1)
    )
    assert boxes + 1e-4 < second < first - 1e-4


@pytest.mark.parametrize("name", ["linear", "rank", "wasserstein"])
def test_multipliers_are_the_value_s_derivatives(name, backend):
    inputs = {
        key: double(start).requires_grad_()
        for key, start in {"radius": 0.02, "budget": 1.0, "upper": [0.3] * 4}.items()
    }
    if name == "linear":
        inputs["sigma0"] = (1.1 * returns().T.cov()).requires_grad_()
    solution = portfolio(dr.LinearCRSO(0.02) if name == "linear" else name, backend=backend).solve(returns(), **inputs)
    solution.value.backward()
    for key, given in inputs.items():
        sign = -1 if key in ("budget", "upper") else 1
        torch.testing.assert_close(sign * solution.multipliers[key], given.grad, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_gap_bounds_the_distance_to_the_optimum(name, backend):
    best = value(name, 100 * BATCH[0])
    for options in ({"tolerance": 1e-3}, {"smoothing": 0.05}):
        solution = portfolio(name, backend=backend, **options).solve(100 * BATCH[0])
        excess = solution.value - best
        assert -0.1 * solution.gap <= excess <= 1.1 * solution.gap + 1e-6
        assert solution.gap <= 0.06 * 4 * 100 * BATCH[0].std()
    assert excess > 0.05 * solution.gap  # so the gap is no loose bound


@pytest.mark.parametrize("name", [name for name in SETS if name != "squared ranks"])  # which test_menus.py bounds
def test_iterations_stay_few(name):
    exact, rough = (
        portfolio(name, **each).solve(BATCH).iterations.double()
        for each in ({}, {"smoothing": 0.01, "tolerance": 1e-3})
    )
    assert 2 < rough.mean() < 0.8 * exact.mean()
    assert exact.mean() < (23 if name in ("linear l1", "linear max") else 20)
    assert exact.max() < 30
