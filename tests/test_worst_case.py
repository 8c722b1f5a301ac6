"""The adversary's distribution lies in its set and attains the value, by checks that share no code with the solver."""

import math

import cvxpy as cp
import numpy as np
import ot
import pytest
import torch
from helpers import SETS, double, mean_cvar, normal, portfolio, returns

import drlayers as dr

BOUNDED = {"support": (-0.3, 0.4)}
FINITE_ORDERS = {
    "footrule": lambda: dr.RankCRSO(0.05, 0.05, 1, 1, 1, 1, **BOUNDED),
    "rank order 2": lambda: dr.RankCRSO(0.04, 0.05, 2, 2, 2, 2),
    "nested boxes": lambda: dr.RankCRSO(0.03, 0.04, 1, 2, 1, **BOUNDED),
}
# At a multiple of 1/N, the boxes are the definition's and not an interpolation.
AT_MULTIPLES = {"rank": lambda: dr.RankCRSO(0.03, 0.1), "rank l1": lambda: dr.RankCRSO(0.05, 0.0, norm=1)}
EVERY = {name: make for name, make in SETS.items() if "rank" not in name} | AT_MULTIPLES | FINITE_ORDERS
SAMPLES = returns(10, 3, seed=4)


def rank_gaps(atoms, samples, weights):
    """From the definition: the gap between the intervals [F⁻, F] of each atom and each sample."""

    def interval(points):
        return [
            np.einsum("ajk,j->ak", compare(samples[None], points[:, None]), weights)
            for compare in (np.less, np.less_equal)
        ]

    (low, high), (own_low, own_high) = interval(atoms), interval(samples)
    return np.maximum(0, np.maximum(low[:, None] - own_high, own_low - high[:, None]))


def assert_inside(ambiguity, worst, samples, weights=None):
    atoms, masses, samples = worst.atoms.numpy(), worst.probabilities.numpy(), samples.numpy()
    weights = np.full(len(samples), 1 / len(samples)) if weights is None else weights.numpy()
    assert masses.min() >= 0
    assert masses.sum() == pytest.approx(1)
    radius = getattr(ambiguity, "radius", 0.0)
    if not isinstance(ambiguity, dr.Moment):
        order, norm = getattr(ambiguity, "order", 1), getattr(ambiguity, "norm", 2)
        costs = np.linalg.norm(atoms[:, None] - samples, norm, axis=2) ** order
        assert ot.emd2(masses, weights, costs) ** (1 / order) <= float(radius) * (1 + 1e-5) + 1e-12
    if hasattr(ambiguity, "gamma"):
        mean = weights @ samples
        sigma0 = float(ambiguity.gamma) * (samples - mean).T * weights @ (samples - mean)
        assert np.linalg.eigvalsh(sigma0 - (atoms - mean).T * masses @ (atoms - mean)).min() > -1e-9
    if isinstance(ambiguity, dr.Moment):
        shift = masses @ atoms - mean
        assert shift @ np.linalg.solve(sigma0, shift) <= float(ambiguity.mean_radius) + 1e-7
    if getattr(ambiguity, "support_lower", None) is not None:
        assert float(ambiguity.support_lower) <= atoms.min() <= atoms.max() <= float(ambiguity.support_upper)
    if isinstance(ambiguity, dr.RankCRSO):
        gaps, order = (
            np.linalg.norm(rank_gaps(atoms, samples, weights), ambiguity.rank_norm, axis=2),
            ambiguity.rank_order,
        )
        own = gaps[np.arange(len(atoms)), worst.origins]
        distance = own.max() if order == math.inf else (masses @ own**order) ** (1 / order)
        assert distance <= float(ambiguity.rank_radius) + 1e-6
        assert (
            dr.rank_distance(atoms, samples, masses, weights, order=order, norm=ambiguity.rank_norm) <= distance + 1e-9
        )


def loss_under(worst, weights):
    return mean_cvar(-(worst.atoms @ weights).numpy(), worst.probabilities.numpy())


@pytest.mark.parametrize("name", EVERY)
def test_at_the_optimum_and_at_given_weights(name):
    layer, given = portfolio(EVERY[name]()), double([0.7, 0.5, -0.2])
    solution = layer.solve(SAMPLES)
    held = portfolio(layer.ambiguity, dr.Constraints(lower=-1, A_eq=torch.eye(3), b_eq=given)).solve(SAMPLES)
    for worst, wanted in ((layer.worst_case(SAMPLES), solution), (layer.worst_case(SAMPLES, weights=given), held)):
        assert_inside(layer.ambiguity, worst, SAMPLES)
        assert loss_under(worst, wanted.decision) == pytest.approx(wanted.value.item(), abs=2e-6)
        assert worst.value.item() == pytest.approx(wanted.value.item(), abs=2e-6)


@pytest.mark.parametrize("name", ["linear", "rank l1", "footrule", "nested boxes"])
def test_with_ties_and_sample_weights(name):
    samples, weights = SAMPLES[:7].round(decimals=2), (normal(7) / 2).softmax(0)
    layer = portfolio(EVERY[name]())
    worst, solution = layer.worst_case(samples, weights), layer.solve(samples, weights)
    assert_inside(layer.ambiguity, worst, samples, weights)
    assert loss_under(worst, solution.decision) == pytest.approx(solution.value.item(), abs=2e-6)


@pytest.mark.parametrize(("name", "count"), [("linear", 80), ("wasserstein", 80), ("rank", 80), ("footrule", 20)])
def test_one_point_a_sample_comes_close(name, count):
    samples, layer = returns(count, 2), portfolio(EVERY[name]())
    worst, solution = layer.worst_case(samples, n_point=True), layer.solve(samples)
    assert worst.atoms.shape == samples.shape
    assert_inside(layer.ambiguity, worst, samples)
    nominal = portfolio("empirical").worst_case(samples, weights=solution.decision).value
    assert -1e-7 < solution.value - loss_under(worst, solution.decision) < 8 / count * (solution.value - nominal)


def test_a_batch_and_custom_constraints():
    layer = portfolio("linear", dr.Constraints(custom=lambda x: [cp.norm(x) <= 0.6]))
    samples = returns(2, 10, 3)
    torch.testing.assert_close(layer.worst_case(samples).value, layer.solve(samples).value, atol=1e-6, rtol=0)


MATRIX = np.array([[1, 0.5], [0.5, 1]])
CLOUD = 1 + 0.5 * normal(12, 2)


def test_the_concave_quadratic_against_its_dual():
    ambiguity, samples = dr.LinearCRSO(0.3, 1.0, norm=1), CLOUD.numpy()
    mean, price, matrix, levels = samples.mean(0), cp.Variable(), cp.Variable((2, 2), PSD=True), cp.Variable(12)
    rules = []
    for sample, level in zip(samples, levels, strict=True):
        paid = cp.Variable(2)
        corner = level + mean @ MATRIX @ mean - paid @ (sample - mean)
        rules += [cp.abs(paid) <= price, cp.matrix_frac(MATRIX @ mean + paid / 2, matrix + MATRIX) <= corner]
    objective = 0.3 * price + cp.trace(matrix @ np.cov(samples.T, ddof=0)) + cp.mean(levels)
    worst = dr.quadratic_worst_case(ambiguity, CLOUD, MATRIX)
    assert_inside(ambiguity, worst, CLOUD)
    assert worst.value.item() == pytest.approx(cp.Problem(cp.Minimize(objective), rules).solve(cp.CLARABEL), abs=1e-5)


def test_the_concave_quadratic_in_rank_boxes():
    # With this radius only the boxes bind. The loss falls with each coordinate, so every sample goes to its corner.
    samples, ambiguity = CLOUD + 2, dr.RankCRSO(5.0, 0.0, support=(1, 9))
    below = torch.where(samples[None] < samples[:, None], samples[None], 1.0).amax(1)
    worst = dr.quadratic_worst_case(ambiguity, samples, MATRIX)
    assert_inside(ambiguity, worst, samples)
    torch.testing.assert_close(worst.atoms, below, atol=1e-5, rtol=0)
