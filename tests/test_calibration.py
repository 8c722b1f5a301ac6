"""A calibrated radius keeps its promise on fresh data, and is the least that does."""

import copy
import math

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import normal, portfolio
from scipy import optimize, stats

import drlayers as dr
from drlayers._calibration.search import Point, find_least
from drlayers.cvxpy import Recourse, RobustLayer, Uncertain, cvar, expectation

HISTORY = 0.004 + 0.02 * (normal(252, 3) + normal(252, 1, seed=1))
SIZES = {"window": 12, "hold": 8}
WINDOWS = HISTORY.unfold(0, 20, 8).mT
CASH = {"budget": "free", "A_ub": torch.ones(1, 3), "b_ub": 1.0}
WIDE = {
    "ball": lambda **learn: dr.Wasserstein(0.001, **learn),
    "relative": lambda **learn: dr.Wasserstein(0.001, 2, relative=True, **learn),
    "linear": lambda **learn: dr.LinearCRSO(0.001, 3.0, **learn),
    "rank": lambda **learn: dr.RankCRSO(0.001, 0.3, **learn),
    "divergence": lambda **learn: dr.Divergence(0.001, **learn),
}


def count_held(layer, **arguments):
    solution = layer.solve(WINDOWS[:, :12], **arguments)
    return int((solution.value >= layer.nominal_loss(solution.decision, WINDOWS[:, 12:])).sum())


def capped(ambiguity=None, bound=0.02, **constraints):
    limits = dr.Constraints(**constraints or CASH, risk=dr.RiskLimit(dr.CVaR(0.2), bound))
    return dr.RobustPortfolio(ambiguity or dr.Wasserstein(1e-4), dr.MeanCVaR(c=0), limits)


@pytest.mark.parametrize("name", WIDE)
@pytest.mark.parametrize("learn", [(), ("radius",)])
def test_the_radius_is_the_least_that_bounds_enough_windows(name, learn):
    layer = dr.RobustPortfolio(WIDE[name](learn=learn), dr.MeanCVaR(c=0.5, alpha=0.5)).float()
    report = dr.calibrate(layer, HISTORY, confidence=0.8, **SIZES)
    needed = math.ceil(0.8 * (len(WINDOWS) + 1))
    assert layer.ambiguity.radius.item() == report.radius
    assert count_held(layer) == round(report.held * report.windows) >= needed
    assert all(count_held(layer, radius=share * report.radius) < needed for share in (0.997, 0.7, 0.3, 0.01))
    assert report.interval == pytest.approx(stats.binomtest(count_held(layer), 30).proportion_ci(method="wilson"), 1e-3)
    assert report.solves <= 22 * report.windows


def test_the_price_is_the_change_in_the_pooled_loss():
    layer = portfolio("wasserstein")
    report = dr.calibrate(layer, HISTORY, **SIZES)
    losses = []
    for radius in (report.radius, 0.0):
        gains = WINDOWS[:, 12:] @ layer(WINDOWS[:, :12], radius=radius)[..., None]
        losses.append(layer.nominal_loss([1.0], gains.flatten(0, 1)).item())
    assert (report.loss, report.price) == pytest.approx((losses[0], losses[0] - losses[1]), abs=1e-5)
    assert f"{report.held:.1%} of 30 windows" in str(report)


@pytest.mark.parametrize("degrees", [math.inf, 2.5])
@pytest.mark.parametrize("confidence", [0.8, 0.9, 0.95])
def test_the_value_covers_fresh_windows(confidence, degrees):
    """With 19 windows, each data set's coverage has a beta distribution whose mean is the confidence."""
    random, covered, sets = np.random.default_rng(0), [], 40
    for _ in range(sets):
        rows = torch.tensor(
            0.02 * (random.standard_t(degrees, (119, 10, 2)) if degrees < 9 else random.normal(size=(119, 10, 2)))
        )
        layer = dr.RobustPortfolio(dr.Wasserstein(0.01), dr.CVaR(0.5))
        dr.calibrate(layer, rows[:19].flatten(0, 1), window=5, hold=5, confidence=confidence, overlap=False)
        solution = layer.solve(rows[19:, :5])
        covered.append((solution.value >= layer.nominal_loss(solution.decision, rows[19:, 5:])).double().mean())
    error = (confidence * (1 - confidence) * (1 / 21 + 1 / 100) / sets) ** 0.5
    assert abs(np.mean(covered) - confidence) < 3 * error


def realised_tail(layer, history, window, **arguments):
    losses = -(layer(history[:-1].unfold(0, window, 1).mT, **arguments) * history[window:]).sum(1)
    return losses.topk(len(losses) // 5).values.mean().item()


def test_a_cap_holds_out_of_sample_once_calibrated():
    layer, fresh = capped(), 0.004 + 0.02 * (normal(2012, 3, seed=2) + normal(2012, 1, seed=3))
    assert realised_tail(layer, fresh, 12) > 0.023
    radii = [dr.calibrate(layer, HISTORY, window=12, confidence=each).radius for each in (0.5, 0.8)]
    report = dr.calibrate(layer, HISTORY, window=12, confidence=0.95)
    assert radii[0] < radii[1] < report.radius
    assert 0.95 <= report.held < 0.96
    excess, low, high = report.excesses["risk"]
    assert low < excess == pytest.approx(realised_tail(layer, HISTORY, 12) - 0.02, abs=1e-7)
    assert 0 < high < 0.001
    assert 0.012 < realised_tail(layer, fresh, 12) < 0.02


class Judged(Exception):
    """Ends a calibration with its verdict on one radius."""


@pytest.mark.parametrize(("degrees", "shortfall"), [(1e9, 0.0), (3, 0.02)])
def test_a_cap_holds_about_as_often_as_asked(degrees, shortfall, monkeypatch):
    """On heavy tails the bootstrap is known to fall short, as the guide says. It must not fall further."""
    random, confidences, sets = np.random.default_rng(0), np.array([0.8, 0.9, 0.95]), 500

    def draw(*shape):
        return torch.tensor(0.01 + 0.02 * random.standard_t(degrees, (*shape, 1)))

    # With one asset the decision has a closed form, so the true risk can be measured on many windows.
    past, future = draw(400_000, 10), draw(400_000, 5)
    means, tails = past.mean(1), -past.topk(2, 1, largest=False).values.mean(1)

    def decide(radius):
        return 0.005 / (tails + radius / 0.2).clamp_min(0.005) * (means > radius)

    def measure_excess(radius):
        losses = -(decide(radius)[:, None] * future).flatten()
        return losses.topk(len(losses) // 5, sorted=False).values.mean().item() - 0.005

    needed, layer = optimize.brentq(measure_excess, 0, 0.02, xtol=1e-6), capped(bound=0.005, budget="free", upper=1.0)
    assert (layer(past[:20], radius=needed) - decide(needed)[:20]).abs().median() < 1e-4

    def calibrate(history, confidence=0.9):
        return dr.calibrate(layer, history, window=10, hold=10, confidence=confidence).radius

    def judge_needed(evaluate, _):
        raise Judged(evaluate([needed])[0].detail[0])

    # A search ends above the needed radius if it rejects that one. So one verdict stands in for three searches.
    histories, shares = draw(sets, 260), []
    with monkeypatch.context() as patch:
        patch.setattr("drlayers._calibration.calibrate.find_least", judge_needed)
        for history in histories:
            with pytest.raises(Judged) as stopped:
                calibrate(history)
            (verdict,) = stopped.value.args
            shares.append(verdict.held / verdict.trials)
    held = np.array(shares)[:, None] < confidences
    assert (abs(held.mean(0) + shortfall - confidences) < 3 * np.sqrt(confidences * (1 - confidences) / sets)).all()
    for kept, confidence in zip(held.T, confidences, strict=True):
        assert calibrate(histories[kept][0], confidence) > needed > calibrate(histories[~kept][0], confidence)


def test_a_layer_with_limits_may_promise_its_value_instead():
    report = dr.calibrate(capped(bound=0.2, budget=1.0), HISTORY, promise="value", **SIZES)
    assert "value" in report.promise
    assert not report.excesses


@pytest.mark.parametrize("limited", [False, True])
def test_a_problem_in_cvxpy_gets_the_same_radius(limited):
    xi, x, cap = Uncertain(3), cp.Variable(3, nonneg=True), cp.Parameter(name="cap")
    rules = (
        [cp.sum(x) <= 1, cvar(-xi @ x, 0.2) <= cap * np.array([1, 2])] if limited else [cp.sum(x) == 1, x <= 50 * cap]
    )
    goal = cp.Maximize(expectation(xi @ x) - (0 if limited else cvar(-xi @ x, 0.5)))
    written = RobustLayer(cp.Problem(goal, rules), dr.Wasserstein(0.1), [cap], [x])
    ready = capped() if limited else dr.RobustPortfolio(dr.Wasserstein(0.1), dr.MeanCVaR(1, 0.5))
    found, wanted = dr.calibrate(written, HISTORY, cap=0.02, **SIZES), dr.calibrate(ready, HISTORY, **SIZES)
    assert (found.radius, found.loss) == pytest.approx((wanted.radius, wanted.loss), rel=3e-3)
    assert len(found.excesses) == 2 * limited


@pytest.mark.parametrize("given", [False, True])
def test_a_written_tail_needs_enough_rows(given):
    xi, x, share = Uncertain(3), cp.Variable(3, nonneg=True), cp.Parameter(name="share", pos=True)
    rules = [cp.sum(x) <= 2 * share, cvar(-xi @ x, share / 50 if given else 0.01) <= 0.02]
    layer = RobustLayer(cp.Problem(cp.Maximize(expectation(xi @ x)), rules), dr.Wasserstein(0.1), [share], [x])
    with pytest.raises(dr.InputError, match="about 500 rows"):
        dr.calibrate(layer, HISTORY, share=0.5, **SIZES)


def test_a_limit_that_cannot_be_scored_is_refused():
    xi, order, late = Uncertain(3), cp.Variable(3), Recourse(3, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum(order)), [order + late >= xi, expectation(cp.sum(late)) <= 0.05])
    with pytest.raises(dr.InputError, match="cannot be scored"):
        dr.calibrate(RobustLayer(problem, dr.Divergence(0.1)), HISTORY, **SIZES)


def test_trading_costs_count_on_both_sides():
    plain, charged = (
        portfolio("wasserstein", dr.Constraints(**each)) for each in ({}, {"cost": 1e-7, "previous": 1 / 3})
    )
    assert dr.calibrate(charged, HISTORY, **SIZES).radius == pytest.approx(
        dr.calibrate(plain, HISTORY, **SIZES).radius, 5e-3
    )
    frozen = portfolio("wasserstein", dr.Constraints(cost=10.0, previous=1 / 3))
    radius = dr.calibrate(frozen, HISTORY, **SIZES).radius
    equal = torch.full((3,), 1 / 3).double()
    spare = plain.robust_loss(equal, WINDOWS[:, :12], radius=radius) - plain.nominal_loss(equal, WINDOWS[:, 12:])
    assert spare.topk(28).values[-1].item() == pytest.approx(0, abs=2e-4)


def test_dates_gaps_and_an_earlier_tuning():
    frame = pd.DataFrame(HISTORY.numpy(), pd.date_range("2020-01-01", periods=252), ["a", "b", "c"])
    layer = dr.RobustPortfolio(dr.LinearCRSO(0.01, 3.0, learn=("radius", "gamma")), dr.MeanCVaR(0.5, 0.5))
    dr.tune(layer, frame[:100], steps=1, starts=0, **SIZES)
    gamma = layer.ambiguity.gamma.item()
    with torch.inference_mode():
        gaps = dr.calibrate(layer, frame.assign(d=np.nan), confidence=0.7, **SIZES)
    assert dr.calibrate(layer, frame, confidence=0.7, **SIZES).radius == pytest.approx(gaps.radius, rel=3e-3)
    assert layer.ambiguity.gamma.item() == gamma
    assert all(each.grad is None for each in layer.parameters())
    with pytest.raises(dr.InputError, match="dates must rise"):
        dr.calibrate(layer, frame[::-1], **SIZES)


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (lambda: portfolio("wasserstein"), {"confidence": 0.99}, "at least 99 windows, but the history has 30"),
        (capped, {"confidence": 0.99}, "rows after the first window"),
        (lambda: portfolio(dr.LinearCRSO(0.01, 0.01 + 1)), {"hold": 1, "confidence": 0.99}, "Raise gamma"),
        (lambda: portfolio("divergence"), {"confidence": 0.95}, "beyond the samples"),
        (lambda: capped(bound=0.03, budget=1.0), {}, "such as cash"),
        (lambda: portfolio("moment"), {}, "no radius"),
        (lambda: portfolio("wasserstein"), {"radius": 1.0}, "must not give"),
        (lambda: portfolio("wasserstein"), {"promise": "limits"}, "needs a layer with a risk limit"),
        (lambda: portfolio("wasserstein"), {"confidence": 90}, "confidence must be"),
    ],
)
def test_a_refusal_says_what_would_help_and_changes_nothing(build, options, message):
    layer = build()
    before = copy.deepcopy(layer.state_dict())
    with pytest.raises(dr.InputError, match=message):
        dr.calibrate(layer, HISTORY, **SIZES | options)
    torch.testing.assert_close(layer.state_dict(), before, rtol=0, atol=0)
    assert layer.on_failure == "raise"


@pytest.mark.parametrize(
    ("margin", "root"),
    [
        (lambda r: r.log() - 1, math.e),
        (lambda r: (r - 5).relu() - 0.5, 5.5),
        (lambda r: (r > 6.1).double() - 0.5 + 0 * r, 6.1),
        (lambda r: (0.01 - (r - 3).square()).maximum(r - 40), 2.9),
        (lambda r: (r - 1.5).minimum(2.5 - r).maximum(r - 9), 1.5),
    ],
    ids=["smooth", "flat", "a step", "a peak between two radii", "three roots"],
)
def test_the_search_finds_the_first_root(margin, root):
    def evaluate(radii):
        margins = margin(given := torch.tensor(radii, dtype=torch.float64, requires_grad=True))
        return [*map(Point, radii, margins.tolist(), torch.autograd.grad(margins.sum(), given)[0].tolist())]

    points = find_least(evaluate, [2.0**power for power in range(8)])
    assert next(each for each in points if each.margin >= 0).radius == pytest.approx(root, rel=1e-3)
