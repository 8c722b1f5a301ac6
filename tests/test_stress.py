"""A slice of the stress run: a batch for each set's turn, on the native path and on the others."""

import numpy as np
import pytest
from drlayers._experiments.helpers.stressing import additions, calibrating, cases, checks

import drlayers as dr

PATHS = {}, {"native": False, "newton": "matrix_free"}


@pytest.mark.parametrize("extended", [False, True])
@pytest.mark.parametrize("index", range(20))
def test_awkward_problems(index, extended):
    batch = cases.draw(seed=0, index=index, batch=6)
    batch = additions.extend(batch.subset(range(3)), 0, index) if extended else batch
    result = checks.check(batch, compared=1, differenced=2, **PATHS[index // 10])
    assert result["failed"] == []
    assert result["non_finite"] == 0
    assert result["errors"][-1] <= checks.AGREEMENT  # those before it are NaN, as Clarabel failed
    assert len(result["gradient_errors"]) == (2 if batch.smoothing else 0)
    assert all(error <= checks.GRADIENT_ERROR for error in result["gradient_errors"])


def test_calibration_in_awkward_units():
    assert {calibrating.check(seed=0, index=index) for index in range(6)} == {"least", "refused"}


@pytest.mark.parametrize("native", [True, False])
def test_a_tighter_tolerance_does_not_spoil_exact_gradients(native):
    batch = cases.draw(seed=7, index=95, batch=25).subset(range(18, 21))  # at a gap of 1e-10, they are 3% to 10% off
    assert not batch.smoothing
    assert all(error <= 5e-3 for error in checks.gradient_errors(batch, "cpu", {"tolerance": 1e-10, "native": native}))


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize(("index", "item"), [(126, 23), (514, 16)])
def test_a_move_held_by_a_wall_and_the_max_norm_centres_at_once(index, item, native):
    batch = cases.draw(seed=0, index=index, batch=25).subset([item])
    result = checks.check(batch, compared=1, tolerance=1e-10, max_iterations=30, native=native)
    assert result["failed"] == []
    assert result["errors"][0] <= checks.AGREEMENT


@pytest.mark.parametrize("order", [3e4, 3e6])
def test_a_pinned_column_keeps_still_beside_a_piece_far_below_the_others(order):
    """The shortage of so large an order is at most its variance over four times the excess, by Scarf's bound."""
    samples = 1 + 0.02 * np.random.default_rng(0).standard_normal((40, 2))
    layer = dr.RobustDecision(dr.LinearCRSO(0.4, 1.0001, certain=[1]), dr.Newsvendor(0.0, 1.0))
    assert abs(layer.robust_loss([order, order], samples)) < 1e-6


def test_the_checks_catch_a_wrong_answer(monkeypatch):
    batch, solve = cases.draw(seed=0, index=9, batch=2)._replace(smoothing=1e-3), checks.solve

    def spoiled(*arguments):
        solution = solve(*arguments)
        wrong = 2 * solution.value - solution.value.detach() + solution.value.detach().abs()
        return type(solution)(**vars(solution) | {"value": wrong, "decision": -5 * solution.decision - 1e9})

    monkeypatch.setattr(checks, "solve", spoiled)
    result = checks.check(batch, compared=1, differenced=1)
    assert len(result["failed"]) == 2
    assert np.nanmax(result["errors"]) > checks.AGREEMENT
    assert result["gradient_errors"][0] > checks.GRADIENT_ERROR
