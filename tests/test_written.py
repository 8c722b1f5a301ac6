"""What a problem in cvxpy means, against duals by hand and the same problem written out for each sample."""

import math

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize
from drlayers._experiments.helpers.benchmarking import published, textbook
from drlayers._experiments.helpers.stressing import written

import drlayers as dr
from drlayers.cvxpy import Recourse, RobustLayer, Uncertain, cvar, expectation

RANDOM = np.random.default_rng(0)
SAMPLES, WEIGHTS = RANDOM.normal(0.3, 1, (12, 3)), RANDOM.dirichlet(np.full(12, 5))
METRIC, ROOT = np.array([1.0, 2.0, 0.5]), np.array([[1.0, 0, 0], [0.5, 2, 0], [-0.3, 0.2, 0.7]])
DUAL = {1: math.inf, 2: 2, math.inf: 1}


def plain(objective, constraints=()):
    return cp.Problem(objective, list(constraints)).solve(cp.CLARABEL, canon_backend="SCIPY")


def robust(objective, constraints, ambiguity, samples=SAMPLES, weights=None, **options):
    layer = RobustLayer(cp.Problem(objective, list(constraints)), ambiguity, **options)
    return layer.solve(samples, sample_weights=weights)


def assert_value(solution, expected):
    assert solution.value.item() == pytest.approx(expected, rel=2e-6, abs=2e-6)


def tail(losses, alpha, weights=None):
    threshold, weights = cp.Variable(), np.full(losses.size, 1 / losses.size) if weights is None else weights
    return threshold + weights @ cp.pos(losses - threshold) / alpha


@pytest.fixture
def xi():
    return Uncertain(3)


@pytest.fixture
def x():
    return cp.Variable(3)


@pytest.mark.parametrize("index", range(36))
def test_random_expressions(index):
    case = written.Case.draw(1, index)
    assert written.measure_value_error(case, native=False) < 1e-5
    assert written.measure_gradient_error(case, native=False) < 1e-3


# The traps


@pytest.mark.parametrize("periods", [3, 12, 150])
def test_a_cumulative_sum_moves_with_the_outcome(periods):
    demand, order, samples = (
        Uncertain(periods),
        cp.Variable(periods, nonneg=True),
        10 + RANDOM.normal(size=(8, periods)),
    )
    left, lefts = cp.cumsum(order - demand), cp.cumsum(order)[None] - samples.cumsum(1)
    found = robust(
        cp.Minimize(expectation(cp.sum(cp.maximum(left, -4 * left)))), [], dr.Wasserstein(0.5, 1, 1), samples
    )
    assert_value(found, plain(cp.Minimize(cp.sum(cp.maximum(lefts, -4 * lefts)) / 8 + 0.5 * 4 * periods)))


def test_maximise(xi, x):
    rules = [cp.sum(x) == 1, x >= 0]
    found = robust(cp.Maximize(expectation(xi @ x) - cvar(-xi @ x, 0.5)), rules, dr.Wasserstein(0.1))
    assert_value(found, plain(cp.Maximize(cp.mean(SAMPLES @ x) - tail(-SAMPLES @ x, 0.5) - 0.3 * cp.norm(x)), rules))


def test_a_maximum_of_means_is_not_the_mean_of_a_maximum(xi, x):
    goal = cp.maximum(expectation(xi @ x), 2 * expectation(1 - xi[0] * x[1]), 0.1) + cp.sum_squares(x)
    first, second = SAMPLES.mean(0) @ x + 0.2 * cp.norm(x), 2 - 2 * SAMPLES[:, 0].mean() * x[1] + 0.4 * cp.abs(x[1])
    expected = plain(cp.Minimize(cp.maximum(first, second, 0.1) + cp.sum_squares(x)))
    assert_value(robust(cp.Minimize(goal), [], dr.Wasserstein(0.2)), expected)


def test_the_objective_has_one_adversary_and_each_constraint_its_own(xi, x):
    goal = expectation(xi @ x) + expectation(-xi @ x) + cp.sum_squares(x - 1)  # the two moves cancel
    rules = [cp.abs(expectation(xi @ x)) <= 0.5, expectation(cp.multiply(xi, x)) <= 0.2]
    mean = SAMPLES.mean(0)
    by_hand = [cp.abs(mean @ x) + 0.3 * cp.norm(x) <= 0.5, cp.multiply(mean, x) + 0.3 * cp.abs(x) <= 0.2]
    assert_value(
        robust(cp.Minimize(goal), rules, dr.Wasserstein(0.3)), plain(cp.Minimize(cp.sum_squares(x - 1)), by_hand)
    )


def test_a_cvar_in_two_constraints_has_two_thresholds(xi, x):
    risk, goal = cvar(xi @ x, 0.25), cp.Maximize(cp.sum(x) - cp.sum_squares(x))
    rules = [risk <= 1, risk - 3 * expectation(xi[0] * x[0]) <= 0.3]
    found = robust(goal, rules, dr.Wasserstein(0.05, math.inf, math.inf))
    losses, thresholds = SAMPLES @ x, cp.Variable(2)
    flat = -3 * SAMPLES[:, 0] * x[0] + 0.15 * cp.abs(x[0])
    steep = 4 * (losses - thresholds[1]) - 3 * SAMPLES[:, 0] * x[0] + 0.05 * cp.norm1(cp.multiply([1, 4, 4], x))
    by_hand = [tail(losses, 0.25) + 0.05 * cp.norm1(x) <= 1, thresholds[1] + cp.mean(cp.maximum(flat, steep)) <= 0.3]
    assert_value(found, plain(goal, by_hand))


# Bare constraints


def find_rank_boxes(steps, ends):
    ordered, ranks = (
        np.vstack([np.full(3, ends[0]), np.sort(SAMPLES, 0), np.full(3, ends[1])]),
        SAMPLES.argsort(0).argsort(0),
    )
    return [np.take_along_axis(ordered, (1 + ranks + shift).clip(0, 13), 0) for shift in (-steps - 1, steps + 1)]


def at_corners(lower, upper, slope):
    return cp.sum(cp.maximum(cp.multiply(lower, slope[None]), cp.multiply(upper, slope[None])), axis=1)


CUBE = np.full((1, 3), -4.0), np.full((1, 3), 5.0)
REACHES = {
    "samples": (dr.Empirical(), lambda a: [SAMPLES @ a]),
    "no radius": (dr.Wasserstein(0.0), lambda a: [SAMPLES @ a]),
    "everywhere": (dr.Wasserstein(0.1), lambda a: [0, a == 0]),
    "moments": (dr.Moment(1.2), lambda a: [0, a == 0]),
    "certain": (dr.LinearCRSO(0.1, 1.2, certain=[0]), lambda a: [SAMPLES[:, 0] * a[0], a[1:] == 0]),
    "box": (dr.Wasserstein(0.1, support=(-4, 5)), lambda a: [at_corners(*CUBE, a)]),
    "half-open": (
        dr.Wasserstein(0.1, support=([-4, -np.inf, -4], [np.inf, 5, 5])),
        lambda a: [at_corners(*CUBE, a), a[0] <= 0, a[1] >= 0],
    ),
    "ranks": (dr.RankCRSO(0.1, 1 / 12, support=(-4, 5)), lambda a: [at_corners(*find_rank_boxes(1, (-4, 5)), a)]),
    "cubes": (
        dr.Wasserstein(0.3, math.inf, math.inf, metric=METRIC),
        lambda a: [SAMPLES @ a + 0.3 * cp.norm1(a / METRIC)],
    ),
    "diamonds": (dr.Wasserstein(0.3, math.inf, 1), lambda a: [SAMPLES @ a + 0.3 * cp.norm_inf(a)]),
    "ellipsoids": (
        dr.Wasserstein(0.3, math.inf, metric=ROOT),
        lambda a: [SAMPLES @ a + 0.3 * cp.norm(np.linalg.inv(ROOT) @ a)],
    ),
    "large balls in a box": (dr.Wasserstein(50.0, math.inf, support=(-4, 5)), lambda a: [at_corners(*CUBE, a)]),
}


@pytest.mark.parametrize("name", REACHES)
def test_a_bare_constraint_holds_wherever_the_set_reaches(name, xi, x):
    (ambiguity, find_worst), level = REACHES[name], cp.Variable()
    goal, slope = cp.Minimize(cp.sum_squares(x - [1, -2, 3]) + 0.3 * level), x - [0.5, 0, 0]
    worst, *rules = find_worst(slope)
    expected = plain(goal, [worst <= level, level >= -3, *rules])
    assert_value(robust(goal, [cp.maximum(xi @ slope, -3) <= level], ambiguity), expected)


def test_a_bare_constraint_is_not_read_as_a_mean(xi):
    top = cp.Variable()
    assert_value(robust(cp.Minimize(top), [xi[0] <= top], dr.Empirical()), SAMPLES[:, 0].max())
    with pytest.raises(dr.InfeasibleError, match="slope"):
        robust(cp.Minimize(top), [xi[0] <= top], dr.Wasserstein(0.1))


@pytest.mark.parametrize("name", REACHES)
def test_an_affine_rule_balances_exactly(name, xi):
    base, rule = cp.Variable(2), cp.Variable((2, 3))
    goal = cp.Minimize(cp.sum_squares(base) + cp.sum_squares(cp.multiply([[1], [2]] * np.ones((2, 3)), rule)))
    found = robust(goal, [cp.sum(base + rule @ xi) + cp.sum(xi) == 4], REACHES[name][0]).variables
    np.testing.assert_allclose(found[0], [2, 2], atol=1e-6)
    np.testing.assert_allclose(found[1], [[-0.8] * 3, [-0.2] * 3], atol=1e-6)


def test_a_singular_moment_bound_reaches_only_its_range(xi, x):
    samples = np.c_[SAMPLES[:, :2], SAMPLES[:, :2].sum(1) + 2]
    found = robust(cp.Minimize(cp.sum_squares(x - [-3, -3, 3])), [xi @ x <= 4], dr.LinearCRSO(0.1, 1.2), samples)
    np.testing.assert_allclose(found.variables[0], [-2, -2, 2], atol=1e-6)


# Closed forms

BALLS = [{}, {"norm": 1}, {"norm": math.inf}, {"metric": METRIC, "certain": [2]}, {"metric": ROOT, "norm": 1}]


def measure_gain(slope, norm=2, metric=(1, 1, 1), certain=()):
    stretch = np.linalg.inv(np.diag(metric) if np.ndim(metric) == 1 else metric)
    stretch[list(certain)] = 0
    return 0.2 * cp.norm(stretch @ slope, DUAL[norm])


CLOSED_FORMS = {
    "logistic": (1, cp.logistic, lambda u, gain: WEIGHTS @ cp.logistic(u) + gain),
    "huber": (1, lambda u: cp.huber(u, 0.7), lambda u, gain: WEIGHTS @ cp.huber(u, 0.7) + 1.4 * gain),
    "square": (
        2,
        lambda u: 3 * cp.square(u),
        lambda u, gain: 3 * cp.square(cp.norm(cp.multiply(WEIGHTS**0.5, u)) + gain),
    ),
    "any": (math.inf, lambda u: cp.exp(u) - u, None),
}


@pytest.mark.parametrize("options", BALLS)
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_a_closed_form(name, options, xi, x):
    (order, loss, by_hand), gain = CLOSED_FORMS[name], cp.Variable(nonneg=True)
    slope, cost, levels = cp.hstack([x[:2], -1]), cp.sum_squares(x - 1), SAMPLES @ cp.hstack([x[:2], -1]) + x[2]
    layer = RobustLayer(
        cp.Problem(cp.Minimize(expectation(loss(xi @ slope + x[2])) + cost)), dr.Wasserstein(0.2, order, **options)
    )
    goal = by_hand(levels, gain) if by_hand else WEIGHTS @ cp.maximum(loss(levels + gain), loss(levels - gain))
    solution = layer.solve(SAMPLES, sample_weights=WEIGHTS)
    assert_value(solution, plain(cp.Minimize(goal + cost), [measure_gain(slope, **options) <= gain]))
    if order == 1:
        with pytest.raises(dr.InputError, match="only approached"):
            layer.worst_case(SAMPLES)
        return
    worst, metric = layer.worst_case(SAMPLES, sample_weights=WEIGHTS), options.get("metric", np.ones(3))
    lengths = np.linalg.norm(
        (worst.atoms.numpy() - SAMPLES) @ (np.diag(metric) if metric.ndim == 1 else metric), options.get("norm", 2), 1
    )
    assert (lengths.max() if order == math.inf else (WEIGHTS @ lengths**2) ** 0.5) == pytest.approx(0.2)
    assert_value(worst, solution.value.item())


def test_a_smooth_loss_beside_a_linear_one_shares_its_adversary(xi, x):
    goal = expectation(cp.logistic(xi @ x)) + expectation(xi[0]) + cp.sum_squares(x + 1)
    gain = 0.2 * cp.maximum(1, cp.norm(x + np.eye(3)[0]))
    expected = plain(
        cp.Minimize(cp.mean(cp.logistic(SAMPLES @ x)) + SAMPLES[:, 0].mean() + gain + cp.sum_squares(x + 1))
    )
    assert_value(robust(cp.Minimize(goal), [], dr.Wasserstein(0.2)), expected)


# Sums, recourse and cones


@pytest.mark.parametrize("ambiguity", [dr.Empirical(), dr.Wasserstein(2.0, 2, support=(0, 99)), dr.RankCRSO(2.0, 0.2)])
def test_a_sum_that_separates_takes_many_products(ambiguity):
    demand, order, samples = Uncertain(70), cp.Variable(70, nonneg=True), RANDOM.uniform(5, 15, (8, 70))
    goal = cp.Minimize(expectation(cp.sum(cp.pos(order - demand) + 3 * cp.pos(demand - order))))
    classic = dr.RobustDecision(ambiguity, dr.Newsvendor(1.0, 3.0), dr.Constraints(lower=0, budget=650.0))
    assert_value(robust(goal, [cp.sum(order) == 650], ambiguity, samples), classic.solve(samples).value.item())


def test_recourse_is_chosen_for_each_sample(xi, x):
    extra, extras = Recourse(3, nonneg=True), cp.Variable((12, 3), nonneg=True)
    cost, costs = cp.sum(extra) + cp.sum_squares(extra), cp.sum(extras + cp.square(extras), axis=1)
    problem = cp.Problem(
        cp.Minimize(cp.norm(x) + expectation(cost) + cvar(cost, 0.3)), [x + extra >= xi, cp.sum(extra) <= 2]
    )
    layer = RobustLayer(problem, dr.Empirical(), variables=[extra, x])
    solution = layer.solve(SAMPLES, sample_weights=WEIGHTS)
    goal = cp.Minimize(cp.norm(x) + WEIGHTS @ costs + tail(costs, 0.3, WEIGHTS))
    assert_value(solution, plain(goal, [x[None] + extras >= SAMPLES, cp.sum(extras, axis=1) <= 2]))
    np.testing.assert_allclose(solution.variables[0], extras.value, atol=1e-3)
    for decision in (solution.variables, solution.decision):
        assert layer.nominal_loss(decision, SAMPLES, sample_weights=WEIGHTS).item() == pytest.approx(
            solution.value.item()
        )


def test_under_the_sample_average_risks_nest_and_compose_freely(xi, x):
    gain, rules = xi @ x, [cp.sum(x) == 1]
    goal = expectation(cp.square(gain - expectation(gain))) - cp.log(3 + expectation(cp.exp(xi / 3) @ x))
    by_hand = cp.quad_form(x, np.cov(SAMPLES.T, bias=True)) - cp.log(3 + np.exp(SAMPLES / 3).mean(0) @ x)
    found = robust(cp.Minimize(goal), [*rules, expectation(gain) == 0.2], dr.Empirical())
    assert_value(found, plain(cp.Minimize(by_hand), [*rules, SAMPLES.mean(0) @ x == 0.2]))


def list_certain_parts(x):
    square, diagonal = cp.Variable((3, 3), PSD=True), cp.Variable((3, 3), diag=True)
    scale = cp.Variable(nonneg=True)
    return {
        "entropy": (-cp.sum(cp.entr(x)), [cp.sum(x) == 1]),
        "divergence": (cp.sum(cp.kl_div(x, np.array([1.0, 2, 3]))), []),
        "power": (cp.sum(cp.power(x, 2.5, approx=False)) + cp.sum(cp.inv_pos(x)), []),
        "mean": (-cp.geo_mean(x, approx=False), [cp.sum(x) <= 3]),
        "cones": (
            cp.sum_squares(x),
            [cp.ExpCone(x[0], cp.Constant(1), x[1]), cp.PowCone3D(x[1], x[2], cp.Constant(1), 0.3)],
        ),
        "second order": (0, [cp.SOC(cp.Constant(np.ones(2)), cp.vstack([x, 2 * x[::-1] - 1]), axis=1)]),
        "semidefinite": (cp.trace(square) - cp.log_det(square), [square[0] == x]),
        "eigenvalue": (cp.lambda_max(diagonal + ROOT @ ROOT.T), [cp.diag(diagonal) == x, x >= -1]),
        "perspective": (cp.perspective(cp.sum_squares(x), scale) + scale, [scale >= 0.5]),
        "indicator": (cp.transforms.indicator([cp.norm1(x) <= 1]), []),
        "partial": (partial_optimize(cp.Problem(cp.Minimize(cp.norm(x - scale)), [scale >= 1]), [scale]), []),
        "many powers": (cp.sum_squares(x - [1, 2, 5]), [cp.PowConeND(x[:2], x[2], np.array([0.3, 0.7]))]),
        "fraction": (cp.matrix_frac(x, ROOT @ ROOT.T) + cp.tv(x) + cp.sum_largest(x, 2), []),
    }


@pytest.mark.parametrize("name", list_certain_parts(cp.Variable(3)))
def test_the_certain_part_may_be_anything_convex(name, xi, x):
    cost, rules = list_certain_parts(x)[name]
    expected = plain(cp.Minimize(SAMPLES.mean(0) @ x + 0.1 * cp.norm(x) + cost), rules)
    assert_value(robust(cp.Minimize(expectation(xi @ x) + cost), rules, dr.Wasserstein(0.1)), expected)


def test_a_limit_of_infinity_is_lifted(xi, x):
    goal = cp.Minimize(cp.sum_squares(x - 1))
    assert_value(robust(goal, [cvar(xi @ x, 0.3) <= np.inf, x <= [np.inf, 0, 2]], dr.Wasserstein(0.1)), 1.0)


def test_a_long_horizon_stays_sparse():
    hours = 600
    price, flow, prices = Uncertain(hours), cp.Variable(hours, bounds=[-1, 1]), 40 + 8 * RANDOM.normal(size=(10, hours))
    level = 2 + cp.cumsum(flow)
    rules, wear = [level >= 0, level <= 4], cp.sum_squares(cp.diff(flow))
    found = robust(cp.Minimize(expectation(price @ flow) + wear), rules, dr.Wasserstein(3.0), prices)
    assert found.backend == "cvxpylayers"
    assert_value(found, plain(cp.Minimize(prices.mean(0) @ flow + 3 * cp.norm(flow) + wear), rules))


@pytest.mark.parametrize(
    "ambiguity", [dr.Moment(1.3, 0.1), dr.LinearCRSO(0.1, 1.2), dr.RankCRSO(0.1, 0.1, rank_order=1)]
)
@pytest.mark.parametrize("alpha", [0.3, 1.0])
def test_parameters_shift_and_scale_the_outcome_and_weigh_a_risk(ambiguity, alpha, xi):
    weights, shift, scale, factor, share = (
        cp.Variable(3, nonneg=True),
        cp.Parameter(3),
        cp.Parameter(),
        *(cp.Parameter(nonneg=True) for _ in range(2)),
    )
    loss = -(shift + scale * xi) @ weights
    problem = cp.Problem(cp.Minimize(expectation(loss) + factor * cvar(loss, share)), [cp.sum(weights) == 1])
    found = RobustLayer(problem, ambiguity, [shift, scale, factor, share]).solve(SAMPLES, METRIC / 9, -2.0, 0.7, alpha)
    classic = dr.RobustPortfolio(ambiguity, dr.MeanCVaR(0.7, alpha))
    assert_value(
        found,
        classic.solve(
            METRIC / 9 - 2 * SAMPLES, **{"radius": 0.2} if "radius" in ambiguity.domains else {}
        ).value.item(),
    )


@pytest.mark.parametrize("name", textbook.PROBLEMS)
def test_a_textbook_problem_agrees_with_its_dual(name, backend):
    problem, ball, dual, samples, given, variable, data = textbook.PROBLEMS[name](np.random.default_rng(0), 2)
    solution = RobustLayer(problem, ball, list(given), [variable], backend=backend).solve(data, *given.values())
    for parameter, values in ({samples: data} | given).items():
        parameter.value = values[1]
    assert solution.value[1].item() == pytest.approx(dual.solve(cp.CLARABEL), rel=1e-5)
    np.testing.assert_allclose(solution.variables[0][1], variable.value, atol=2e-3)


def test_two_published_values():
    """From the documentation of RSOME."""
    for write, value in ((published.write_budget_portfolio, 1.1709), (published.write_production, 44272.827)):
        layer, samples, _ = write()
        assert layer.solve(samples).value.item() == pytest.approx(value, rel=1e-7, abs=5e-5)
