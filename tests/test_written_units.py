"""A problem in cvxpy is solved as well in any units, and whatever its constants suggest of its size."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch

import drlayers as dr
from drlayers.cvxpy import Recourse, RobustLayer, Uncertain, cvar, expectation

RANDOM = np.random.default_rng(0)
SAMPLES, A, B = RANDOM.normal(0.3, 1, (12, 3)), RANDOM.normal(size=(5, 3)), RANDOM.normal(size=5)


def write_in_units(u, x):
    """The data and the loss are in the unit u."""
    xi, top, tops, late = Uncertain(3), cp.Variable(), cp.Variable(5), Recourse(3, nonneg=True)
    form, misses, whole = xi[:2] @ x[:2] + u * x[2] - xi[2], u * (A @ x - B), [cp.sum(x) == 1]
    ball, squared, plain = dr.Wasserstein(0.1 * u), dr.Wasserstein(0.1 * u, 2), dr.Empirical()
    costs = u * (cp.norm1(x - 0.2) / 9 + cp.sum_squares(x))
    return {
        "portfolio": (cvar(xi @ x, 0.3) + costs, [*whole, cp.norm(x) <= 0.9], dr.LinearCRSO(0.1 * u, 1.2)),
        "orders": (expectation(cp.sum(cp.abs(xi - u * x))), [cp.sum_squares(x) <= 0.1], squared),
        "squares": (expectation(cp.square(form)) / u, [], squared),
        "lasso": (expectation(cp.square(form)) / u + 0.1 * u * cp.norm1(x), [], plain),
        "huber": (expectation(cp.huber(form, u)) / u, [], plain),
        "logistic": (u * expectation(cp.logistic(form / u) + cp.logistic(-2 * form / u)), [], ball),
        "limit": (u * cp.sum_squares(x), [cvar(xi[0] - u * cp.sum(x), 0.3) <= 0], ball),
        "a norm's epigraph": (top, [cp.norm(misses) + 0.1 * cvar(xi @ x, 0.3) <= top], ball),
        "a square's epigraph": (top / u, [cp.sum_squares(misses) <= top, expectation(xi @ x) <= 0], ball),
        "absolute values": (cp.sum(tops) + 0.1 * expectation(xi @ x), [cp.abs(misses) <= tops], ball),
        "recourse": (u * cp.sum(x) + 3 * cvar(cp.sum_squares(late), 0.5) / u, [u * x + late >= xi, x >= -1], plain),
        "worst outcome": (top, [xi @ x <= top, *whole], dr.Wasserstein(0.2 * u, math.inf)),
        "box": (u * cp.sum(x), [cp.abs(xi) <= u * x], dr.Wasserstein(0.2 * u, support=(-4 * u, 5 * u))),
        "logarithm": (u * (math.log(u) - expectation(cp.log(5 * u + xi @ x))), [*whole, x >= 0], plain),
        "variance": (expectation(xi @ x), [cp.quad_form(x, u**2 * A.T @ A) <= 2 * u**2], ball),
        "two risks": (cp.maximum(cvar(xi @ x, 0.3), -expectation(xi @ x)), whole, ball),
        "cube": (expectation(cp.power(cp.abs(xi @ x - u), 3)) / u**2, [], plain),
        "roots": (-(u**0.5) * cp.sum(cp.sqrt(u * x)) - u * cp.geo_mean(x), [cvar(xi @ x, 0.3) <= u], ball),
    }


@pytest.mark.parametrize("smoothing", [0, 0.01])
@pytest.mark.parametrize("name", write_in_units(1.0, cp.Variable(3)))
def test_units_do_not_matter(name, smoothing):
    def solve(unit, own):
        scaled = cp.Variable(3)
        goal, rules, ambiguity = write_in_units(unit, cp.multiply(np.array([1, 1 / own, 1]), scaled))[name]
        layer = RobustLayer(
            cp.Problem(cp.Minimize(goal), rules), ambiguity, variables=[scaled], smoothing=smoothing, native=False
        )
        found = layer.solve(unit * SAMPLES)
        return found.value / unit, found.decision / torch.tensor([1, own, 1], dtype=torch.float64)

    expected = solve(1.0, 1.0)
    for units in ((1e-6, 1.0), (1e9, 1.0), (1.0, 1e6), (1e4, 1e-6)):
        torch.testing.assert_close(solve(*units), expected, atol=1e-4, rtol=1e-4)


def list_misleading(x, y):
    """Each has a cost and constraints. The second pair leaves out what misleads, which has no effect."""
    whole, ridge, near = [cp.sum(x) == 1], cp.sum_squares(x), cp.sum_squares(x - 1)
    return {
        "far bounds": ((ridge, [cp.abs(x) <= 1e12]), (ridge, [])),
        "far bounds and a row": ((0, [*whole, x >= 0, x <= 1e9, A @ x <= 1e11]), (0, [*whole, x >= 0])),
        "a far kink": ((ridge + cp.sum(cp.pos(x - 1e9)), []), (ridge, [])),
        "a near kink": ((cp.norm1(x - [1e-12, 0, 1e-9]) / 9 + ridge, whole), (cp.norm1(x) / 9 + ridge, whole)),
        "a near bound": ((near, [x >= 1e-12]), (near, [x >= 0])),
        "a near cap": ((near, [x[0] - x[1] <= 1e-11, x[2] >= -1e-10]), (near, [x[0] <= x[1]])),
        "a tiny constant": ((near, [x[0] - x[1] == 1e-13]), (near, [x[0] == x[1]])),
        "a tiny coefficient": ((ridge, [x[0] + x[1] + 1e-12 * x[2] == 1]), (ridge, [x[0] + x[1] == 1])),
        "a tiny ridge": ((1e-13 * ridge, [*whole, x >= 0]), (0, [*whole, x >= 0])),
        "a big M": ((ridge + cp.square(y - 1), [cp.abs(x) <= 1e9 * y]), (ridge, [])),
        "a costly slack": ((near + 1e6 * y, [cp.sum(x) <= 1 + y, y >= 0]), (near, [cp.sum(x) <= 1])),
        "an idle variable": ((near, [y >= x[0]]), (near, [])),
        "a far answer": ((-y / 1e7 + near, [y <= 1e7, y >= 1e-3]), (near - 1, [])),
        "no room nearby": (
            (ridge + y / 1e7, [y >= 1e7 * (1 + x[0]), cp.abs(x[0]) <= 0.5, y >= 1]),
            (ridge + 1 + x[0], [cp.abs(x[0]) <= 0.5]),
        ),
        "a steep exponential": ((cp.exp(x[0]) / 1e8 + near, [x[0] >= 18]), (math.exp(18) / 1e8 + near, [x[0] == 18])),
    }


@pytest.mark.parametrize("smoothing", [0, 1e-5])
@pytest.mark.parametrize("name", list_misleading(cp.Variable(3), cp.Variable()))
def test_constants_that_mislead(name, smoothing):
    xi, x = Uncertain(3), cp.Variable(3)
    (cost, rules), (plain_cost, plain_rules) = list_misleading(x, cp.Variable())[name]
    problem = cp.Problem(cp.Minimize(expectation(xi @ x) + cost), rules)
    solution = RobustLayer(problem, dr.Wasserstein(0.1), variables=[x], smoothing=smoothing).solve(SAMPLES)
    expected = cp.Problem(cp.Minimize(SAMPLES.mean(0) @ x + 0.1 * cp.norm(x) + plain_cost), plain_rules).solve(
        cp.CLARABEL
    )
    assert solution.value.item() == pytest.approx(expected, rel=1e-6 + 10 * smoothing, abs=1e-6 + 10 * smoothing)
    np.testing.assert_allclose(solution.decision, x.value, atol=2e-3)


@pytest.mark.parametrize("size", [1e-12, 1.0, 1e3])
def test_a_decision_that_hardly_feels_the_outcome(size):
    """The threshold must then travel far, beside the loss's swing."""
    xi, x = Uncertain(3), cp.Variable(3)
    layer = RobustLayer(cp.Problem(cp.Minimize(cvar(cp.maximum(xi @ x + 2, -1), 0.5))), dr.Wasserstein(0.0))
    losses = np.sort(np.maximum(SAMPLES.sum(1) * size + 2, -1))
    assert layer.robust_loss([size] * 3, SAMPLES).item() == pytest.approx(losses[6:].mean(), rel=1e-6)
    pieces = dr.PiecewiseAffine(
        slope_offset=[[0.0] * 3, [2 * size] * 3], intercept=[[1.0], [-1.0]], intercept_offset=[0, 4.0]
    )
    assert dr.RobustDecision(dr.Empirical(), pieces).solve(SAMPLES).value.item() == pytest.approx(
        losses[6:].mean(), rel=1e-6
    )
