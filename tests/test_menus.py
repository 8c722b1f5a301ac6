"""A finite rank order on our own solver, against linear and cone programs that list every option."""

import math

import numpy as np
import pytest
import torch
from drlayers._experiments.helpers.benchmarking.peers import write_footrule
from drlayers._experiments.helpers.stressing import additions, cases, checks
from helpers import compare_with_differences, normal, portfolio, probed, returns
from scipy import optimize

import drlayers as dr
from drlayers._problem.ambiguity import menus

SUPPORT = (-0.3, 0.4)
# The order and the norm, of the moves and then of the ranks.
KINDS = [(1, 1, 1, 1), (1, 1, 2, 2), (2, 2, 1, 1), (2, 2, 2, 2), (2, 2, 1), (1, 2, 2), (2, 1, 3), (1, math.inf, 1)]
EACH_KIND = pytest.mark.parametrize("kind", KINDS, ids=str)


@pytest.mark.parametrize(("radius", "rank_radius"), [(0.01, 0.3), (0.1, 0.02), (5.0, 0.3)])
def test_the_footrule_s_hull_loses_nothing(radius, rank_radius, backend):
    samples = (0.02 * np.random.default_rng(0).standard_t(3, (50, 4))).clip(-0.25, 0.25)
    ambiguity = dr.RankCRSO(radius, rank_radius, 1, 1, 1, 1, SUPPORT)
    solution = dr.RobustPortfolio(ambiguity, dr.MeanCVaR(10, 0.2), backend=backend).solve(samples)
    plain = optimize.linprog(**write_footrule(samples, radius, rank_radius, SUPPORT[0]))
    assert solution.value.item() == pytest.approx(plain.fun, rel=1e-6)


def test_the_footrule_keeps_few_options_of_a_thousand():
    samples, ends = normal(1, 1000, 3), (torch.full((1, 1, 3), each, dtype=torch.float64) for each in (-9, 9))
    assert menus.offer_intervals(samples, torch.full((1, 1000), 1e-3).double(), tuple(ends), 1).lower.shape[2] <= 32
    solution = portfolio(dr.RankCRSO(0.3, 0.02, 1, 1, 1, 1, (-9, 9)), memory_budget=2e8).solve(samples)
    assert solution.backend == "torch"
    assert solution.iterations < 60


@pytest.mark.parametrize("index", range(10))
def test_awkward_problems(index):
    batch = cases.draw(1, index, 3, name=cases.FINITE_ORDER)
    batch = additions.extend(batch, 1, index) if index > 6 else batch
    result = checks.check(batch, compared=2, differenced=1, native=False)
    assert (result["failed"], result["non_finite"]) == ([], 0)
    assert np.nanmax(result["errors"]) <= checks.AGREEMENT
    assert all(error <= checks.GRADIENT_ERROR for error in result["gradient_errors"])


@EACH_KIND
@pytest.mark.parametrize("smoothing", [0.0, 0.01])
def test_gradients(kind, smoothing):
    layer = portfolio(dr.RankCRSO(0.05, 0.03, *kind, support=SUPPORT), smoothing=smoothing, native=False)
    inputs = {"samples": returns(8, 3), "sample_weights": 3 + normal(8), "radius": 0.05, "rank_radius": 0.03}
    compare_with_differences(probed(layer), inputs)


@EACH_KIND
def test_the_multipliers_are_the_value_s_derivatives(kind):
    radii = {
        name: torch.tensor(value).double().requires_grad_()
        for name, value in (("radius", 0.07), ("rank_radius", 0.002))
    }
    solution = portfolio(dr.RankCRSO(1.0, 1.0, *kind, support=SUPPORT), native=False).solve(returns(10, 3), **radii)
    for name, slope in zip(radii, torch.autograd.grad(solution.value, [*radii.values()]), strict=True):
        assert solution.multipliers[name].item() == pytest.approx(slope.item(), rel=1e-4, abs=1e-6)
    assert solution.multipliers["rank_radius"] > 1e-4  # so it binds


@EACH_KIND
def test_a_smoothed_answer_ignores_its_batch_and_absent_samples(kind):
    layer, samples = portfolio(dr.RankCRSO(0.05, 0.03, *kind, support=SUPPORT), smoothing=0.03), returns(2, 12, 3)
    weights = torch.stack([(torch.arange(12) < 7).double(), 3 + normal(12)])
    torch.testing.assert_close(layer(samples, weights)[0], layer(samples[0, :7]), atol=1e-7, rtol=0)


@EACH_KIND
def test_a_rank_radius_of_zero_gives_the_boxes(kind):
    samples, support = returns(9, 3), (-0.3, math.inf) if kind[:2] == (1, 1) else None
    found, wanted = (
        portfolio(dr.RankCRSO(0.03, 0.0, *each, support=support), native=False).solve(samples).value
        for each in (kind, kind[:2])
    )
    torch.testing.assert_close(found, wanted, atol=1e-7, rtol=0)


def test_forty_options_take_few_more_iterations_than_one():
    samples = returns(4, 40, 4)
    menu, box = (portfolio(dr.RankCRSO(0.05, 0.03, 2, 2, order, order)).solve(samples) for order in (2, math.inf))
    assert menu.iterations.sum() < 2 * box.iterations.sum()


def test_the_worst_case_of_a_move_without_end():
    ambiguity, samples = dr.RankCRSO(0.05, 0.02, 1, 1, 1, 1, (-0.3, math.inf)), returns(10, 2)
    layer = dr.RobustDecision(ambiguity, dr.Newsvendor(1.0, 4.0))
    worst = layer.worst_case(samples)
    assert worst.value.item() == pytest.approx(layer.solve(samples).value.item(), rel=1e-6)
    assert worst.probabilities @ (worst.atoms - samples[worst.origins]).abs().sum(1) == pytest.approx(0.05, rel=1e-5)
