"""The estimator, a transport metric, and a relative radius."""

import math

import pytest
import torch
from helpers import FAMILIES, compare_with_differences, double, normal, portfolio, probed, returns

import drlayers as dr

IDLE = dict.fromkeys(dr.Estimator.domains, 0.0)
DIAGONAL, FULL = double([1.0, 2.0, 0.5, 3.0]), torch.eye(4) + 0.3 * normal(4, 4, seed=3)
SETS = {
    "linear": lambda **options: dr.LinearCRSO(0.02, 1.3, **options),
    "linear l1": lambda **options: dr.LinearCRSO(0.03, 1.2, order=2, norm=1, **options),
    "wasserstein": lambda **options: dr.Wasserstein(0.02, **options),
    "rank": lambda **options: dr.RankCRSO(0.03, 0.13, **options),
}


def covariance(samples, weights):
    centred = samples - weights @ samples
    return centred.T * weights @ centred


def test_an_estimator_of_zeros_changes_nothing():
    samples = returns(20, 4)
    estimate = dr.Estimator(**IDLE)(samples)
    torch.testing.assert_close((estimate.samples, estimate.center), (samples, samples.mean(0)))
    torch.testing.assert_close(estimate.covariance, samples.T.cov(correction=0), atol=1e-9, rtol=0)


def test_each_argument_has_its_formula():
    samples = returns(20, 4) * DIAGONAL

    def estimate(**given):
        return dr.Estimator(**IDLE | given)(samples)

    deviations, correlations, unit = samples.std(0, correction=0), samples.T.corrcoef(), torch.eye(4).double()
    ages, squares = torch.arange(19.0, -1, -1).double() / 20, (samples - samples.mean(0)).square()
    recent, average = (-3 * ages).softmax(0) @ squares, (correlations.sum() - 4) / 12
    torch.testing.assert_close(estimate(mean_shrinkage=1.0).center, samples.mean().expand(4))
    torch.testing.assert_close(estimate(sample_decay=2.0).sample_weights, (-2 * ages).softmax(0))
    for given, wanted in (
        ({"volatility_decay": 3.0, "volatility_reversion": 0.25}, 0.75 * recent + 0.25 * deviations**2),
        ({"volatility_shrinkage": 1.0}, deviations.log().mean().exp().expand(4) ** 2),
    ):
        torch.testing.assert_close(estimate(**given).covariance.diagonal(), wanted, atol=1e-8, rtol=0)
    shrunk = estimate(correlation_shrinkage=0.5, independence=0.2).covariance / deviations / deviations[:, None]
    torch.testing.assert_close(shrunk, unit + (1 - unit) * 0.4 * (correlations + average), atol=1e-6, rtol=0)


@pytest.mark.parametrize("count", [1, 2, 5, 30])
def test_it_never_empties_the_set(count):
    samples = returns(count, 8)
    samples[:, 1], samples[:, 2] = 0.003, samples[:, 3]
    found = dr.Estimator(sample_decay=3.0)(samples)
    excess = covariance(found.samples, found.sample_weights) - found.covariance
    assert torch.linalg.eigvalsh(excess).max() < 1e-14
    torch.testing.assert_close(found.samples[:, 1], samples[:, 1])
    assert portfolio(dr.LinearCRSO(1e-5, 1.0), estimator=dr.Estimator()).solve(samples).converged


def test_neither_order_nor_padding_matters():
    layer, samples, order = dr.RobustPortfolio.default(), returns(20, 4) * DIAGONAL, [2, 0, 3, 1]
    wanted = layer(samples)
    torch.testing.assert_close(layer(100 * samples[:, order]), wanted[order], atol=1e-5, rtol=0)
    padded = torch.nn.functional.pad(samples, (0, 1, 3, 0), value=math.nan)
    found = layer(padded, [0.0] * 3 + [1.0] * 20, lower=0.0, upper=[1, 1, 1, 1, 0])
    torch.testing.assert_close(found[:4], wanted, atol=1e-5, rtol=0)


@pytest.mark.parametrize("count", [4, 15])
def test_gradients_through_the_estimator(count):
    layer = portfolio(dr.LinearCRSO(0.1, 1.2, relative=True), estimator=dr.Estimator(), smoothing=0.01)
    compare_with_differences(probed(layer), {"samples": returns(count, 5), "gamma": 1.2} | layer.estimator.arguments())


@pytest.mark.parametrize("name", FAMILIES)
def test_every_set_sees_the_estimate(name, backend):
    layer, samples = portfolio(name, estimator=dr.Estimator(), backend=backend), returns()
    found = layer.estimator(samples)
    solution, plain = layer.solve(samples), portfolio(name)
    torch.testing.assert_close(
        solution.value, plain.solve(found.samples, found.sample_weights).value, atol=1e-6, rtol=0
    )
    torch.testing.assert_close(layer.robust_loss(solution.decision, samples), solution.value, atol=1e-6, rtol=0)
    assert layer.nominal_loss(solution.decision, samples) == plain.nominal_loss(solution.decision, samples)


class Own(torch.nn.Module):
    def __init__(self, answer):
        super().__init__()
        self.answer, self.scale = answer, torch.nn.Parameter(torch.tensor(2.0))

    def forward(self, samples, weights):
        return self.answer(self.scale * samples)


def test_a_module_of_one_s_own():
    samples = returns().float()
    for answer in (lambda found: found, lambda found: {"samples": found}, dr.Estimate):
        layer = portfolio("linear", estimator=Own(answer))
        torch.testing.assert_close(value := layer.solve(samples).value, portfolio("linear").solve(2 * samples).value)
    assert torch.autograd.grad(value, layer.estimator.scale)[0] != 0
    for answer, message in (
        (lambda found: found / 0, "must be finite"),
        (lambda found: found[..., :2], "shape"),
        (str, "must return"),
    ):
        with pytest.raises(dr.InputError, match=message):
            portfolio("linear", estimator=Own(answer))(samples)


@pytest.mark.parametrize("name", SETS)
def test_a_metric_is_a_change_of_coordinates(name, backend):
    metric, samples = DIAGONAL.diag() if name == "rank" else FULL, returns()
    layer = portfolio(SETS[name](metric=metric), backend=backend)
    slopes = double([-1, -11])[:, None, None] * metric.inverse() @ torch.eye(4, 5).double()
    loss = dr.PiecewiseAffine(slopes, intercept=double([[0, 0, 0, 0, 3], [0, 0, 0, 0, -7]]), auxiliary=1)
    found, wanted = layer.solve(samples), dr.RobustPortfolio(SETS[name](), loss).solve(samples @ metric)
    torch.testing.assert_close(found.value, wanted.value, atol=1e-6, rtol=0)
    torch.testing.assert_close(found.multipliers["radius"], wanted.multipliers["radius"], atol=1e-3, rtol=1e-3)
    if "sigma0" in wanted.multipliers:
        price = metric @ wanted.multipliers["sigma0"] @ metric.T
        torch.testing.assert_close(found.multipliers["sigma0"], price, atol=0.05, rtol=0.02)
    worst, ambiguity = layer.worst_case(samples), layer.ambiguity
    lengths = ((worst.atoms - samples[worst.origins]) @ metric).norm(ambiguity.norm, dim=1)
    assert (worst.probabilities @ lengths**ambiguity.order) ** (1 / ambiguity.order) <= ambiguity.radius * (1 + 1e-6)
    torch.testing.assert_close(worst.value, found.value, atol=1e-6, rtol=0)


def test_the_ball_with_a_metric_has_its_closed_form():
    held, samples = double([0.1, 0.2, 0.3, 0.4]), returns()
    for metric, dual in ((FULL, torch.linalg.solve(FULL, held)), (DIAGONAL, held / DIAGONAL)):
        layer = portfolio(dr.Wasserstein(0.02))
        penalty = layer.robust_loss(held, samples, metric=metric) - layer.nominal_loss(held, samples)
        assert penalty.item() == pytest.approx(0.02 * 11 * dual.norm().item(), abs=1e-7)
    worst = dr.quadratic_worst_case(dr.Wasserstein(0.5, order=2, metric=[2.0]), [[2.0]], [[1.0]])
    assert worst.value.item() == pytest.approx(-(1.75**2), abs=1e-5)


@pytest.mark.parametrize(("name", "metric"), [("linear", FULL), ("wasserstein", FULL), ("rank", DIAGONAL)])
@pytest.mark.parametrize("relative", [False, True])
def test_gradients_in_the_metric(name, metric, relative):
    layer = portfolio(SETS[name](metric=metric, relative=relative, learn=("metric",)))
    compare_with_differences(
        probed(layer), {"samples": returns(), "metric": metric, "radius": 0.02 + 0.2 * relative}, 1e-4
    )
    assert layer.ambiguity.raw_metric.shape == metric.shape


def test_a_metric_that_cannot_serve():
    for ambiguity, message in (
        (dr.RankCRSO(0.1, 0.1, metric=FULL), "must be diagonal"),
        (dr.Wasserstein(0.1, support=(-1, 1), metric=FULL), "must be diagonal"),
        (dr.Wasserstein(0.1, metric=torch.ones(4, 4)), "must be invertible"),
    ):
        with pytest.raises(dr.InputError, match=message):
            portfolio(ambiguity)(returns())
    with pytest.raises(dr.InputError, match="metric must be above 0"):
        dr.Wasserstein(0.1, metric=[1.0, 0.0])


def test_a_relative_radius_follows_the_spread_and_is_stored():
    samples, layer, fresh = returns(), portfolio(dr.Wasserstein(0.2, relative=True)), portfolio(dr.Wasserstein(1.0))
    spread = samples.var(0, correction=0).sum().sqrt()
    torch.testing.assert_close(layer.solve(samples).value, fresh.solve(samples, radius=0.2 * spread).value)
    absolute = portfolio(dr.Wasserstein(1.0)).state_dict()
    fresh.load_state_dict(layer.state_dict())
    assert fresh(samples).equal(layer(samples))
    layer.load_state_dict(absolute)
    assert not layer.ambiguity.relative
