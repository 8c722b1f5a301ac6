"""The matrix-free Newton solve, the moment set's cone program, warm starts, and the trace."""

import logging
import math

import pytest
import torch
from helpers import FAMILIES, compare_with_differences, double, mean_cvar, normal, portfolio, probed, returns

import drlayers as dr
from drlayers._backends.interior.method import trace
from drlayers._safeguards.interior import MATRIX_FREE

# The radius and γ: the radius binds, both do, the bound does, and Λ has nearly full rank.
REGIMES = {"radius": (0.003, 3.0), "both": (0.03, 1.1), "bound": (1.0, 1.2), "high rank": (0.005, 1.0)}


def outputs(layer, samples, **arguments):
    samples = samples.clone().requires_grad_()
    solution = layer.solve(samples, **arguments)
    mix = solution.decision @ torch.linspace(-1, 1, samples.shape[-1]).double() + solution.value
    return solution, torch.autograd.grad(mix.sum(), samples)[0].flatten(-2)


def assert_same(first, second):
    torch.testing.assert_close(first[0].value, second[0].value, atol=1e-7, rtol=0)
    assert ((first[1] - second[1]).norm(dim=-1) <= 1e-3 * second[1].norm(dim=-1)).all()


@pytest.mark.parametrize(("count", "order", "smoothing"), [(30, 1, 0.0), (9, 2, 0.0), (9, 1, 0.01)])
def test_it_matches_the_dense_path(count, order, smoothing):
    radius, gamma = double(list(REGIMES.values())).T
    limits = dr.Constraints(upper=0.4, A_eq=[[1.0] * 6 + [0.0] * 6], b_eq=[0.4])
    layers = [
        portfolio(dr.LinearCRSO(radius, gamma, order), limits, smoothing=smoothing, newton=newton)
        for newton in ("matrix_free", "dense")
    ]
    assert_same(*(outputs(layer, returns(count, 12).repeat(4, 1, 1)) for layer in layers))


@pytest.mark.parametrize("pieces", [1, 3])
def test_the_high_rank_preconditioner_with_any_pieces(pieces, monkeypatch):
    monkeypatch.setitem(vars(MATRIX_FREE), "steps_per_digit", 0)
    loss = dr.PiecewiseUtility([1.0, 2.0, 5.0][:pieces], [0.0, 0.0, 0.1][:pieces])
    layers = [
        dr.RobustPortfolio(dr.LinearCRSO(0.02, 1.05), loss, smoothing=1e-3, newton=newton)
        for newton in ("matrix_free", "dense")
    ]
    assert_same(*(outputs(layer, returns(14, 6)) for layer in layers))


def test_inexact_steps_do_not_hold_the_residual_above_the_gap(capsys):
    portfolio(dr.LinearCRSO(0.03, 1.1), newton="matrix_free", verbose=True)(returns(30, 12))
    header, *lines = (line.split() for line in capsys.readouterr().out.splitlines())
    gap, residual = (double([float(line[header.index(name)]) for line in lines]) for name in ("gap", "residual"))
    assert (residual < gap)[gap < 1e-3].all()


def test_an_inexact_step_does_not_pass_for_convergence(monkeypatch):
    monkeypatch.setitem(vars(MATRIX_FREE), "most_steps", 1)
    layer = portfolio(dr.LinearCRSO(0.005, 1.0), newton="matrix_free", on_failure="mask", max_iterations=30)
    assert not layer.solve(returns(30, 12)).converged


def test_a_gradient_that_does_not_converge_is_an_error(monkeypatch):
    samples = returns(30, 12).requires_grad_()
    weights = portfolio(dr.LinearCRSO(0.03, 1.1), newton="matrix_free")(samples)
    monkeypatch.setitem(vars(MATRIX_FREE), "most_steps", 1)
    with pytest.raises(dr.SolverError, match="gradient's linear system"):
        weights.square().sum().backward()


def test_the_worst_case_proves_an_answer_beyond_the_dense_path():
    samples, radius, gamma = returns(50, 160), 0.04, 1.2
    layer = portfolio(dr.LinearCRSO(radius, gamma))
    solution, worst = layer.solve(samples), layer.worst_case(samples)
    atoms, centred = worst.atoms - samples.mean(0), samples - samples.mean(0)
    assert worst.probabilities @ (worst.atoms - samples[worst.origins]).norm(dim=1) <= radius * (1 + 1e-6)
    excess = atoms.T * worst.probabilities @ atoms - gamma * centred.T @ centred / len(samples)
    assert torch.linalg.eigvalsh(excess)[-1] <= 1e-8
    best_reply = portfolio("empirical").solve(worst.atoms, worst.probabilities).value
    assert solution.value.item() == pytest.approx(best_reply.item(), abs=1e-6)
    assert min(solution.multipliers["radius"], solution.multipliers["sigma0"].trace()) > 0.1


def test_few_samples_are_solved_in_their_range():
    layer = portfolio("linear", smoothing=0.01)
    compare_with_differences(probed(layer), {"samples": returns(4, 7), "gamma": 1.3})
    # In a batch with a window of higher rank, the answer is the same.
    weights = double([[1] * 4 + [0] * 5, [1] * 9])
    together = layer.solve(returns(9, 7), weights)
    alone = layer.solve(returns(9, 7)[:4])
    torch.testing.assert_close((together.decision[0], together.value[0]), (alone.decision, alone.value))


@pytest.mark.parametrize("mean_radius", [0.0, 0.05, 2.0])
def test_the_moment_set_s_cone_program_matches_its_semidefinite_one(mean_radius):
    slopes, intercepts, samples = double([1.0, 2.0, 6.0]), double([0.0, 0.0, 0.2]), returns()
    general = dr.PiecewiseAffine(-slopes[:, None, None] * torch.eye(4), intercept_offset=-intercepts)
    cones, matrix = (
        outputs(dr.RobustPortfolio(dr.Moment(1.3, mean_radius), loss), samples)
        for loss in (dr.PiecewiseUtility(slopes, intercepts), general)
    )
    assert_same(cones, matrix)
    torch.testing.assert_close(cones[0].multipliers["sigma0"], matrix[0].multipliers["sigma0"], atol=1e-3, rtol=1e-3)


def test_the_moment_set_on_many_assets_has_its_closed_form():
    samples = returns(60, 200)
    solution = portfolio(dr.Moment(1.5)).solve(samples)
    gains, tail = samples @ solution.decision, math.sqrt(0.7 / 0.3)
    wanted = -4 * gains.mean() + 3 * tail * (1.5 * gains.var(correction=0)).sqrt()
    assert solution.value.item() == pytest.approx(wanted.item(), abs=1e-7)
    assert solution.value > mean_cvar(-gains.numpy(), double([1 / 60] * 60).numpy()).item()


@pytest.mark.parametrize("name", [*FAMILIES, "matrix-free"])
def test_a_warm_start_saves_iterations_and_changes_nothing(name):
    layer = portfolio(name) if name in FAMILIES else portfolio("linear", newton="matrix_free")
    earlier, samples = layer.solve(returns(3, 12, 4)), returns(3, 12, 4) + 1e-5 * normal(3, 12, 4, seed=7)
    cold, warm = (outputs(layer, samples, warm_start=start) for start in (None, earlier))
    assert warm[0].iterations.sum() < 0.8 * cold[0].iterations.sum()
    assert_same(warm, cold)
    torch.testing.assert_close(warm[0].decision, cold[0].decision, atol=1e-6, rtol=0)
    unrelated = layer.solve(3 * returns(12, 4, seed=5))
    assert_same(outputs(layer, samples, warm_start=unrelated), cold)


def test_a_warm_start_that_does_not_fit():
    layer, samples = portfolio("linear", on_failure="mask"), returns(3, 12, 4)
    wanted, failed = layer(samples), layer.solve(samples, upper=double([[1.0], [0.1], [1.0]]))
    for other in (failed, portfolio("rank").solve(samples), layer.solve(samples, upper=0.9)):
        torch.testing.assert_close(layer(samples, warm_start=other), wanted, atol=1e-6, rtol=0)
    with pytest.warns(UserWarning, match=r"had the shape \(3, 12, 4\), not \(2, 12, 4\)"):
        layer(samples[:2], warm_start=failed)
    with pytest.warns(UserWarning, match="only the torch back end"):
        portfolio("empirical", backend="cvxpylayers")(samples, warm_start=failed)
    with pytest.raises(dr.InputError, match="must be a Solution"):
        layer(samples, warm_start=wanted)


def test_verbose_prints_a_line_for_each_iteration(capsys):
    solution = portfolio("linear", verbose=True).solve(returns(3, 12, 4))
    header, *lines = capsys.readouterr().out.splitlines()
    assert [int(line.split()[0]) for line in lines] == list(range(solution.iterations.max() + 1))
    assert float(lines[-1].split()[header.split().index("gap")]) < 1e-7


def test_a_long_solve_shows_its_progress(monkeypatch, caplog, capsys):
    from drlayers._experiments.helpers.reports.progress import show_solves

    monkeypatch.setattr(trace, "QUIET_SECONDS", 0)
    with caplog.at_level(logging.INFO, "drlayers.solver"):
        portfolio("linear", native=False)(returns())
    shares = [record.progress for record in caplog.records]
    assert shares[0] < 0.2
    assert shares[-1] > 0.99
    with show_solves(True):
        portfolio("linear", native=False)(returns())
    assert "Solving" in capsys.readouterr().err
