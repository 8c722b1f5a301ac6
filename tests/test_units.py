"""Units do not matter: where the mathematics says that the answer only rescales, it does."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from drlayers._experiments.helpers.stressing import units
from helpers import compare_with_differences, double, normal, probed, returns

import drlayers as dr

FEATURES = normal(30, 4)
ROWS = torch.cat([FEATURES, FEATURES[:, :3].sum(1, keepdim=True) + 0.5 * normal(30, 1, seed=1)], 1)


def absolute_error(features=4):
    signs, columns = double([[1.0], [-1.0]]), torch.eye(features + 1)
    return dr.PiecewiseAffine(slope=signs[..., None] * columns[:, :-1], slope_offset=-signs * columns[-1])


def in_units(column, unit):
    return ROWS * torch.ones(5, dtype=torch.float64).index_fill(0, torch.tensor(column % 5), unit)


@pytest.mark.parametrize("index", range(40))
def test_the_answer_only_rescales(index, backend):
    assert units.measure_error(units.draw(1, index), backend=backend) <= units.UNIT_ERROR


def test_that_check_catches_a_wrong_unit(monkeypatch):
    monkeypatch.setattr("drlayers._problem.sizing._balance", lambda rates, *_: torch.ones_like(rates))
    problem = units.draw(1, 0)._replace(entries=np.geomspace(1e-6, 1e9, len(units.draw(1, 0).entries)))
    assert not units.measure_error(problem, native=False) <= units.UNIT_ERROR


@pytest.mark.parametrize("unit", [1e-6, 1e9])
@pytest.mark.parametrize("smoothing", [0, 0.01])
@pytest.mark.parametrize("column", [0, -1])
def test_coefficients_and_their_gradients_rescale(column, smoothing, unit, backend):
    layer = dr.RobustDecision(dr.Wasserstein(0.05, certain=[0, -1]), absolute_error(), None, backend, smoothing)
    found = []
    for each in (1.0, unit):
        radius, factors = double(0.05).requires_grad_(), in_units(column, each)[0] / ROWS[0]
        solution = layer.solve(ROWS * factors, radius=radius)
        coefficients, value = solution.decision * factors[:-1] / factors[-1], solution.value / factors[-1]
        found.append((coefficients, value, *torch.autograd.grad(value + bool(smoothing) * coefficients[1], radius)))
    torch.testing.assert_close(*found, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1e5, 1e9])
@pytest.mark.parametrize("certain", [-1, None])
@pytest.mark.parametrize("column", [0, -1])
def test_the_value_is_the_closed_form_s_least_and_the_decision_s_robust_loss(column, certain, unit, backend):
    """Here the ball charges the radius times the norm of the slopes that may move, even if their units differ."""
    rows = in_units(column, unit)
    layer = dr.RobustDecision(dr.Wasserstein(0.05, certain=certain), absolute_error(), backend=backend)
    solution, deviations, standard = layer.solve(rows), rows.std(0).numpy(), cp.Variable(4)
    slopes = cp.hstack([standard, -np.ones(1)])
    closed = cp.mean(cp.abs(rows.numpy() / deviations @ slopes)) + 0.05 * cp.norm((slopes / deviations)[:certain])
    least = cp.Problem(cp.Minimize(closed)).solve(cp.CLARABEL) * deviations[-1]
    standard.value = solution.decision.numpy() * deviations[:-1] / deviations[-1]
    found = solution.value.item(), layer.robust_loss(solution.decision, rows).item(), closed.value * deviations[-1]
    assert found == pytest.approx([least] * 3, rel=1e-5)


@pytest.mark.parametrize(
    "limits", [{"budget": 2.0}, {"gross": 1.5}, {"custom": lambda x: [x[1] >= 2 * x[2]]}], ids=lambda each: min(each)
)
def test_a_sum_or_a_rule_beside_a_column_in_money(limits):
    standard, rows = cp.Variable(4), in_units(0, 1e9)
    x = cp.multiply(standard, [1e-9, 1, 1, 1])
    rules = {"budget": [cp.sum(x) == 2], "gross": [cp.norm1(x) <= 1.5], "custom": [x[1] >= 2 * x[2]]}[min(limits)]
    least = cp.Problem(cp.Minimize(cp.mean(cp.abs(FEATURES.numpy() @ standard - ROWS[:, -1].numpy()))), rules)
    solution = dr.RobustDecision(dr.Empirical(), absolute_error(), dr.Constraints(**limits)).solve(rows)
    assert solution.value.item() == pytest.approx(least.solve(cp.CLARABEL), rel=1e-5)


def test_a_rule_across_unlike_units_is_named():
    layer = dr.RobustDecision(dr.Empirical(), absolute_error(), dr.Constraints(custom=lambda x: [x >= 0]))
    with pytest.warns(UserWarning, match="sizes may differ by a factor"):
        layer(in_units(0, 1e6))


@pytest.mark.parametrize("limits", [{}, {"lower": -1.0, "upper": 1.0}, {"A_ub": [[1.0, 1.0, 0, 0]], "b_ub": [1.0]}])
def test_smoothed_gradients_where_the_columns_scales_tie(limits):
    layer = dr.RobustDecision(
        dr.Wasserstein(0.05, certain=-1), absolute_error(), dr.Constraints(**limits), smoothing=0.1
    )
    compare_with_differences(probed(layer), {"samples": ROWS / ROWS.std(0), "radius": 0.05})


def test_the_worst_case_keeps_a_narrow_column_s_digits():
    rows = in_units(-1, 1e9)
    worst = dr.RobustDecision(dr.Wasserstein(0.05, order=2, certain=-1), absolute_error()).worst_case(rows)
    moved = ((worst.atoms - rows[worst.origins]).square().sum(1) @ worst.probabilities).sqrt()
    assert moved.item() == pytest.approx(0.05, rel=1e-4)


@pytest.mark.parametrize("method", ["gradient", "grid"])
def test_tuning_gives_one_radius_whatever_the_label_s_unit(method):
    radii = []
    for unit in (1.0, 1e-6, 1e9):
        layer = dr.RobustDecision(dr.Wasserstein(0.1, certain=-1, learn=("radius",)), absolute_error())
        dr.tune(layer, in_units(-1, unit), method=method, folds=3, caution=0)
        radii.append(layer.ambiguity.radius.item())
    assert radii == pytest.approx(radii[:1] * 3, rel=1e-3)


def test_one_number_for_previous_leaves_the_benchmark_unheld():
    layer = dr.RobustPortfolio(dr.Empirical(), dr.CVaR(0.2, benchmark=-1), dr.Constraints(turnover=0.5, cost=0.01))
    found, wanted = (layer.solve(returns(20, 5), previous=held) for held in (0.25, [0.25] * 4 + [0]))
    torch.testing.assert_close((found.decision, found.value), (wanted.decision, wanted.value))


def test_zeros_and_ones_are_no_mask():
    with pytest.raises(dr.InputError, match="names column 0 twice"):
        dr.RobustPortfolio(dr.Wasserstein(0.01, certain=[0, 0, 0, 1]), dr.CVaR())(returns())
