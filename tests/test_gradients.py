"""Gradients against central differences, and the laws that any gradient obeys."""

import math

import cvxpy as cp
import pytest
import torch
from helpers import FAMILIES, SETS, compare_with_differences, double, normal, portfolio, probed, returns

import drlayers as dr

WEIGHTS = 1 + 0.3 * normal(12, seed=5).tanh()


def inputs_of(layer):
    finite = {name: value for name, value in layer.ambiguity.arguments().items() if value.isfinite().all()}
    return {"samples": returns(), "sample_weights": WEIGHTS, "c": 3.0, "alpha": 0.3, **finite}


@pytest.mark.parametrize("name", SETS)
def test_every_input_with_smoothing(name):
    layer = portfolio(name, smoothing=0.02)
    compare_with_differences(probed(layer), inputs_of(layer), tolerance=2e-4)


@pytest.mark.parametrize("name", ["linear", "linear l1", "linear order 2", "rank", "wasserstein", "moment"])
def test_every_input_of_the_exact_solution(name):
    layer = portfolio(name)
    compare_with_differences(probed(layer), inputs_of(layer), step=1e-4, tolerance=5e-3)


@pytest.mark.parametrize("name", SETS)
def test_the_back_ends_agree_in_every_input(name):
    found = []
    for backend in ("torch", "cvxpylayers"):
        layer = portfolio(name, backend=backend)
        inputs = {key: double(value).clone().requires_grad_() for key, value in inputs_of(layer).items()}
        gradients = torch.autograd.grad(sum(probed(layer)(**inputs)), list(inputs.values()))
        found.append(
            torch.cat(
                [(each * value.abs().mean()).flatten() for each, value in zip(gradients, inputs.values(), strict=True)]
            )
        )
    assert (found[0] - found[1]).norm() <= 5e-3 * found[0].norm()


@pytest.mark.parametrize("ambiguity", [dr.LinearCRSO(0.03), dr.Moment(mean_radius=0.05)], ids=repr)
def test_sigma0_and_center(ambiguity, backend):
    samples = returns()
    inputs = {"sigma0": 1.3 * samples.T.cov(), "center": samples.mean(0) + 0.003, "samples": samples}
    function, reference = (probed(portfolio(ambiguity, backend=each)) for each in (backend, "torch"))
    compare_with_differences(function, inputs, step=1e-4, tolerance=1e-2, reference=reference)


def test_sigma0_with_repeated_eigenvalues_has_a_symmetric_gradient(backend):
    sigma0, layer = (0.003 * torch.eye(4).double()).requires_grad_(), portfolio(dr.LinearCRSO(0.05), backend=backend)
    layer(returns(), sigma0=sigma0)[0].backward()
    assert sigma0.grad.abs().max() > 0.1
    torch.testing.assert_close(sigma0.grad, sigma0.grad.T)


def test_fewer_samples_than_assets():
    layer = portfolio("linear", smoothing=0.02)
    compare_with_differences(probed(layer), {"samples": returns(4, 6), "gamma": 1.3})


def twin_weight(lead, smoothing, native):
    layer = portfolio("empirical", dr.Constraints(gross=2), smoothing=smoothing, native=native)
    return layer(torch.cat([returns(), returns()[:, 1:2] + lead], 1))[-1]


@pytest.mark.parametrize("native", [True, False])
def test_along_a_tie_that_little_smoothing_breaks(native):
    lead, step = double(0.0).requires_grad_(), 1e-11
    (found,) = torch.autograd.grad(twin_weight(lead, 1e-6, native), lead)
    wanted = (twin_weight(step, 1e-6, native) - twin_weight(-step, 1e-6, native)) / (2 * step)
    assert float(found) == pytest.approx(float(wanted), rel=5e-5)


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.filterwarnings("ignore:.*nearly equally good")
def test_along_a_tie_whose_curvature_is_near_rounding(native):
    """Differences fail there too. But along a tie, the derivative is in inverse proportion to the smoothing."""
    lead, step = double(0.0).requires_grad_(), 1e-10
    (found,) = torch.autograd.grad(twin_weight(lead, 5e-8, native), lead)
    wanted = 200 * (twin_weight(step, 1e-5, native) - twin_weight(-step, 1e-5, native)) / (2 * step)
    assert float(found) == pytest.approx(float(wanted), rel=1e-4)


def share_a_capacity(smoothing, native):
    """Equal costs make the split a tie, and the smallest of these very unequal products sets the smoothing's scale."""
    sizes = torch.logspace(0, 4, 8, dtype=torch.float64)
    limits = dr.Constraints(lower=0, A_ub=torch.ones(1, 8), b_ub=[4 * float(sizes.sum())])
    layer = dr.RobustDecision(dr.Empirical(), dr.Newsvendor(1.0, 3.0), limits, smoothing=smoothing, native=native)
    return lambda shift: layer((5 + normal(20, 8) + shift * normal(20, 8, seed=1)) * sizes)[-1]


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize("smoothing", [1e-5, 1e-1])
def test_a_tie_of_very_unequal_products_has_its_gradient(native, smoothing, recwarn):
    order, shift, step = share_a_capacity(smoothing, native), double(0.0).requires_grad_(), 1e-5
    (found,) = torch.autograd.grad(order(shift), shift)
    assert float(found) == pytest.approx(float(order(step) - order(-step)) / (2 * step), rel=1e-4)
    assert not recwarn


HELD = [0.7, 0.1, 0.1, 0.1]
BINDING = {
    "lower": {"lower": [0.4, 0.3, 0.05, 0.1]},
    "upper": {"upper": [0.2, 0.3, 0.3, 0.3]},
    "budget": {"budget": 0.9},
    "gross": {"gross": 1.2, "A_eq": [[1, -1, 0, 0]], "b_eq": [0.8]},
    "equalities": {"A_eq": [[1, -1, 0.2, 0.1]], "b_eq": [0.6]},
    "inequalities": {"A_ub": [[0.1, 1, 1, 0.3]], "b_ub": [0.25]},
    "turnover": {"previous": HELD, "turnover": 0.3},
    "cost": {"previous": HELD, "cost": 0.05},
}


@pytest.mark.parametrize("name", BINDING)
def test_each_constraint_where_it_binds(name):
    inputs = {"samples": returns(), **BINDING[name]}
    compare_with_differences(probed(portfolio("wasserstein", smoothing=0.01)), inputs, tolerance=2e-4, least=2e-4)


def test_all_the_constraints_together():
    layer = portfolio("wasserstein", smoothing=0.01)
    inputs = {
        **{"samples": returns(), "lower": [-0.1, 0.0, 0.05, -0.2], "upper": 0.6, "budget": 0.9, "gross": 1.2},
        **{"A_eq": [[1, -1, 0.2, 0]], "b_eq": [0.1], "A_ub": [[0, 1, 1, 0.3]], "b_ub": [0.5]},
        **{"previous": [0.4, 0.1, 0.3, 0.2], "turnover": 0.5, "cost": 0.01},
    }
    compare_with_differences(probed(layer), inputs, tolerance=2e-4)


def test_previous_weights_under_a_binding_turnover_limit(backend):
    layer = portfolio("wasserstein", dr.Constraints(turnover=0.1), backend=backend)
    inputs = {"previous": [0.7, 0.1, 0.1, 0.1], "turnover": 0.1, "samples": returns()}
    compare_with_differences(probed(layer), inputs, step=1e-3, tolerance=1e-2)


def test_the_coefficients_of_any_loss():
    layer = dr.RobustDecision(
        dr.LinearCRSO(0.3, 1.5), dr.PiecewiseAffine(), dr.Constraints(lower=-1, upper=1), smoothing=0.01
    )
    shapes = {
        "slope": (3, 2, 4),
        "slope_offset": (3, 2),
        "intercept": (3, 4),
        "intercept_offset": (3,),
        "samples": (8, 2),
    }
    inputs = {name: normal(*shape, seed=seed) for seed, (name, shape) in enumerate(shapes.items())}
    compare_with_differences(probed(layer), inputs, tolerance=2e-4)


@pytest.mark.parametrize("options", [{"rank_order": 2, "rank_norm": 2}, {"rank_order": 1}], ids=str)
def test_finite_rank_orders(options):
    layer = portfolio(dr.RankCRSO(0.03, 0.05, **options), backend="cvxpylayers")
    inputs = {"samples": returns(8, 3), "radius": 0.03, "rank_radius": 0.05}
    compare_with_differences(probed(layer), inputs, step=2e-3, tolerance=2e-2)


@pytest.mark.parametrize(
    "custom",
    [
        lambda weights: [cp.sum(cp.entr(weights)) >= 1.35],
        lambda weights: [cp.norm(weights) <= 0.52],
        lambda weights: [cp.PowCone3D(weights[0], weights[1], 0.3, 0.4)],
    ],
    ids=["exponential", "second-order", "power"],
)
def test_through_custom_cones(custom):
    layer = portfolio(dr.Wasserstein(0.004), dr.Constraints(custom=custom))
    assert (layer(returns()) - portfolio(dr.Wasserstein(0.004))(returns())).abs().max() > 0.01  # it binds
    # Clarabel's noise spoils differences of the exact answer. Those of a barely smoothed one are clean.
    nearly = probed(portfolio(dr.Wasserstein(0.004), dr.Constraints(custom=custom), smoothing=1e-7))
    compare_with_differences(probed(layer), {"samples": returns(), "radius": 0.004}, 1e-4, 2e-2, reference=nearly)


@pytest.mark.parametrize("name", FAMILIES[:2])
def test_gradients_are_linear_in_the_loss(name, backend):
    samples = returns().requires_grad_()
    solution = portfolio(name, backend=backend).solve(samples)

    def gradient(loss):
        return torch.autograd.grad(loss, samples, retain_graph=True)[0]

    first, second = solution.decision[0], solution.value
    assert gradient(first).abs().max() > 0.01
    torch.testing.assert_close(gradient(first + second), gradient(first) + gradient(second), rtol=1e-5, atol=1e-5)
    torch.testing.assert_close(1e12 * gradient(1e-12 * first), gradient(first), rtol=1e-5, atol=1e-5)


def test_smoothing_lets_a_radius_be_learned_through_a_linear_program(backend):
    samples, ambiguity = returns(30, 4), dr.Wasserstein(0.004, norm=1, learn=("radius",))
    layer = portfolio(ambiguity, backend=backend, smoothing=0.01)
    (exact,) = torch.autograd.grad(portfolio(ambiguity, backend=backend)(samples)[0], ambiguity.raw_radius)
    assert exact.abs() < 1e-4
    wanted, optimiser = layer(samples, radius=0.01).detach(), torch.optim.Rprop(layer.parameters(), 0.2)
    for _ in range(14):
        optimiser.zero_grad()
        (layer(samples) - wanted).square().sum().backward()
        optimiser.step()
    assert math.isclose(ambiguity.radius.item(), 0.01, rel_tol=0.1)
