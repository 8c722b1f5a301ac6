"""Sums of maxima, term by term and written out as one maximum."""

import math

import pytest
import torch
from helpers import compare_with_differences, double, normal, probed

import drlayers as dr

SEPARABLE = {
    "empirical": dr.Empirical,
    "ball": lambda: dr.Wasserstein(0.5, 1, 1),
    "ball of order 2": lambda: dr.Wasserstein(0.5, 2, 2, metric=[1.0, 2.0, 0.5], certain=2),
    "ball with a support": lambda: dr.Wasserstein(1.5, 1, 1, support=(0, 16)),
    "rank": lambda: dr.RankCRSO(0.5, 0.2),
}
DEMAND = 10 + 2 * normal(9, 3)
PARTS = {"slope": normal(3, 3, 2), "slope_offset": normal(3, 3, seed=1), "intercept": 10 * normal(3, 3, 2, seed=2)}


class WrittenOut(dr.SumOfMaxima):
    def pieces(self, values, size):  # a loss with pieces of its own is not separated
        return super().pieces(values, size)


@pytest.mark.parametrize("name", SEPARABLE)
def test_the_terms_give_what_all_the_pieces_do(name, backend):
    box = dr.Constraints(lower=-1, upper=1, quadratic=0.5)
    layer, whole = (dr.RobustDecision(SEPARABLE[name](), kind(**PARTS), box) for kind in (dr.SumOfMaxima, WrittenOut))
    layer.backend = backend
    found, wanted = layer.solve(DEMAND), whole.solve(DEMAND)
    torch.testing.assert_close(found.value, wanted.value, atol=1e-5, rtol=0)
    torch.testing.assert_close(
        (found.decision, found.multipliers), (wanted.decision, wanted.multipliers), atol=2e-3, rtol=0
    )
    cost = 0.5 * found.decision.square().sum()
    torch.testing.assert_close(layer.worst_case(DEMAND).value + cost, wanted.value, atol=1e-4, rtol=0)
    torch.testing.assert_close(layer.robust_loss(found.decision, DEMAND), wanted.value, atol=1e-4, rtol=0)
    torch.testing.assert_close(*(each.nominal_loss(found.decision, DEMAND) for each in (layer, whole)))


@pytest.mark.parametrize("name", SEPARABLE)
def test_gradients_under_a_limit_on_the_shortage(name, backend):
    limits = dr.Constraints(lower=0, risk=dr.RiskLimit(dr.Newsvendor(0.0, 1.0), 2.0))
    layer = dr.RobustDecision(SEPARABLE[name](), dr.Newsvendor(1.0, 1.0), limits, backend, smoothing=0.05)
    inputs = {"samples": DEMAND, "holding": [1.0, 2, 3], "risk_bound": 2.0, "sample_weights": normal(9).exp()}
    compare_with_differences(probed(layer), inputs | ({} if name == "empirical" else {"radius": 0.5}))


@pytest.mark.parametrize(
    "ambiguity", [dr.Empirical(), dr.Wasserstein(1.0, 2), dr.Wasserstein(1.0, 1, 1, (0, math.inf))]
)
def test_many_products_against_their_quantiles(ambiguity):
    demand = 20 + 2 * normal(21, 60)
    orders = dr.RobustDecision(ambiguity, dr.Newsvendor(1.0, 3.0))(demand)
    # Under order 2 each piece pays slope²/4λ, which shifts the kink by R0·(3 − 1)/(2·√(3·K)).
    shift = 1 / math.sqrt(3 * 60) if getattr(ambiguity, "order", 1) == 2 else 0
    torch.testing.assert_close(orders, demand.sort(0).values[15] + shift, atol=1e-5, rtol=0)


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("name", ["empirical", "ball of order 2", "rank"])
def test_sparse_terms_give_what_dense_ones_do(name, coupled, native, monkeypatch):
    intercept = torch.eye(3)[:, None] * normal(3, 3, 1)
    intercept[0, 0, 2] = coupled
    limits = dr.Constraints(lower=-1, upper=1, gross=2, quadratic=0.5)
    loss = dr.SumOfMaxima(slope_offset=PARTS["slope_offset"], intercept=intercept)
    layer = dr.RobustDecision(SEPARABLE[name](), loss, limits, smoothing=0.01, native=native)
    monkeypatch.setattr("drlayers._layers.solving.fast_path.SMALL_SAMPLES", 0)

    offset = double(torch.zeros(3, 3)).requires_grad_()

    def solve():
        solution = layer.solve(DEMAND, intercept_offset=offset)
        return solution.decision, solution.iterations, torch.autograd.grad(solution.decision[0], offset)

    dense = solve()
    monkeypatch.setattr("drlayers._problem.program.maps.LEAST_SPARSE_WIDTH", 2)
    monkeypatch.setattr("drlayers._problem.program.maps.MOST_SPARSE_SHARE", 1)
    torch.testing.assert_close(solve(), dense)


def test_the_worst_case_of_many_products_lies_in_the_ball():
    demand, layer = 20 + 2 * normal(10, 12), dr.RobustDecision(dr.Wasserstein(1.0, 2), dr.Newsvendor(1.0, 3.0))
    for n_point in (False, True):
        worst = layer.worst_case(demand, n_point=n_point)
        assert (worst.atoms - demand[worst.origins]).square().sum(1) @ worst.probabilities <= 1 + 1e-6
    torch.testing.assert_close(layer.worst_case(demand).value, layer.solve(demand).value)


def test_transforms_and_tuning():
    layer = dr.RobustDecision(dr.Wasserstein(0.5, 2, learn="radius"), dr.Newsvendor(1.0, 3.0), smoothing=0.01)
    demand = 20 + 2 * normal(2, 12, 10)
    torch.testing.assert_close(torch.func.vmap(layer)(demand), layer(demand))
    assert dr.tune(layer, demand[0], folds=2, steps=2).losses.isfinite().all()


@pytest.mark.parametrize("ambiguity", [dr.Wasserstein(1.0), dr.LinearCRSO(1.0, 1.1, 2), dr.Moment(1.0)])
def test_other_sets_are_refused_with_those_that_scale(ambiguity):
    with pytest.raises(dr.TooLargeError, match=r"takes 8 products.*not 9.*order equals norm"):
        dr.RobustDecision(ambiguity, dr.Newsvendor(1.0, 3.0))(double(torch.ones(5, 9)))
