"""Losses and constraints, against problems written directly in cvxpy."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import cvxpy_mean_cvar, double, normal, portfolio, returns

import drlayers as dr

SAMPLES = returns(15, 4, seed=2)
PREVIOUS = np.array([0.7, 0.1, 0.1, 0.1])


def invested(x):
    return [x >= 0, cp.sum(x) == 1]


CONSTRAINTS = {
    "bounds": (
        {"lower": [0.2, -0.1, 0, 0], "upper": [math.inf, 0.2, 0.2, 1]},
        lambda x: [x >= [0.2, -0.1, 0, 0], x[1:] <= [0.2, 0.2, 1], cp.sum(x) == 1],
    ),
    "meeting bounds": (
        {"lower": [0.3, 0, 0, 0], "upper": [0.3, 1, 0, 1]},
        lambda x: [*invested(x), x[0] == 0.3, x[2] == 0],
    ),
    "budget": ({"budget": 1e6}, lambda x: [x >= 0, cp.sum(x) == 1e6]),
    "free budget": ({"budget": "free", "lower": 0.1, "upper": 0.5}, lambda x: [x >= 0.1, x <= 0.5]),
    "long-short": ({"gross": 1.2, "budget": 0.2}, lambda x: [cp.norm1(x) <= 1.2, cp.sum(x) == 0.2]),
    "gross without room": ({"gross": 1.0}, invested),
    "unbounded weights": ({"lower": -math.inf}, lambda x: [cp.sum(x) == 1]),
    "sectors": (
        {"A_ub": [[1, 1, 0, 0], [0, 0, 1, 1]], "b_ub": [0.3, 0.9], "A_eq": [[0, 0, 1, -2]], "b_eq": [0]},
        lambda x: [*invested(x), x[0] + x[1] <= 0.3, x[2] + x[3] <= 0.9, x[2] == 2 * x[3]],
    ),
    "idle rows": ({"A_ub": np.zeros((1, 4)), "b_ub": 0, "A_eq": [[0] * 4, [2] * 4], "b_eq": [0, 2]}, invested),
    "turnover": ({"previous": PREVIOUS, "turnover": 0.2}, lambda x: [*invested(x), cp.norm1(x - PREVIOUS) <= 0.2]),
    "no turnover": ({"previous": PREVIOUS, "turnover": 0.0}, lambda x: [x == PREVIOUS]),
    "cost": ({"previous": PREVIOUS, "cost": 0.03}, invested),
}


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_constraints(name, backend):
    (options, rules), x = CONSTRAINTS[name], cp.Variable(4)
    objective = (
        cvxpy_mean_cvar(SAMPLES.numpy(), x) + 0.11 * cp.norm(x) + options.get("cost", 0) * cp.norm1(x - PREVIOUS)
    )
    best = cp.Problem(cp.Minimize(objective), rules(x)).solve(cp.CLARABEL)
    solution = portfolio("wasserstein", dr.Constraints(**options), backend=backend).solve(SAMPLES)
    assert solution.value.item() == pytest.approx(best, rel=1e-6, abs=1e-6)
    np.testing.assert_allclose(solution.decision, x.value, atol=1e-3 * np.abs(x.value).max())


@pytest.mark.parametrize("name", ["linear", "rank", "moment"])
def test_the_back_ends_agree_under_many_constraints(name):
    constraints = dr.Constraints(gross=1.3, upper=0.6, previous=PREVIOUS, turnover=0.8, cost=0.01)
    ours, theirs = (portfolio(name, constraints, backend=each).solve(SAMPLES) for each in ("torch", "cvxpylayers"))
    assert ours.value.item() == pytest.approx(theirs.value.item(), abs=1e-6)


def test_custom_constraints_choose_their_back_end_and_follow_a_changed_limit():
    limit = np.array([0.1])
    constraints = dr.Constraints(custom=lambda x: [x[:1] >= limit + 0.5])
    layer = portfolio("empirical", constraints)
    assert layer.solve(SAMPLES).backend == "torch"
    assert layer(SAMPLES)[0].item() == pytest.approx(0.6, abs=1e-6)
    limit[0] = 0.3
    assert layer(SAMPLES)[0].item() == pytest.approx(0.8, abs=1e-6)
    entropic = dr.Constraints(custom=lambda x: [cp.sum(cp.entr(x)) >= 1])
    assert portfolio("empirical", entropic).solve(SAMPLES).backend == "cvxpylayers"
    with pytest.raises(ValueError, match="more than second-order cones"):
        portfolio("empirical", entropic, backend="torch")(SAMPLES)
    with pytest.raises(ValueError, match="not convex"):
        portfolio("empirical", dr.Constraints(custom=lambda x: [cp.norm(x) >= 0.7]))(SAMPLES)


def test_pure_cvar(backend):
    x, threshold = cp.Variable(4), cp.Variable()
    objective = threshold + cp.mean(cp.pos(-SAMPLES.numpy() @ x - threshold)) / 0.2
    best = cp.Problem(cp.Minimize(objective), invested(x)).solve(cp.CLARABEL)
    value = dr.RobustPortfolio(dr.Empirical(), dr.CVaR(0.2), backend=backend).solve(SAMPLES).value
    assert value.item() == pytest.approx(best, abs=1e-7)


def test_piecewise_utility(backend):
    x = cp.Variable(4)
    gain = SAMPLES.numpy() @ x
    utility = cp.mean(cp.minimum(0.5 * gain + 0.01, gain, 3 * gain + 0.02))
    best = cp.Problem(cp.Maximize(utility - 0.01 * 3 * cp.norm(x)), invested(x)).solve(cp.CLARABEL)
    layer = dr.RobustPortfolio(dr.Wasserstein(0.01), dr.PiecewiseUtility([0.5, 1, 3], [0.01, 0, 0.02]), backend=backend)
    assert layer.solve(SAMPLES).value.item() == pytest.approx(-best, abs=1e-7)


def test_the_newsvendor_orders_each_product_s_quantile(backend):
    demand = 1000 + 50 * normal(21, 2)
    layer = dr.RobustDecision(dr.Empirical(), dr.Newsvendor([1, 3], [4, 1]), dr.Constraints(lower=0), backend=backend)
    ordered = demand.sort(0).values
    torch.testing.assert_close(layer(demand), torch.stack([ordered[16, 0], ordered[5, 1]]), atol=1e-3, rtol=0)


def test_scarf_s_newsvendor(backend):
    layer = dr.RobustDecision(dr.Moment(center=100.0, sigma0=[[400.0]]), dr.Newsvendor(1, 4), backend=backend)
    solution = layer.solve(100 + 20 * normal(5, 1))
    assert solution.decision.item() == pytest.approx(100 + 10 * (2 - 0.5), abs=0.01)
    assert solution.value.item() == pytest.approx(20 * math.sqrt(1 * 4), abs=1e-4)


@pytest.mark.parametrize("name", ["linear", "rank"])
def test_mean_cvar_written_as_any_loss(name, backend):
    slope = double([-1, -11])[:, None, None] * torch.eye(4, 5)
    intercept = double([[0, 0, 0, 0, 3], [0, 0, 0, 0, 3 * (1 - 1 / 0.3)]])
    named, loss = portfolio(name), dr.PiecewiseAffine(slope, intercept=intercept, auxiliary=1)
    general = dr.RobustDecision(named.ambiguity, loss, dr.Constraints(lower=0, budget=1), backend=backend)
    torch.testing.assert_close(general(SAMPLES), named(SAMPLES), atol=2e-4, rtol=0)


def test_a_custom_constraint_s_indices_and_options_are_not_cached():
    state = {"banned": [1], "norm": 2}
    constraints = dr.Constraints(custom=lambda x: [x[state["banned"]] == 0, cp.norm(x - 0.25, state["norm"]) <= 0.3])
    layer, x = portfolio("empirical", constraints), cp.Variable(4)
    for change in ({}, {"banned": [3]}, {"norm": "inf"}):
        state |= change
        best = cp.Problem(cp.Minimize(cvxpy_mean_cvar(SAMPLES.numpy(), x)), invested(x) + constraints.custom(x))
        assert layer.solve(SAMPLES).value.item() == pytest.approx(best.solve(cp.CLARABEL), abs=1e-6)
