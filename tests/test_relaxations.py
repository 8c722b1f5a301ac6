"""Linear-CRSO by way of a cone program, where one of its constraints is slack."""

import pytest
import torch
from helpers import double, normal, portfolio, returns

import drlayers as dr
from drlayers._backends.interior import routes

RADIUS_ALONE, BOTH, BOUND_ALONE = range(3)


@pytest.fixture
def at_any_size(monkeypatch):
    monkeypatch.setattr(routes, "LEAST_MATRIX_FREE", 1)


def ways(solution):
    """Only a shortcut gives a price of exactly zero."""
    prices = solution.multipliers
    return BOTH + (prices["radius"] == 0).long() - (prices["sigma0"] == 0).flatten(-2).all(-1).long()


def outputs(layer, **inputs):
    inputs = {name: double(value).clone().requires_grad_() for name, value in inputs.items()}
    solution = layer.solve(**inputs)
    mix = solution.decision @ torch.linspace(-1, 1, solution.decision.shape[-1]).double() + solution.value
    return solution, torch.autograd.grad(mix.sum(), list(inputs.values()))


def compared_with_dense(ambiguity, loss, **inputs):
    layers = (dr.RobustPortfolio(ambiguity, loss, newton=newton, native=False) for newton in ("auto", "dense"))
    (found, slopes), (wanted, wanted_slopes) = (outputs(layer, **inputs) for layer in layers)
    torch.testing.assert_close(found.value, wanted.value, atol=1e-7, rtol=0)
    torch.testing.assert_close(found.multipliers, wanted.multipliers, atol=2e-3, rtol=1e-3)
    for one, other in zip(slopes, wanted_slopes, strict=True):
        assert (one - other).norm() <= 1e-3 * other.norm()
    return found, wanted


@pytest.mark.usefixtures("at_any_size")
@pytest.mark.parametrize(("count", "order"), [(30, 1), (6, 2)])
def test_each_problem_of_a_batch_goes_its_own_way_to_the_dense_answer(count, order):
    """The radii cross both edges in small steps, so a proof that is too lenient would give too large a value."""
    radius = torch.logspace(-3, -0.5, 24)
    loss = dr.PiecewiseUtility([1.0, 2.0, 6.0], [0.0, 0.0, 0.1])
    inputs = {"samples": returns(count, 8), "sample_weights": normal(count).exp(), "radius": radius, "gamma": 1.5}
    found, wanted = compared_with_dense(dr.LinearCRSO(1.0, order=order), loss, **inputs)
    assert ways(found).unique_consecutive().tolist() == [RADIUS_ALONE, BOTH, BOUND_ALONE]
    # The searches miss little: at most the first radius at which one constraint is slack.
    prices = wanted.multipliers["radius"], wanted.multipliers["sigma0"].flatten(1).norm(dim=1)
    assert ((ways(found) == BOTH) & (torch.minimum(*prices) < 1e-4)).sum() <= 1


@pytest.mark.usefixtures("at_any_size")
def test_a_given_bound_of_any_rank_and_samples_outside_its_range():
    samples = returns(5, 7).repeat(4, 1, 1)
    center = samples[0].mean(0)
    root = torch.cat([0.7 * (samples[0] - center), 0.03 * normal(3, 7, seed=3)]).repeat(4, 1, 1)
    root[1:, 5:] = 0
    samples[3] += 1e-4 * normal(5, 7, seed=4)
    radius = double([1e-3, 1e-3, 1.0, 1e-3]).requires_grad_()
    layers = (portfolio(dr.LinearCRSO(1.0), newton=newton, native=False) for newton in ("auto", "dense"))
    found, wanted = (layer.solve(samples, radius=radius, center=center, sigma0=root.mT @ root) for layer in layers)
    assert ways(found).tolist() == [RADIUS_ALONE, RADIUS_ALONE, BOUND_ALONE, BOTH]
    torch.testing.assert_close(found.value, wanted.value, atol=1e-7, rtol=0)


@pytest.mark.parametrize(("radius", "slack", "way"), [(0.002, "gamma", RADIUS_ALONE), (1.0, "radius", BOUND_ALONE)])
def test_many_assets_take_them_and_a_slack_constraint_has_a_gradient_of_zero(radius, slack, way):
    layer, samples = portfolio(dr.LinearCRSO(radius, 2.0, learn=(slack,)), native=False), returns(32, 40)
    solution = layer.solve(samples)
    solution.decision[0].backward()
    assert ways(solution) == way
    assert [parameter.grad.item() for parameter in layer.parameters()] == [pytest.approx(0, abs=1e-12)]
    worst = layer.worst_case(samples)  # which solves the whole problem
    assert solution.value.item() == pytest.approx(worst.value.item(), abs=1e-6)


@pytest.mark.usefixtures("at_any_size")
def test_only_the_radius_stands_alone_for_slopes_that_point_apart():
    loss = dr.PiecewiseAffine(-torch.eye(4) + 0.3 * normal(2, 4, 4))
    found, _ = compared_with_dense(dr.LinearCRSO(1.0, 1.5), loss, samples=returns(), radius=[1e-3, 1.0])
    assert ways(found).tolist() == [RADIUS_ALONE, BOTH]


@pytest.mark.usefixtures("at_any_size")
def test_a_set_that_changes_the_bound_afterwards_is_solved_whole():
    class Wider(dr.LinearCRSO):
        def attach(self, program, context):
            program = super().attach(program, context)
            region = program.transport.region._replace(bound=2 * program.transport.region.bound)
            return program.replace(transport=program.transport._replace(region=region))

    found, wanted = (
        portfolio(each, native=False).solve(returns()) for each in (Wider(1.0, 1.5), dr.LinearCRSO(1.0, 3))
    )
    assert found.value.item() == pytest.approx(wanted.value.item(), abs=1e-7)


@pytest.mark.usefixtures("at_any_size")
def test_a_warm_start_serves_every_way_and_survives_a_change_of_way(capsys):
    layer, samples = portfolio(dr.LinearCRSO(1.0, 1.3), verbose=True), returns()
    radius, nearby = double([1e-3, 0.02, 1.0]), samples + 1e-6 * normal(12, 4, seed=7)
    earlier = layer.solve(samples, radius=radius)
    titles = [line for line in capsys.readouterr().out.splitlines() if line.startswith("With")]
    assert titles == ["Without the moment bound", "Without the radius", "With both constraints"]
    assert ways(earlier).tolist() == [RADIUS_ALONE, BOTH, BOUND_ALONE]
    warm, swapped = (layer.solve(nearby, radius=each, warm_start=earlier) for each in (radius, radius.roll(1)))
    assert (warm.iterations < 0.8 * earlier.iterations).all()
    torch.testing.assert_close(swapped.value, warm.value.roll(1), atol=1e-7, rtol=0)
