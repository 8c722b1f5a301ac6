"""Divergence balls, against their primals and against duals in plain cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from drlayers._experiments.helpers.stressing import additions, cases, checks

import drlayers as dr
from drlayers.cvxpy import Recourse, RobustLayer, Uncertain, cvar, expectation

RANDOM = np.random.default_rng(0)
SAMPLES, WEIGHTS = 0.1 + RANDOM.normal(size=(12, 3)), RANDOM.dirichlet(np.full(12, 4))
KINDS = pytest.mark.parametrize("kind", cases.DIVERGENCES)


def measure(kind, p, w):
    return {
        "kl": lambda: cp.sum(cp.rel_entr(p, w)),
        "chi2": lambda: cp.sum_squares((p - w) / np.sqrt(w)),
        "hellinger": lambda: 2 - 2 * np.sqrt(w) @ cp.sqrt(p),
        "tv": lambda: cp.norm1(p - w) / 2,
    }[kind]()


def worst_mean(kind, radius, losses, tails=None, alpha=1.0):
    """The primal of the mean of the losses, plus the CVaR of the `tails`."""
    p, q = cp.Variable((2, len(WEIGHTS)), nonneg=True)
    rules = [cp.sum(p) == 1, measure(kind, p, WEIGHTS) <= radius, cp.sum(q) == 1, alpha * q <= p + (tails is None)]
    return cp.Problem(cp.Maximize(p @ losses + (0 if tails is None else q @ tails)), rules).solve(cp.CLARABEL)


def portfolio(kind, radius=0.2, **options):
    return dr.RobustPortfolio(dr.Divergence(radius, kind), dr.MeanCVaR(c=1, alpha=0.3), **options)


@KINDS
def test_the_value_and_the_worst_case_are_the_primal_s(kind, backend):
    layer = portfolio(kind, backend=backend)
    solution, worst = layer.solve(SAMPLES, WEIGHTS), layer.worst_case(SAMPLES, WEIGHTS)
    losses = -SAMPLES @ solution.decision.numpy()
    assert solution.value.item() == pytest.approx(worst_mean(kind, 0.2, losses, losses, 0.3), abs=2e-6)
    assert worst.value.item() == pytest.approx(solution.value.item(), abs=1e-6)
    assert measure(kind, worst.probabilities.numpy(), WEIGHTS).value == pytest.approx(0.2, abs=1e-6)
    np.testing.assert_allclose(worst.atoms, SAMPLES, atol=1e-12)
    above, below = layer.solve(SAMPLES, WEIGHTS, radius=[0.2001, 0.1999]).value
    assert solution.multipliers["radius"].item() == pytest.approx((above - below).item() / 2e-4, rel=2e-3)


@KINDS
@pytest.mark.parametrize("smoothing", [0.0, 1e-3])
def test_the_edges_are_the_sample_average_and_the_worst_sample(kind, smoothing, backend):
    x = cp.Variable(3, nonneg=True)
    worst = cp.Problem(cp.Minimize(2 * cp.max(-SAMPLES @ x)), [cp.sum(x) == 1]).solve(cp.CLARABEL)
    average = dr.RobustPortfolio(dr.Empirical(), dr.MeanCVaR(c=1, alpha=0.3)).solve(SAMPLES, WEIGHTS).value.item()
    radii = torch.tensor([1e3, 0, 1e15, 1e-16, 1e300], dtype=torch.float64, requires_grad=True)
    values = portfolio(kind, backend=backend, smoothing=smoothing).solve(SAMPLES, WEIGHTS, radius=radii).value
    np.testing.assert_allclose(values.detach(), [worst, average, worst, average, worst], atol=1e-6 + 3 * smoothing)
    assert torch.autograd.grad(values.sum(), radii)[0].isfinite().all()


@KINDS
def test_a_tiny_radius_adds_what_its_expansion_says(kind):
    losses, radius = -SAMPLES[:, 0], 1e-6 if kind == "tv" else 1e-12
    layer, mean = dr.RobustPortfolio(dr.Divergence(radius, kind), dr.MeanCVaR(c=0), tolerance=1e-10), WEIGHTS @ losses
    deviation = np.sqrt(radius * WEIGHTS @ (losses - mean) ** 2)
    gain = {"kl": 2**0.5 * deviation, "chi2": deviation, "hellinger": 2 * deviation, "tv": radius * np.ptp(losses)}
    assert layer.solve(SAMPLES[:, :1], WEIGHTS).value.item() - mean == pytest.approx(gain[kind], rel=1e-3)


@KINDS
def test_an_absent_sample_gains_no_mass(kind, backend):
    padded, weights = np.vstack([SAMPLES, [[-50, np.nan, -50]]]), np.append(WEIGHTS, 0)
    layer = portfolio(kind, 3.0, backend=backend)
    assert abs(layer.solve(padded, weights).value - layer.solve(SAMPLES, WEIGHTS).value) < 1e-6
    assert layer.worst_case(padded, weights).probabilities[-1] == 0


@pytest.mark.parametrize("kind", ["hellinger", "tv"])
def test_a_very_light_sample_counts_in_full(kind):
    layer = dr.RobustPortfolio(dr.Divergence(0.5, kind), dr.MeanCVaR(c=0))
    moved = 0.5 if kind == "tv" else 1 - 0.75**2
    assert layer.solve([[0.0], [-1.0]], [1, 1e-25]).value.item() == pytest.approx(moved, abs=1e-7)


@KINDS
@pytest.mark.parametrize("smoothing", [0.0, 0.02])
def test_gradients(kind, smoothing, backend):
    limit = dr.Constraints(risk=dr.RiskLimit(dr.CVaR(0.5), 5.0), quadratic=1.0)
    layer, random = portfolio(kind, constraints=limit, backend=backend, smoothing=smoothing), np.random.default_rng(1)
    tail = dr.RobustPortfolio(layer.ambiguity, dr.CVaR(0.5))
    least, bound = tail.solve(SAMPLES, WEIGHTS).value, tail.robust_loss(layer(SAMPLES, WEIGHTS), SAMPLES, WEIGHTS)
    given = {"samples": SAMPLES, "sample_weights": WEIGHTS, "radius": 0.2, "risk_bound": (least + bound).item() / 2}
    for name, value in given.items():
        move = torch.tensor(np.array(value * random.normal(size=np.shape(value))))

        def score(step, name=name, value=value, move=move):
            moved = given | {name: torch.tensor(np.array(value)) + step * move}
            solution = layer.solve(moved.pop("samples"), **moved)
            return solution.decision @ torch.tensor([1.0, -2, 0.5]).double() + solution.value

        origin = torch.zeros((), dtype=torch.float64, requires_grad=True)
        (slope,), quotient = torch.autograd.grad(score(origin), origin), (score(1e-4) - score(-1e-4)) / 2e-4
        assert abs(quotient) > 1e-3
        assert slope.item() == pytest.approx(quotient.item(), rel=2e-3 if backend == "torch" else 3e-2), name


@KINDS
@pytest.mark.parametrize("products", [3, 80])
def test_a_sum_of_maxima_has_one_adversary(kind, products, backend):
    demands = np.random.default_rng(2).uniform(1, 3, (12, products))
    layer = dr.RobustDecision(dr.Divergence(0.3, kind), dr.Newsvendor(1.0, 3.0), backend=backend)
    solution, worst = layer.solve(demands, WEIGHTS), layer.worst_case(demands, WEIGHTS)
    shortage = demands - solution.decision.numpy()
    value = pytest.approx(solution.value.item(), rel=2e-6)
    assert worst_mean(kind, 0.3, np.maximum(3 * shortage, -shortage).sum(1)) == value
    assert dr.RobustDecision(dr.Empirical(), layer.loss).solve(worst.atoms, worst.probabilities).value.item() == value


@pytest.mark.parametrize("index", range(8))
def test_awkward_problems(index):
    batch = cases.draw(0, index, 4, name="Divergence")._replace(options={"kind": cases.DIVERGENCES[index % 4]})
    result = checks.check(additions.extend(batch, 0, index) if index > 3 else batch, compared=2, differenced=2)
    assert (result["failed"], result["non_finite"]) == ([], 0)
    assert np.nanmax(result["errors"]) <= checks.AGREEMENT
    assert all(error <= checks.GRADIENT_ERROR for error in result["gradient_errors"])


@KINDS
def test_it_runs_on_the_tape_and_starts_warm(kind):
    layer = portfolio(kind, smoothing=0.01)
    cold, plain = layer.solve(SAMPLES), portfolio(kind, smoothing=0.01, native=False).solve(SAMPLES)
    assert cold.native == bool(dr.native_kernels())
    torch.testing.assert_close(cold.decision, plain.decision, atol=1e-9, rtol=0)
    assert layer.solve(SAMPLES * 1.001, warm_start=cold).iterations < cold.iterations


def test_an_unknown_kind_is_refused():
    with pytest.raises(dr.InputError, match="hellinger"):
        dr.Divergence(0.1, "burg")


LOSSES = {
    "square": lambda gain: cp.square(gain - 0.3),
    "logistic": lambda gain: cp.logistic(-3 * gain),
    "pieces": lambda gain: cp.abs(gain),
}


@KINDS
@pytest.mark.parametrize("name", LOSSES)
def test_any_convex_loss_in_cvxpy(kind, name):
    xi, x = Uncertain(3), cp.Variable(3, nonneg=True)
    goal = expectation(LOSSES[name](xi @ x)) + cvar(-xi @ x, 0.4) + cp.sum_squares(x)
    layer = RobustLayer(cp.Problem(cp.Minimize(goal), [cp.sum(x) == 1]), dr.Divergence(0.2, kind))
    solution, worst = layer.solve(SAMPLES, sample_weights=WEIGHTS), layer.worst_case(SAMPLES, sample_weights=WEIGHTS)
    gains, value = SAMPLES @ (best := solution.decision.numpy()), pytest.approx(solution.value.item(), abs=3e-6)
    assert worst_mean(kind, 0.2, LOSSES[name](gains).value, -gains, 0.4) + best @ best == value
    assert layer.robust_loss(best, SAMPLES, sample_weights=WEIGHTS).item() == value
    assert worst.value.item() == value
    assert measure(kind, worst.probabilities.numpy(), WEIGHTS).value <= 0.2 + 1e-6
    for other in 0.99 * best + 0.01 * np.eye(3):
        assert layer.robust_loss(other, SAMPLES, sample_weights=WEIGHTS) >= solution.value - 1e-7


@KINDS
@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e6])
def test_recourse(kind, unit):
    demands, xi, order, bought = unit * (4 + SAMPLES), Uncertain(3), cp.Variable(3), Recourse(3, nonneg=True)
    problem = cp.Problem(cp.Minimize(expectation(cp.sum(order - xi + 4 * bought))), [order + bought >= xi])
    layer, ball = RobustLayer(problem, dr.Divergence(0.2, kind)), dr.Divergence(0.2, kind)
    solution = layer.solve(demands, sample_weights=WEIGHTS)
    expected = dr.RobustDecision(ball, dr.Newsvendor(1.0, 3.0)).solve(demands, WEIGHTS)
    assert solution.value.item() == pytest.approx(expected.value.item(), rel=1e-6)
    assert solution.multipliers["radius"].item() == pytest.approx(expected.multipliers["radius"].item(), rel=1e-3)


def test_each_row_of_a_constraint_has_its_own_adversary_and_threshold():
    xi, bounds = Uncertain(3), cp.Variable(2)
    rule = cvar(cp.square(xi[0]), 0.4) + expectation(cp.hstack([9 * cp.exp(xi[1]), -9 * xi[0]])) <= bounds
    layer = RobustLayer(cp.Problem(cp.Minimize(cp.sum(bounds)), [rule]), dr.Divergence(0.5, "chi2"))
    means = 9 * np.exp(SAMPLES[:, 1]), -9 * SAMPLES[:, 0]
    expected = [worst_mean("chi2", 0.5, each, SAMPLES[:, 0] ** 2, 0.4) for each in means]
    np.testing.assert_allclose(layer(SAMPLES, sample_weights=WEIGHTS)[0], expected, rtol=1e-6)


def test_what_only_the_sample_average_takes_is_refused():
    xi, x = Uncertain(3), cp.Variable(3)
    mean = expectation(xi @ x)
    for rule in (mean == 1, mean + xi[0] <= 1, cp.square(mean) <= 1, expectation(cp.abs(xi @ x - mean)) <= 1):
        with pytest.raises(dr.InputError, match=r"Divergence|only Empirical"):
            RobustLayer(cp.Problem(cp.Minimize(cp.sum_squares(x)), [rule]), dr.Divergence(0.1))


@KINDS
def test_iterations_hardly_grow_with_the_samples(kind):
    samples = 0.002 + 0.03 * np.random.default_rng(3).normal(size=(5000, 6))
    assert dr.RobustPortfolio(dr.Divergence(0.1, kind), dr.MeanCVaR(10, 0.2)).solve(samples).iterations <= 35


@KINDS
def test_tuning_leaves_a_radius_that_is_too_cautious(kind):
    demands = torch.tensor(np.random.default_rng(4).lognormal(size=(3000, 2)))
    layer = dr.RobustDecision(dr.Divergence(0.5, kind, learn=("radius",)), dr.Newsvendor(1.0, 2.0))
    past, future = demands[1000:].view(-1, 2, 20, 2).unbind(1)
    before, average = (layer.nominal_loss(layer(past, radius=each), future).mean() for each in (0.5, 0.0))
    dr.tune(layer, demands[:1000], window=20, hold=20)
    assert layer.nominal_loss(layer(past), future).mean() < min(0.95 * before, 1.02 * average)
