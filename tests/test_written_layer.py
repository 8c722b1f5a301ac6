"""A `RobustLayer` is a layer like the others, and refuses by name what it cannot do."""

import copy
import math
import pickle
import runpy
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import normal

import drlayers as dr
from drlayers._backends.interior.native import cpp
from drlayers.cvxpy import Recourse, RobustLayer, Uncertain, cvar, expectation

SAMPLES, HELD = 0.01 + 0.03 * normal(2, 16, 4), torch.full((4,), 0.25, dtype=torch.float64)


def build(ambiguity=None, **options):
    returns, weights, held = Uncertain(4), cp.Variable(4, nonneg=True), cp.Parameter(4, name="held")
    loss = -returns @ weights
    goal = expectation(loss) + 2 * cvar(loss, 0.25) + 0.003 * cp.norm1(weights - held) + 0.05 * cp.sum_squares(weights)
    problem = cp.Problem(cp.Minimize(goal), [cp.sum(weights) == 1, weights <= 0.6])
    return RobustLayer(problem, ambiguity or dr.LinearCRSO(0.01, 1.2, learn="radius"), [held], [weights], **options)


def build_classic(ambiguity=None, **options):
    limits = dr.Constraints(upper=0.6, previous=HELD, cost=0.003, quadratic=0.05)
    return dr.RobustPortfolio(
        ambiguity or dr.LinearCRSO(0.01, 1.2, learn="radius"), dr.MeanCVaR(2, 0.25), limits, **options
    )


def test_it_agrees_with_the_classes(backend):
    found = []
    for layer, name in ((build(backend=backend), "held"), (build_classic(backend=backend), "previous")):
        inputs = [each.clone().requires_grad_() for each in (SAMPLES, normal(16).exp(), HELD + normal(3, 1, 4) / 20)]
        arguments = {"sample_weights": inputs[1], name: inputs[2], "gamma": [1.1, 1.5]}
        solution = layer.solve(inputs[0], **arguments)
        losses = [each(solution.decision, SAMPLES / 2, **arguments) for each in (layer.nominal_loss, layer.robust_loss)]
        total = sum(each.sum() for each in (solution.decision[..., 0], solution.value, *losses))
        gradients = torch.autograd.grad(total, [*inputs, *layer.parameters()])
        found.append((solution.decision, solution.value, solution.multipliers["radius"], losses, gradients))
    torch.testing.assert_close(*found, atol=2e-3 if backend == "cvxpylayers" else 1e-4, rtol=1e-2)


def test_a_set_of_one_s_own():
    names = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "own_set.py"))
    xi, x = Uncertain(names["returns"].shape[-1]), cp.Variable(names["returns"].shape[-1], nonneg=True)
    goal, ambiguity = cp.Minimize(cvar(-xi @ x, 0.3)), names["layer"].ambiguity
    found = RobustLayer(cp.Problem(goal, [cp.sum(x) == 1]), ambiguity).solve(names["returns"])
    torch.testing.assert_close(found.value, dr.RobustPortfolio(ambiguity, dr.CVaR(0.3)).solve(names["returns"]).value)
    with pytest.raises(dr.InputError, match="does not say which it can produce"):
        RobustLayer(cp.Problem(goal, [xi @ x <= 1]), ambiguity)


def test_an_estimator_a_warm_start_and_labels():
    frame, options = pd.DataFrame(SAMPLES[0].numpy(), columns=list("abcd")), {"estimator": dr.Estimator()}
    held, layer = pd.Series([0.1, 0.2, 0.3, 0.4], list("dcba")), build(**options)
    cold = layer.solve(frame, held)
    torch.testing.assert_close(cold.decision, build_classic(**options)(frame, previous=held), atol=1e-5, rtol=0)
    assert layer.solve(frame, held, warm_start=cold).iterations < cold.iterations


@pytest.mark.skipif(not dr.native_kernels(), reason="the native solver is not built, or is off")
@pytest.mark.parametrize("smoothing", [0, 0.01])
def test_a_small_call_is_two_tapes(smoothing, monkeypatch):
    runs, run, layer = [], cpp.Host.run, build(smoothing=smoothing)
    monkeypatch.setattr(cpp.Host, "run", lambda *given: runs.append(1) or run(*given))
    (found,), inputs = layer(SAMPLES, held := HELD.clone().requires_grad_()), [held, *layer.parameters()]
    gradients = torch.autograd.grad(found[:, 0].sum(), inputs)
    assert len(runs) == 2
    layer.native = False
    (slow,) = layer(SAMPLES, held)
    torch.testing.assert_close(
        (found, gradients), (slow, torch.autograd.grad(slow[:, 0].sum(), inputs)), atol=1e-5, rtol=1e-4
    )


def test_multipliers_are_cvxpy_s(backend):
    xi, x, samples = Uncertain(4), cp.Variable(4), SAMPLES[0].numpy()
    goal = cp.Maximize(np.array([3.0, -2, 1, 2]) @ x - cp.sum_squares(x))
    rules = [cp.sum(x) == 1, 2 * cp.abs(x) <= 1.3, cp.norm(x[2:]) <= 0.68]
    solution = RobustLayer(
        cp.Problem(goal, [*rules, expectation(xi @ x) <= 0.02]), dr.Wasserstein(0.02), backend=backend
    ).solve(samples)
    cp.Problem(goal, rules := [*rules, samples.mean(0) @ x + 0.02 * cp.norm(x) <= 0.02]).solve(cp.CLARABEL)
    assert sum(np.any(np.abs(rule.dual_value) > 0.01) for rule in rules) >= 3
    for place, rule in enumerate(rules):
        np.testing.assert_allclose(solution.multipliers[f"constraint_{place}"], rule.dual_value, atol=2e-3, rtol=1e-3)


def test_variables_keep_their_shapes_types_and_batches():
    xi, level, square, matrix = Uncertain(4), cp.Variable(), cp.Variable((2, 2), symmetric=True), cp.Variable((2, 3))
    target = cp.Parameter((2, 3))
    goal = expectation(cp.abs(xi[0] - level)) + cp.sum_squares(matrix - target) + cp.sum_squares(square - target[:, :2])
    layer = RobustLayer(cp.Problem(cp.Minimize(goal)), dr.Wasserstein(0.01), [target], [matrix, level, square])
    found = layer(SAMPLES.float(), given := normal(5, 1, 2, 3).float())
    assert [(each.shape, each.dtype) for each in found] == [
        ((5, 2, *shape), torch.float32) for shape in ((2, 3), (), (2, 2))
    ]
    torch.testing.assert_close(found[0], given.expand(5, 2, 2, 3), atol=1e-4, rtol=0)
    torch.testing.assert_close(found[2][:, :1], (given[..., :2] + given[..., :2].mT) / 2, atol=1e-4, rtol=0)
    assert layer.nominal_loss(found, SAMPLES, given).shape == (5, 2)
    assert layer(SAMPLES[:0], given[0, 0])[0].shape == (0, 2, 3)


def test_failures_are_named_or_masked():
    xi, x, least, cap = Uncertain(4), cp.Variable(4, name="x"), cp.Parameter(name="least"), cp.Parameter(name="cap")
    rules = [cp.sum(x) == 1, x >= least, cp.norm(x) <= 5, cvar(-xi @ x, 0.25) <= cap]
    layer = RobustLayer(cp.Problem(cp.Maximize(expectation(xi @ x)), rules), dr.Wasserstein(0.001), [least, cap])
    with pytest.raises(dr.InfeasibleError, match=r"meets `Sum\(x.* == 1.0` and `least <= x` together"):
        layer(SAMPLES, 0.3, 1.0)
    with pytest.raises(dr.InfeasibleError, match=r"`cvar.* <= cap` cannot be met.*misses it by 0\.\d+"):
        layer(SAMPLES, 0.0, -0.5)
    layer.on_failure, bounds = "mask", torch.tensor([0.0, 0.3, 0.0], dtype=torch.float64, requires_grad=True)
    solution = layer.solve(SAMPLES[0], bounds, [1.0, 1.0, -0.5])
    assert solution.status.tolist() == [dr.Status.SOLVED, dr.Status.INFEASIBLE, dr.Status.INFEASIBLE]
    assert torch.autograd.grad(solution.value.nansum() + solution.variables[0].square().sum(), bounds)[0].ne(
        0
    ).tolist() == [True, False, False]
    with pytest.raises(dr.SolverError, match="unbounded"):
        RobustLayer(cp.Problem(cp.Maximize(expectation(xi @ x))), dr.Empirical())(SAMPLES)


def score(layer, samples, held):
    decision = layer(samples, held)
    return decision[0][..., 0].sum() + layer.nominal_loss(decision, samples / 2, held).sum()


@pytest.mark.parametrize("way", ["grad", "vmap", "jvp", "compile", "checkpoint"])
def test_transforms(way):
    layer, held = build(smoothing=0.01), (HELD + normal(2, 4) / 20).requires_grad_()
    (expected,) = torch.autograd.grad(score(layer, SAMPLES, held), held)
    if way == "jvp":
        slope = torch.func.jvp(lambda held: score(layer, SAMPLES, held), (held,), (direction := normal(2, 4),))[1]
        found, expected = slope, (expected * direction).sum()
    elif way == "compile":
        compiled = torch.compile(
            lambda held: score(layer, SAMPLES, held), backend="aot_eager", fullgraph=torch.__version__ >= "2.13"
        )
        (found,) = torch.autograd.grad(compiled(held), held)
    elif way == "checkpoint":
        (found,) = torch.autograd.grad(
            torch.utils.checkpoint.checkpoint(score, layer, SAMPLES, held, use_reentrant=False), held
        )
    else:
        gradient = torch.func.grad(lambda samples, held: score(layer, samples, held), 1)
        found = (torch.func.vmap(gradient) if way == "vmap" else gradient)(SAMPLES, held)
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=1e-5)


def test_second_derivatives_are_refused():
    held = HELD.clone().requires_grad_()
    with pytest.raises(NotImplementedError, match="double backward"):
        torch.autograd.functional.hessian(lambda held: build(smoothing=0.01)(SAMPLES[0], held)[0][0], held)


def test_copies_and_saved_layers(tmp_path):
    layer = build()
    layer.ambiguity.radius = 0.03
    expected, fresh = layer(SAMPLES, HELD), build()
    fresh.load_state_dict(layer.state_dict())
    for other in (fresh, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        torch.testing.assert_close(other(SAMPLES, held=HELD), expected)
    torch.save((layer, SAMPLES, HELD, layer.solve(SAMPLES, HELD)), tmp_path / "saved.pt")
    script = "import sys, torch; layer, *data, saved = torch.load(sys.argv[1], weights_only=False);"
    script += "torch.testing.assert_close(layer(*data), saved.variables)"
    subprocess.run([sys.executable, "-c", script, tmp_path / "saved.pt"], check=True)


@pytest.mark.parametrize("options", [{"folds": 3}, {"window": 12, "hold": 6}])
def test_tuning_follows_the_classes(options):
    history, radii = 0.01 + 0.03 * normal(48, 4), []
    for layer, arguments in (
        (build(dr.Wasserstein(0.002, learn="radius")), {"held": HELD}),
        (build_classic(dr.Wasserstein(0.002, learn="radius")), {}),
    ):
        found = dr.tune(
            layer,
            history,
            method="grid",
            grid={"radius": [1e-4, 0.003, 0.1]},
            validation="empirical",
            caution=0,
            **options,
            **arguments,
        )
        radii.append(layer.ambiguity.radius.item())
        assert found.losses.isfinite().all()
    assert radii[0] == pytest.approx(radii[1])


def test_tuning_widens_a_set_whose_limit_is_broken():
    xi, stock = Uncertain(1), cp.Variable()
    problem = cp.Problem(cp.Minimize(stock), [cvar(xi[0] - stock, 0.1) <= 0])
    layer, history = RobustLayer(problem, dr.Wasserstein(1e-3, learn="radius")), normal(600, 1)
    dr.tune(layer, history, window=5, hold=5)
    assert 0.02 < layer.ambiguity.radius < 0.3


def test_a_variable_that_is_not_returned_is_chosen_with_hindsight():
    xi, x, y = Uncertain(4), cp.Variable(), cp.Variable(name="y")
    layer = RobustLayer(
        cp.Problem(cp.Minimize(expectation(cp.abs(xi[0] - x - y)) + cp.square(y))), dr.Empirical(), variables=[x]
    )
    with pytest.warns(UserWarning, match="`y`, which the layer does not return"):
        assert layer.nominal_loss(0.0, [[2.0, 0, 0, 0]]).item() == pytest.approx(1.75)


def list_refusals():
    xi, x, p = Uncertain(4), cp.Variable(4, name="x"), cp.Parameter(name="p")
    ball, moments, gain = dr.Wasserstein(0.1), dr.LinearCRSO(0.1, 1.2), xi @ x
    return {
        "must lie inside expectation": (gain, [], ball),
        r"`logistic\(xi @ x\)` is not piecewise affine.*Empirical": (expectation(cp.logistic(gain)), [], moments),
        r"`logistic.*without a support": (expectation(cp.logistic(gain)), [], dr.Wasserstein(0.1, support=(-9, 9))),
        "mean square of one affine form at order=2": (expectation(cp.square(gain)), [], ball),
        r"2\.0\)` is not piecewise": (cvar(cp.square(gain), 0.5), [], dr.Wasserstein(0.1, 2)),
        "one risk of any convex function of one": (
            expectation(cp.exp(gain) + cp.exp(xi[0])),
            [],
            dr.Wasserstein(0.1, math.inf),
        ),
        r"`minimum\(xi.*not convex in the outcome": (expectation(cp.minimum(xi[0], 1) + gain), [], ball),
        r"`abs\(xi\)` makes": (expectation(cp.abs(xi) @ x), [], ball),
        "not affine in the outcome": (expectation(xi[0] * gain), [], ball),
        "not piecewise affine in its risks": (cp.square(expectation(gain)), [], ball),
        "risk inside a risk": (cvar(gain - expectation(gain), 0.5), [], ball),
        "has over 4096 pieces": (expectation(cp.norm1(np.ones((13, 4)) @ (xi - x))), [], moments),
        "needs samples that stay.*affine rule": (expectation(Recourse(nonneg=True) + gain), [], ball),
        "must be an inequality": (cp.sum(x), [expectation(gain) == 1], ball),
        "all of the outcome inside risks": (cp.sum(x), [expectation(gain) <= xi[0]], ball),
        "may hold at each sample": (cp.sum(x), [cp.norm(xi - x) <= 1], ball),
        "whole numbers": (expectation(xi @ cp.Variable(4, integer=True)), [], ball),
        r"not convex by cvxpy's rules": (-cvar(gain, 0.5), [], ball),
        "parameter `p` must": (expectation(p * gain), [], ball),
        "one Uncertain, but has 2": (expectation(gain + Uncertain(1)[0]), [], ball),
        "one Uncertain, but has 0": (cp.sum(x), [], ball),
        "cannot hold the outcome": (cp.sum(x) + expectation(cp.transforms.indicator([gain <= 1])), [], dr.Empirical()),
        "is infinite": (expectation(gain) + np.inf, [], ball),
        "NaN": (expectation(gain) + np.full(4, np.inf) @ x, [], ball),
    }


@pytest.mark.parametrize("message", list_refusals())
def test_what_cannot_be_exact_is_refused_when_the_layer_is_built(message):
    goal, rules, ambiguity = list_refusals()[message]
    with pytest.raises(dr.InputError, match=message):
        RobustLayer(cp.Problem(cp.Minimize(goal), rules), ambiguity)


@pytest.mark.parametrize(
    ("values", "named", "message"),
    [
        ((-1.0, 0.5), {}, "`weight` must be at least 0"),
        ((1.0, [0.5, 1.5]), {}, "alpha must be above 0 and at most 1 in batch item 1"),
        ((1.0,), {}, "lacks a value for the parameter `share`"),
        ((1.0, 0.5, torch.ones(16)), {}, "Pass sample_weights by name"),
        ((1.0, 0.5), {"share": 0.5}, "given twice"),
        ((1.0, 0.5), {"upper": 0.5}, "no argument upper"),
        ((math.nan, 0.5), {}, "`weight` must be finite"),
    ],
)
def test_a_wrong_call_is_refused(values, named, message):
    xi, x, given = (
        Uncertain(4),
        cp.Variable(4, bounds=[0, 1]),
        [cp.Parameter(nonneg=True, name="weight"), cp.Parameter(name="share")],
    )
    layer = RobustLayer(cp.Problem(cp.Minimize(given[0] * cvar(xi @ x, given[1]))), dr.Wasserstein(0.1), given)
    with pytest.raises(dr.InputError, match=message):
        layer(SAMPLES, *values, **named)
    with pytest.raises(dr.InputError, match="3 columns, but `xi` has 4"):
        layer(SAMPLES[..., :3], 1.0, 0.5)
