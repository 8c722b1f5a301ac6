"""Risk limits and quadratic costs."""

import pickle
import re

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import (
    FAMILIES,
    SETS,
    compare_with_differences,
    cvxpy_mean_cvar,
    double,
    normal,
    portfolio,
    probed,
    returns,
)

import drlayers as dr

SAMPLES = returns(14, 4) + double([0.03, 0.01, 0, 0]) * (1 + 3 * normal(14, 1, seed=3))  # more return, at more risk
ROOT = normal(4, 2, seed=5)


def risk_of(name, loss, decision, samples=SAMPLES):
    return dr.RobustDecision(SETS[name](), loss).robust_loss(decision, samples)


def capped(name, share=0.3, **options):
    """The best mean return under a cap on the CVaR, which lies this share of the way up from the least possible."""
    tail, mean = dr.CVaR(0.3), dr.MeanCVaR(c=0)
    safest, boldest = (dr.RobustPortfolio(SETS[name](), loss)(SAMPLES) for loss in (tail, mean))
    bound = torch.lerp(risk_of(name, tail, safest), risk_of(name, tail, boldest), share).item()
    return dr.RobustPortfolio(SETS[name](), mean, dr.Constraints(risk=dr.RiskLimit(tail, bound)), **options)


@pytest.mark.parametrize("name", SETS)
def test_a_cap_binds_and_both_back_ends_agree(name):
    layer = capped(name)
    ours, theirs = layer.solve(SAMPLES), capped(name, backend="cvxpylayers").solve(SAMPLES)
    assert ours.backend == "torch"
    assert risk_of(name, dr.CVaR(0.3), ours.decision).item() == pytest.approx(
        layer.constraints.risk.bound.item(), abs=1e-7
    )
    torch.testing.assert_close(ours.value, theirs.value, atol=1e-7, rtol=0)
    torch.testing.assert_close(ours.multipliers["risk"], theirs.multipliers["risk"], atol=1e-3, rtol=1e-3)
    torch.testing.assert_close(layer.worst_case(SAMPLES).value, ours.value, atol=1e-6, rtol=0)
    torch.testing.assert_close(layer.robust_loss(ours.decision, SAMPLES), ours.value, atol=1e-7, rtol=0)


def test_a_finite_rank_order_takes_a_limit():
    ambiguity = dr.RankCRSO(0.03, 0.1, rank_order=2, rank_norm=2)
    tail = dr.RobustPortfolio(ambiguity, dr.CVaR(0.3))
    bound = tail.solve(SAMPLES[:6]).value + 0.003
    weights = dr.RobustPortfolio(ambiguity, dr.MeanCVaR(c=0))(SAMPLES[:6], risk=dr.RiskLimit(dr.CVaR(0.3), bound))
    torch.testing.assert_close(tail.robust_loss(weights, SAMPLES[:6]), bound, atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", ["linear", "wasserstein support", "moment"])
def test_multipliers_are_the_value_s_derivatives(name, backend):
    layer, argument = capped(name, backend=backend), "gamma" if name == "moment" else "radius"
    bound, other = (
        each.clone().requires_grad_() for each in (layer.constraints.risk.bound, getattr(layer.ambiguity, argument))
    )
    fixed_mean = {"mean_radius": 0.05 * 1.3 / other} if name == "moment" else {}  # Λ prices only the second moment
    solution = layer.solve(SAMPLES, risk_bound=bound, **{argument: other}, **fixed_mean)
    solution.value.backward()
    assert -bound.grad.item() == pytest.approx(solution.multipliers["risk"].item(), rel=1e-3)
    price = (
        (solution.multipliers["sigma0"] * SAMPLES.T.cov(correction=0)).sum()
        if name == "moment"
        else solution.multipliers["radius"]
    )
    assert other.grad.item() == pytest.approx(price.item(), rel=1e-3)


@pytest.mark.parametrize("name", FAMILIES)
def test_gradients_of_two_limits_and_a_quadratic_cost(name, backend):
    limits = [dr.RiskLimit(dr.PiecewiseUtility([1.0, 2.0]), 1.0, alpha=0.5), dr.RiskLimit(dr.CVaR(0.3), 1.0)]
    layer = portfolio(name, dr.Constraints(risk=limits), smoothing=0.01, backend=backend)

    def function(root, **arguments):
        return probed(layer)(quadratic=root @ root.T, **arguments)

    bound = capped(name, 0.1).constraints.risk.bound
    inputs = {"samples": SAMPLES, "root": 0.2 * ROOT, "risk_1_bound": bound + 0.002, "risk_1_loss_alpha": 0.3}
    compare_with_differences(
        function, inputs | {"risk_0_bound": 0.2, "risk_0_alpha": 0.5, "risk_0_loss_slopes": [1.0, 2]}
    )


@pytest.mark.parametrize("alpha", [0.1, 1.0])
def test_a_joint_chance_constraint(alpha, backend):
    errors = 500 * normal(40, 3)  # reserves at a price of one must cover all three errors
    breach = dr.PiecewiseAffine(slope_offset=torch.eye(3), intercept=-torch.eye(3))
    limit = dr.Constraints(lower=0, risk=dr.RiskLimit(breach, 0, alpha=alpha))
    reserves = dr.RobustDecision(dr.Wasserstein(5.0), dr.PiecewiseAffine(intercept=[[1.0, 1, 1]]), limit, backend)(
        errors
    )
    x, threshold = cp.Variable(3, nonneg=True), cp.Variable()
    tail = threshold + (5 + cp.mean(cp.pos(cp.max(errors.numpy() - x[None], axis=1) - threshold))) / alpha
    assert reserves.sum().item() == pytest.approx(
        cp.Problem(cp.Minimize(cp.sum(x)), [tail <= 0]).solve(cp.CLARABEL), rel=1e-6
    )
    assert (errors > reserves).any(1).double().mean() <= alpha


@pytest.mark.parametrize("bound", [1e-3, 1e5])
def test_a_limit_alone_sets_the_decision_s_size(bound):
    free = dr.Constraints(lower=0, risk=dr.RiskLimit(dr.CVaR(0.1), bound))
    weights = dr.RobustDecision(dr.Wasserstein(0.005), dr.MeanCVaR(c=0), free)(SAMPLES)
    found = dr.RobustDecision(dr.Wasserstein(0.005), dr.CVaR(0.1)).robust_loss(weights, SAMPLES)
    assert found.item() == pytest.approx(bound, rel=1e-6)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_limit_that_cannot_be_met_gives_the_least_bound(name, backend):
    layer, least = capped(name, backend=backend), dr.RobustPortfolio(SETS[name](), dr.CVaR(0.3)).solve(SAMPLES).value
    with pytest.raises(dr.InfeasibleError, match="limit risk cannot be met in batch item 1") as error:
        layer(SAMPLES, risk_bound=[1.0, least - 0.01])
    given = float(re.search(r"constraints is (\S+)\. ", str(error.value))[1])
    assert least < given < least + 2e-5
    layer.on_failure = "mask"
    status = layer.solve(SAMPLES, risk_bound=[given, -5.0, torch.inf]).status
    assert status.tolist() == [dr.Status.SOLVED, dr.Status.INFEASIBLE, dr.Status.SOLVED]


def test_limits_that_conflict_only_together_and_other_mistakes():
    cap = capped("wasserstein", 0.05).constraints.risk
    target = dr.RiskLimit(dr.MeanCVaR(c=0), capped("wasserstein", 0.9).solve(SAMPLES).value)
    with pytest.raises(dr.InfeasibleError, match=r"risk\[1\] cannot be met.*limits before it"):
        portfolio("wasserstein")(SAMPLES, risk=[cap, target])
    with pytest.raises(dr.InfeasibleError, match="no decision meets budget"):
        portfolio("wasserstein")(SAMPLES, risk=cap, upper=0.1)
    for risk, message in (
        (dr.RiskLimit(dr.CVaR(), 1, alpha=0.1), "tail of its own"),
        (dr.RiskLimit(dr.PiecewiseAffine(intercept=[[1.0]]), 1), "decision with 1 entries"),
        ([dr.CVaR()], "must be a drlayers.RiskLimit"),
    ):
        with pytest.raises(dr.InputError, match=message):
            portfolio("wasserstein")(SAMPLES, risk=risk)


@pytest.mark.parametrize("quadratic", [0.3, [0.1, 0.0, 2.0, 0.5], 0.1 * ROOT @ ROOT.T, 1e5])
def test_a_quadratic_cost_against_cvxpy(quadratic, backend):
    matrix = double(quadratic) if double(quadratic).ndim == 2 else double(quadratic).expand(4).diag()
    x = cp.Variable(4, nonneg=True)
    worst = cvxpy_mean_cvar(SAMPLES.numpy(), x) + 0.01 * 11 * cp.norm(x) + cp.quad_form(x, cp.psd_wrap(matrix.numpy()))
    wanted = cp.Problem(cp.Minimize(worst), [cp.sum(x) == 1]).solve(cp.CLARABEL)
    layer = portfolio("wasserstein", dr.Constraints(quadratic=quadratic), backend=backend)
    solution = layer.solve(SAMPLES)
    for found in (
        solution.value,
        layer.robust_loss(solution.decision, SAMPLES),
        portfolio("wasserstein", backend=backend).solve(SAMPLES, quadratic=quadratic).value,
    ):
        assert found.item() == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_a_quadratic_cost_alone_bounds_the_decision(scale, backend):
    matrix = (scale * (ROOT @ ROOT.T + torch.eye(4))).requires_grad_()
    solution = dr.RobustDecision(dr.Empirical(), dr.MeanCVaR(c=0), backend=backend).solve(SAMPLES, quadratic=matrix)
    wanted = torch.linalg.solve(matrix + matrix.T, SAMPLES.mean(0))
    torch.testing.assert_close(scale * solution.decision, scale * wanted, atol=1e-6, rtol=0)
    ours, theirs = (torch.autograd.grad(each[0], matrix)[0] * scale**2 for each in (solution.decision, wanted))
    torch.testing.assert_close(ours, theirs, atol=1e-5, rtol=1e-3)


@pytest.mark.parametrize(("radius", "newton"), [(0.001, "auto"), (1.0, "auto"), (0.02, "matrix_free")])
def test_a_quadratic_cost_on_many_assets(radius, newton):
    samples, limits = returns(40, 31), dr.Constraints(quadratic=normal(31).exp())
    found, wanted = (
        portfolio(dr.LinearCRSO(radius, 1.3), limits, newton=each).solve(samples) for each in (newton, "dense")
    )
    torch.testing.assert_close((found.value, found.decision), (wanted.value, wanted.decision), atol=1e-6, rtol=0)


def test_labels_learning_and_storing():
    frame, names = pd.DataFrame(SAMPLES.numpy(), columns=list("abcd")), list("dcba")
    matrix = (ROOT @ ROOT.T + torch.eye(4)).numpy()

    def build(quadratic, costs):
        limit = dr.RiskLimit(dr.Newsvendor(0.0, costs, learn="backorder"), 0.004, learn="bound")
        return portfolio("wasserstein", dr.Constraints(quadratic=quadratic, risk=[limit], learn="quadratic"))

    plain = build(matrix, [0.1, 0.2, 0.3, 0.1])
    labelled = build(pd.DataFrame(matrix[::-1, ::-1], names, names), pd.Series([0.1, 0.3, 0.2, 0.1], names))
    torch.testing.assert_close(labelled(frame), plain(SAMPLES), atol=1e-6, rtol=0)
    plain.solve(SAMPLES).value.backward()
    assert [each.grad.abs().sum() > 0 for each in plain.parameters()] == [True] * 3
    torch.optim.SGD(plain.parameters(), 0.1).step()
    fresh = build(2 * matrix, [1.0] * 4)
    fresh.load_state_dict(plain.state_dict())
    for other in (fresh, pickle.loads(pickle.dumps(plain))):
        assert other(SAMPLES).equal(plain(SAMPLES))
    assert plain.solve(SAMPLES.expand(0, -1, -1)).multipliers["risk"].shape == (0, 1)


def test_transforms_and_warm_starts():
    layer = capped("linear", smoothing=0.01)
    layer.constraints.quadratic, bounds = 0.01, layer.constraints.risk.bound + double([0.002, 0.005])

    def first(bound):
        return layer(SAMPLES, risk_bound=bound)[..., 0].sum()

    wanted = torch.autograd.functional.jacobian(first, bounds)
    torch.testing.assert_close(torch.func.vmap(torch.func.grad(first))(bounds), wanted)
    if torch.__version__ >= "2.13":
        compiled = torch.compile(first, fullgraph=True, backend="aot_eager")
        torch.testing.assert_close(torch.autograd.functional.jacobian(compiled, bounds), wanted)
    cold = layer.solve(SAMPLES)
    assert layer.solve(SAMPLES, warm_start=cold).iterations < cold.iterations


def test_tuning_counts_a_breach():
    """A smaller ball lets the portfolio earn more and break its cap on the rows that it has not seen."""
    history = 0.01 * normal(1200, 2) * double([0.05, 1]) + double([0, 0.002])

    def tail_after(radius, tune):
        cap = dr.Constraints(risk=dr.RiskLimit(dr.CVaR(0.05), 0.01))
        layer = dr.RobustPortfolio(dr.Wasserstein(radius, learn="radius"), dr.MeanCVaR(c=0), cap)
        if tune:
            dr.tune(layer, history[:800], window=12, hold=12)
        windows = history[800:].unfold(0, 13, 1).mT
        losses = -(layer(windows[:, :12]).detach() * windows[:, 12]).sum(1)
        return np.sort(losses.numpy())[-19:].mean()

    assert tail_after(1e-6, False) > 0.013
    assert tail_after(1e-6, True) < 0.011


@pytest.mark.parametrize("smoothing", [0.0, 0.01])
def test_absent_assets_and_samples_change_nothing(smoothing, backend):
    layer = capped("wasserstein", smoothing=smoothing, backend=backend)
    padded = torch.nn.functional.pad(SAMPLES, (0, 1, 0, 1), value=torch.nan)
    found = layer.solve(padded, [1] * 14 + [0], upper=[2, 2, 2, 2, 0], quadratic=0.01)
    wanted = layer.solve(SAMPLES, upper=2, quadratic=0.01)
    torch.testing.assert_close(found.decision[:4], wanted.decision, atol=1e-4, rtol=0)
    torch.testing.assert_close(found.multipliers["risk"], wanted.multipliers["risk"], atol=1e-3, rtol=0)


def test_tuning_counts_the_quadratic_cost():
    losses = [
        dr.Tuner().validation_loss(
            portfolio("empirical", dr.Constraints(lower=0.25, upper=0.25, quadratic=each)), SAMPLES
        )
        for each in (None, 2.0)
    ]
    assert losses[1] - losses[0] == pytest.approx(0.5)


def tunable(bound, radius):
    limits = dr.Constraints(risk=dr.RiskLimit(dr.CVaR(0.2), bound))
    return dr.RobustPortfolio(dr.Wasserstein(radius, learn=("radius",)), dr.MeanCVaR(c=0), limits)


@pytest.mark.filterwarnings("ignore:.*solves failed while tuning")
@pytest.mark.parametrize("method", ["gradient", "grid"])
@pytest.mark.parametrize("room", [1e-2, 1e-4])
def test_tuning_shrinks_a_radius_that_breaks_a_cap(room, method):
    """A safe asset meets the cap on any rows, if the radius is under a fifth of the room."""
    samples = torch.cat([returns(24, 3) - 0.03, torch.zeros(24, 1)], 1)
    layer = tunable(room, 0.1)
    dr.tune(layer, samples, method=method, folds=3)
    assert layer.ambiguity.radius < room / 2
    assert layer.solve(samples).converged


@pytest.mark.filterwarnings("ignore:.*solves failed while tuning")
def test_tuning_raises_a_learned_bound_that_cannot_be_met():
    limit = dr.RiskLimit(dr.CVaR(0.2), 0.001, learn=("bound",))
    layer = dr.RobustPortfolio(dr.Wasserstein(0.01), dr.MeanCVaR(c=0), dr.Constraints(risk=limit))
    dr.tune(layer, samples := returns(24, 3), folds=3)
    assert layer.solve(samples).converged


def test_a_gap_does_not_make_tuning_drop_the_windows_that_break_a_cap():
    history = returns(60, 4) / 10
    history[30:40] *= 60
    history[0, 0] = torch.nan
    with pytest.raises(dr.InfeasibleError, match="risk"):
        dr.Tuner(window=12, hold=6).validation_loss(tunable(0.03, 1e-5), history)


def test_a_window_without_any_asset_is_dropped_for_that_reason():
    history = returns(60, 4)
    history[0] = torch.nan
    with pytest.warns(UserWarning, match="1 of 8 windows, where no asset has a value in every row"):
        dr.Tuner(window=12, hold=6).validation_loss(tunable(9.0, 1e-5), history)


def test_a_learned_quadratic_is_not_scored_at_its_starting_value():
    losses = []
    for start in (0.001, 10.0):
        layer = dr.RobustPortfolio(dr.Empirical(), dr.CVaR(0.2), dr.Constraints(quadratic=start, learn=("quadratic",)))
        losses.append(dr.tune(layer, returns(24, 4), method="grid", grid={"quadratic": [0.01, 1, 100]}, folds=3).losses)
    torch.testing.assert_close(*losses)
