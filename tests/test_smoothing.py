"""Smoothing gives a smooth decision that costs at most its share of the loss's scale, whatever the constraints."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import FAMILIES, compare_with_differences, double, normal, portfolio, probed, returns

import drlayers as dr

SAMPLES = returns()
SCALE = 4 * SAMPLES.var(0, correction=0).mean().sqrt().item()
HELD = [0.1, 0.2, 0.3, 0.4]
CONSTRAINTS = {
    "no cost": {"previous": HELD, "cost": 0.0},
    "one free asset": {"previous": HELD, "cost": [1e-6, 0, 1e-3, 1e-6]},
    "gross without room": {"gross": 1.0},
    "caps that sum to one": {"A_ub": [[1, 1, 0, 0], [0, 0, 1, 1]], "b_ub": [0.6, 0.4]},
    "caps with a sliver of room": {"A_ub": [[1, 1, 0, 0], [0, 0, 1, 1]], "b_ub": [0.6, 0.4 + 1e-7]},
    "an asset fixed at zero": {"upper": [1, 0, 1, 1]},
    "no turnover": {"previous": HELD, "turnover": 0.0},
}
CUSTOM = {
    "an asset fixed at zero": lambda x: [x[1] == 0],
    "gross without room": lambda x: [cp.norm1(x) <= 1],
    "exponential": lambda x: [cp.sum(cp.entr(x)) >= 1.35],
    "squares": lambda x: [cp.sum_squares(100 * x) <= 2700],
    "power": lambda x: [cp.PowCone3D(x[0], x[1], 0.3, 0.4)],
    "semidefinite": lambda x: [cp.lambda_max(cp.diag(x) + 0.1 * (1 - np.eye(4))) <= 0.57],
}


def assert_smooth_and_near(ambiguity, constraints, backend):
    exact, smooth = (portfolio(ambiguity, constraints, backend=backend, smoothing=share) for share in (0, 0.01))
    solution = smooth.solve(SAMPLES)
    assert -1e-7 < solution.value - exact.solve(SAMPLES).value <= 0.01 * SCALE
    assert solution.gap.item() == pytest.approx(0.01 * SCALE, rel=1e-3)
    assert solution.decision.sum().item() == pytest.approx(1, abs=1e-7)
    compare_with_differences(probed(smooth), {"samples": SAMPLES}, tolerance=1e-3)
    return solution.decision


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_any_constraints(name, backend):
    assert_smooth_and_near("wasserstein", dr.Constraints(**CONSTRAINTS[name]), backend)


@pytest.mark.parametrize("name", CUSTOM)
def test_custom_constraints(name):
    x = cp.Variable(4)
    x.value = assert_smooth_and_near("wasserstein", dr.Constraints(custom=CUSTOM[name]), "cvxpylayers").numpy()
    assert CUSTOM[name](x)[0].violation() < 1e-7


@pytest.mark.parametrize("name", [*FAMILIES, "footrule"])
def test_every_set_on_cvxpylayers(name):
    assert_smooth_and_near(name, None, "cvxpylayers")


@pytest.mark.parametrize("solver", ["scs", "moreau"])
def test_the_cone_solvers_reach_one_point(solver):
    found, wanted = (
        portfolio("rank", backend="cvxpylayers", smoothing=0.01, solver=each)(SAMPLES) for each in (solver, "clarabel")
    )
    torch.testing.assert_close(found, wanted, atol=1e-5, rtol=0)


@pytest.mark.parametrize(("smoothing", "within"), [(0.01, 0.15), (1.0, 2.0)])
@pytest.mark.parametrize("means", [[1000, 1000], [5, 5e4]], ids=str)
def test_a_newsvendor_stays_near_each_quantile(means, smoothing, within, backend):
    deviations = double([20, 20] if means[0] == means[1] else [1, 1e4])
    demand = double(means) + deviations * normal(41, 2)
    layer = dr.RobustDecision(dr.Wasserstein(0.1), dr.Newsvendor(1, 4), dr.Constraints(lower=0), backend, smoothing)
    errors = (layer(demand) - demand.sort(0).values[32]) / deviations
    assert errors.abs().max() < within * (1 if means[0] == means[1] else 3)


def test_a_product_that_is_free_to_hold(backend):
    demand = 100 + 10 * normal(21, 2)
    layer = dr.RobustDecision(dr.Empirical(), dr.Newsvendor([0, 1], 4), dr.Constraints(lower=0), backend, 0.01)
    free, other = layer(demand)
    assert free >= demand[:, 0].max()
    assert other.item() == pytest.approx(demand[:, 1].sort().values[16].item(), abs=2)


def test_the_rank_radius_has_a_gradient_under_unequal_weights():
    radii, weights = torch.linspace(0.02, 0.3, 8).double().requires_grad_(), 0.5 ** torch.arange(12.0).clamp_max(2)
    weights[0] = 1e-4
    layer = portfolio(dr.RankCRSO(0.05, 0.1), smoothing=0.01)
    layer.solve(SAMPLES, weights, rank_radius=radii).value.sum().backward()
    assert (radii.grad > 1e-4).all()
    compare_with_differences(probed(layer), {"samples": SAMPLES, "sample_weights": weights, "rank_radius": 0.13})


@pytest.mark.parametrize("light", [1e-30, 1e-15, 1e-9])
def test_rank_boxes_slide_past_samples_that_weigh_next_to_nothing(light):
    layer, heavy = portfolio(dr.RankCRSO(0.5, 0.1, support=(-0.3, 0.3)), smoothing=1e-6), torch.arange(12) % 3 == 0
    found, wanted = layer.solve(SAMPLES, torch.where(heavy, 1.0, double(light))), layer.solve(SAMPLES[heavy])
    assert found.value.item() == pytest.approx(wanted.value.item(), abs=1e-5)


@pytest.mark.parametrize("name", FAMILIES)
def test_weights_from_a_sharp_softmax(name):
    weights = torch.softmax(double([[5], [20], [60]]) * normal(3, 12), 1)
    ours, theirs = (portfolio(name, backend=each).solve(SAMPLES, weights).value for each in ("torch", "cvxpylayers"))
    torch.testing.assert_close(ours, theirs, atol=1e-5, rtol=0)
    torch.testing.assert_close(portfolio(name, smoothing=0.01).solve(SAMPLES, weights).value, ours, atol=0.02, rtol=0)


@pytest.mark.parametrize("name", FAMILIES)
def test_light_samples_do_not_widen_the_gap(name):
    weights = double([1.0] * 3 + [1e-4] * 9)
    # Three samples, four times over, have one spread under any weights that treat them alike.
    samples, layer = SAMPLES[:3].repeat(4, 1), portfolio(name, smoothing=0.01)
    assert layer.solve(samples, weights).gap.item() == pytest.approx(layer.solve(samples).gap.item(), rel=1e-3)
