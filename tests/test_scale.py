"""The answer is right at any size of the decision, and a limit that does not bind changes nothing."""

import math
from functools import cache
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import cvxpy_mean_cvar, double, normal, portfolio, returns

import drlayers as dr
from drlayers._backends.interior.regions import axes

SAMPLES = returns(20, 4, seed=1) + double([-0.02, 0, 0.01, 0.03])
HELD = np.array([0.1, 0.2, 0.3, 0.4])
BAND = np.array([[1.0] * 4, [-1.0] * 4])
BETAS = np.array([[1.1, 0.9, 1.2, 0.8]])


def layer(constraints, c=0.05, **options):
    return dr.RobustPortfolio(dr.Wasserstein(0.002), dr.MeanCVaR(c, 0.3), dr.Constraints(**constraints), **options)


def plain(rules, c=0.05):
    x = cp.Variable(4)
    objective = cvxpy_mean_cvar(SAMPLES.numpy(), x, c) + 0.002 * (1 + c / 0.3) * cp.norm(x)
    return cp.Problem(cp.Minimize(objective), rules(x)).solve(cp.CLARABEL), x.value


def assert_solves(solution, rules, size=1.0, c=0.05):
    value, decision = plain(rules, c)
    assert solution.value.item() / size == pytest.approx(value, abs=1e-7)
    np.testing.assert_allclose(solution.decision / size, decision, atol=5e-4)


BOOKS = {
    "band": (
        lambda s: {"budget": "free", "A_ub": BAND, "b_ub": [s, -0.9 * s]},
        lambda x: [x >= 0, BAND @ x <= [1, -0.9]],
    ),
    "turnover": (
        lambda s: {"budget": "free", "previous": HELD * s, "turnover": 0.3 * s},
        lambda x: [x >= 0, cp.norm1(x - HELD) <= 0.3],
    ),
    "neutral": (lambda s: {"budget": 0, "gross": 2 * s}, lambda x: [cp.sum(x) == 0, cp.norm1(x) <= 2]),
}


@pytest.mark.parametrize("size", [1e-6, 1e9])
@pytest.mark.parametrize("name", BOOKS)
def test_amounts_in_any_unit(name, size, backend):
    constraints, rules = BOOKS[name]
    assert_solves(layer(constraints(size), backend=backend).solve(SAMPLES), rules, size)


@pytest.mark.parametrize("size", [1e-6, 1e6, 1e9])
@pytest.mark.parametrize(
    "rules",
    [
        lambda x, s=1: [cp.sum(x) == s, cp.norm(x) <= 0.6 * s, x <= 1e6 * s],
        lambda x, s=1: [cp.norm(x) <= s],
        lambda x, s=1: [cp.sum(x) == s, cp.quad_form(x, SAMPLES.T.cov().numpy()) <= (0.04 * s) ** 2],
        lambda x, s=1: [cp.sum(x) == s, cp.sum(cp.square(x)) <= 0.4 * s**2],
        lambda x, s=1: [cp.sum_squares(x) <= s**2],
        lambda x, s=1: [cp.norm(x - s * HELD) <= 0.1 * s],
        lambda x, s=1: [cp.sum(x) == s, cp.sum(cp.inv_pos(x)) <= 1.01 * x.size**2 / s],
        lambda x, s=1: [
            cp.sum(x) == s,
            (over := cp.Variable(x.size)) >= 1e3 * cp.pos(x - s / x.size),
            cp.sum(over) <= 100 * s,
        ],
    ],
    ids=["forced", "capped", "variance", "squares", "capped squares", "nearby", "inverses", "further variables"],
)
def test_custom_constraints_in_any_unit(rules, size):
    solution = layer({"budget": "free", "custom": lambda x: rules(x, size)}).solve(SAMPLES)
    assert_solves(solution, lambda x: [x >= 0, *rules(x)], size)


@pytest.mark.parametrize("smoothing", [0, 0.01])
@pytest.mark.parametrize("name", BOOKS)
def test_a_distant_limit_changes_nothing(name, smoothing, backend):
    book = layer(BOOKS[name][0](1.0), backend=backend, smoothing=smoothing)
    limited = book(SAMPLES, upper=double([[1e3], [1e9], [1e300]]))
    torch.testing.assert_close(limited, book(SAMPLES).expand(3, 4), atol=2e-4, rtol=0)


@pytest.mark.parametrize("budget", [1e-17, 2.0**-26, -1e-4, 0.01])
def test_a_small_budget_is_not_the_book_s_size(budget, backend):
    solution = layer({"budget": budget, "gross": 2, "upper": 1e9}, backend=backend).solve(SAMPLES)
    assert_solves(solution, lambda x: [cp.sum(x) == budget, cp.norm1(x) <= 2])


def test_each_problem_of_a_batch_finds_its_own_size_and_smoothing():
    book = layer({"budget": 0, "lower": -0.5, "upper": 0.5, "A_eq": BETAS, "b_eq": 0}, smoothing=0.01)
    decisions = book(SAMPLES, b_eq=double([[0], [1e-9]]))
    torch.testing.assert_close(*decisions, atol=1e-6, rtol=0)


def test_holding_nothing_is_found_under_a_huge_limit():
    solution = layer({"budget": 0, "gross": 1e9}, c=100).solve(SAMPLES)
    assert plain(lambda x: [cp.sum(x) == 0, cp.norm1(x) <= 1], c=100)[0] == pytest.approx(0, abs=1e-7)
    assert solution.decision.abs().max() < 1e-6


def test_leverage_that_no_limit_announces(backend):
    # The two assets all but cancel, so the best book is a thousand times the budget, far inside its bounds.
    shock = normal(9, 1)
    samples = 0.05 * shock * double([1, 1.001])
    book = dr.RobustPortfolio(dr.Empirical(), dr.CVaR(0.2), dr.Constraints(lower=-1e12), backend)
    torch.testing.assert_close(book(samples), double([1001, -1000]), atol=0.01, rtol=0)


def test_constraints_that_force_a_far_larger_decision_than_each_shows():
    limits = {"budget": 1, "lower": -math.inf, "A_eq": [[1, 1.001, 1, 1]], "b_eq": [0]}
    assert layer(limits, c=100)(SAMPLES)[1].item() == pytest.approx(-1000, rel=1e-6)


def test_a_loss_s_constant_does_not_loosen_the_tolerance():
    plain_loss, raised = (dr.PiecewiseUtility([1.0, 4.0], level) for level in (0.0, 1e7))
    wanted, found = (dr.RobustPortfolio(dr.Wasserstein(0.01), loss)(SAMPLES) for loss in (plain_loss, raised))
    torch.testing.assert_close(found, wanted, atol=1e-5, rtol=0)


def test_a_tiny_budget_beside_a_loss_with_a_size_of_its_own(backend):
    # |ξ₀ − xᵀξ| is least at x = (1, −1), where the budget of all but zero says nothing of the size.
    samples, sides = torch.cat([normal(9, 1), torch.zeros(9, 1)], 1), double([1, -1])[:, None]
    loss = dr.PiecewiseAffine(-sides[..., None] * torch.eye(2), sides * double([1, 0]))
    tracker = dr.RobustDecision(dr.Empirical(), loss, dr.Constraints(budget=1e-12), backend)
    torch.testing.assert_close(tracker(samples), double([1, -1]), atol=1e-5, rtol=0)


def test_holdings_in_float32_can_be_held(backend):
    held = torch.softmax(torch.arange(4.0), 0)
    assert held.double().sum() != 1
    found = layer({}, backend=backend)(SAMPLES.float(), previous=held, turnover=0.0)
    torch.testing.assert_close(found, held, atol=1e-6, rtol=0)


def test_a_limit_without_room_has_the_price_of_loosening_it():
    book = layer({"lower": [0.3, 0, 0, 0], "upper": [0.3, 1, 1, 1]})
    solution, looser = book.solve(SAMPLES), book.solve(SAMPLES, lower=[0.3 - 1e-4, 0, 0, 0])
    assert solution.multipliers["lower"][0].item() == pytest.approx(
        (solution.value - looser.value).item() / 1e-4, rel=0.01
    )
    assert solution.multipliers["upper"][0].item() == pytest.approx(0, abs=1e-7)


EIGH = torch.linalg.eigh
OTHER_LIBRARIES = {
    "LAPACK": EIGH,
    "the triangles swapped": lambda matrices, UPLO: EIGH(matrices.mT, UPLO={"U": "L", "L": "U"}[UPLO]),
    "always from the top": lambda matrices, UPLO: EIGH(matrices.mT if UPLO == "U" else matrices),
}


@pytest.fixture(params=OTHER_LIBRARIES)
def any_eigensolver(request, monkeypatch):
    monkeypatch.setattr(torch.linalg, "eigh", OTHER_LIBRARIES[request.param])
    monkeypatch.setattr(axes, "_choose_way", cache(axes._choose_way.__wrapped__))


@pytest.mark.parametrize("newton", ["dense", "matrix_free"])
def test_a_covariance_whose_axes_span_many_magnitudes(newton, any_eigensolver):
    """The solver's basis must stay orthogonal along its shortest axes too, or the residuals stall."""
    samples = returns(24, 12, 8) * torch.logspace(0, -6, 8)
    given = {"sample_weights": torch.logspace(0, -13, 12), "radius": torch.logspace(-9, -4, 24)}
    found = portfolio(dr.LinearCRSO(1.0, 80.0), max_iterations=40, native=False, newton=newton).solve(samples, **given)
    with (
        mock.patch.object(torch.linalg, "eigh", EIGH),
        mock.patch.object(axes, "_choose_way", return_value=axes.WAYS[0]),
    ):
        wanted = portfolio(dr.LinearCRSO(1.0, 80.0), max_iterations=40).solve(samples, **given)
    torch.testing.assert_close(found.value, wanted.value, atol=1e-8, rtol=0)


@pytest.mark.parametrize("native", [True, False])
def test_a_solve_that_stalls_starts_again_from_farther_out(native):
    """Holding nothing is best, but the turnover forbids it, and that limit's price is far above the first guess."""
    samples, previous = returns(20, 5), double([0.07, 0.03, 0.89, 0.01, 0.0])
    given = {"gamma": torch.logspace(2, 5, 12), "turnover": torch.linspace(0.4, 0.98, 12)}
    limits = dr.Constraints(lower=0.0, previous=previous, turnover=1.0)
    found, wanted = (
        dr.RobustDecision(dr.Moment(), dr.MeanCVaR(), limits, **path).solve(samples, **given)
        for path in ({"native": native}, {"backend": "cvxpylayers"})
    )
    torch.testing.assert_close(found.value, wanted.value, atol=0, rtol=1e-5)


@pytest.mark.parametrize("native", [True, False])
def test_a_solution_a_million_spreads_away_up_a_gentle_slope(native):
    """The adversary's gain falls with each unit ordered, as far as the support's end, and holding is free."""
    demands, weights = double([[1e-4, 1e-4], [0.7, 1.3]]), double([1.0, 1e-15])
    ambiguity = dr.Wasserstein(3e-5, support=(0.0, [0.9, 1.6]))
    parts = ambiguity, dr.Newsvendor([0.2, 0.0], [2.7, 5.7]), dr.Constraints(lower=0.0, upper=3.0)
    solution = dr.RobustDecision(*parts, native=native).solve(demands, weights)
    assert solution.decision[1] >= 1.599
    assert solution.value.item() == pytest.approx(2.7 * 3e-5, rel=1e-3)


@pytest.mark.parametrize("native", [True, False])
def test_the_weights_of_a_sharp_softmax_do_not_block_the_steps(native):
    generator = torch.Generator().manual_seed(0)
    weights = (20 * torch.randn(50, 100, generator=generator, dtype=torch.float64)).softmax(1)
    parts = dr.Wasserstein(1e-6, order=2, norm=1), dr.MeanCVaR(), dr.Constraints(lower=-1.0, upper=1.0, budget=0.0)
    found = dr.RobustDecision(*parts, native=native).solve(returns(100, 8), weights)
    assert found.iterations.max() <= 35
    wanted = dr.RobustDecision(*parts, backend="cvxpylayers").solve(returns(100, 8), weights[:3])
    torch.testing.assert_close(found.value[:3], wanted.value, atol=1e-7, rtol=1e-5)


def test_holding_nothing_under_order_two_where_the_other_pieces_lie_far_below():
    depths = torch.logspace(3, 6, 12, dtype=torch.float64)[:, None] * double([1.0, 0.25, 0.0])
    parts = dr.Wasserstein(0.05, order=2), dr.PiecewiseUtility([0.25, 4.0, 4.5], None), dr.Constraints(lower=0.0)
    solution = dr.RobustDecision(*parts).solve(returns(2, 4) / 10, intercepts=depths)
    assert solution.decision.abs().max() < 1e-6
    assert solution.value.abs().max() < 1e-8


def test_a_nearly_weightless_sample_beside_one_at_zero():
    samples, weights = double([[0.0, 0.0, 0.0], [0.02, 0.01, 0.01]]), double([1.0, 1e-37])
    spread = 0.02 * weights[1].sqrt()
    assert portfolio(dr.Empirical()).solve(samples, weights).value.abs() < 1e-6 * spread


@pytest.mark.parametrize("demand", [1e-4, 1e-7, 1e-10])
@pytest.mark.parametrize("ambiguity", [dr.Wasserstein(1.0, order=2), dr.Moment(sigma0=[[1.0]])])
def test_an_order_that_the_set_takes_far_beyond_the_data(ambiguity, demand):
    """Around a constant demand, both sets allow a deviation of one, so the order and its cost are Scarf's."""
    layer = dr.RobustDecision(ambiguity, dr.Newsvendor(1.0, 9.0), dr.Constraints(lower=0.0))
    solution = layer.solve(double([[demand], [demand]]))
    assert solution.decision.item() == pytest.approx(demand + 4 / 3, rel=1e-5)
    assert solution.value.item() == pytest.approx(3, rel=1e-6)


@pytest.mark.parametrize("upper", [1e10, 1e13, None])
@pytest.mark.parametrize("norm", [1, float("inf")])
def test_a_loss_that_falls_for_ever_comes_next_to_its_limit(norm, upper):
    """With no holding cost the worst shortage falls as 1/x, so the least loss is next to zero."""
    ambiguity, loss = dr.LinearCRSO(0.1, 1000, norm=norm), dr.Newsvendor(0.0, [1.0, 0.7, 1.9])
    layer = dr.RobustDecision(ambiguity, loss, dr.Constraints(lower=0, upper=upper))
    assert layer.solve(5 + normal(40, 3)).value.item() == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("bound", [0.1, 1e-4, 1e-5])
def test_a_distant_order_matches_scarfs_bound_or_fails(bound, backend):
    """The worst shortage of an order that is d above the mean is (√(σ² + d²) − d)/2."""
    limits = dr.Constraints(lower=0, risk=dr.RiskLimit(dr.Newsvendor(0.0, 1.0), bound))
    layer = dr.RobustDecision(dr.Moment(10.0), dr.Newsvendor(1.0, 2.0), limits, backend, max_iterations=300)
    demand, wanted = double([[4.0], [6.0]]), pytest.approx(5 + 10 / (4 * bound) - bound, rel=1e-3)
    if backend == "torch" or bound == 0.1:
        assert layer(demand).item() == wanted
    else:
        layer.on_failure = "mask"
        solution = layer.solve(demand)
        assert solution.decision.item() == wanted if solution.converged else solution.status != dr.Status.INFEASIBLE


def test_a_limit_that_only_a_distant_decision_meets_is_not_called_infeasible():
    shortage, demand = dr.Newsvendor(0.0, [1.0, 0.7, 1.9]), 5 + normal(40, 3)
    limits = dr.Constraints(lower=0, risk=dr.RiskLimit(shortage, 0.05))
    ambiguity = dr.LinearCRSO(0.1, 3000, norm=float("inf"))
    layer = dr.RobustDecision(ambiguity, dr.Newsvendor(1.0, 2.0), limits, max_iterations=300)
    worst = dr.RobustDecision(layer.ambiguity, shortage).robust_loss(layer(demand), demand)
    assert worst.item() == pytest.approx(0.05, rel=1e-3)
