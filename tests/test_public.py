"""The public interface: its clients use nothing else, and it is enough to extend the library."""

import ast
import inspect
import re
import runpy
from pathlib import Path
from typing import Any, ClassVar, NoReturn

import cvxpy
import pytest
import torch
from helpers import FAMILIES, compare_with_differences, double, mean_cvar, normal, portfolio, returns

import drlayers as dr
import drlayers.cvxpy
from drlayers import extend

ROOT = Path(__file__).parents[1]
CLIENTS = [
    ROOT / "README.md",
    *sorted(
        path for pattern in ("experiments/**/*.py", "examples/*.py", "docs/**/*.md") for path in ROOT.glob(pattern)
    ),
]
NAMED_TUPLE_METHODS = {"_replace", "_asdict", "_make", "_fields"}


def private_uses(code):
    found = []
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.ImportFrom) and node.level == 0 and node.module.startswith("drlayers"):
            found += [name for alias in node.names if "._" in (name := f"{node.module}.{alias.name}")]
        elif isinstance(node, ast.Import):
            found += [alias.name for alias in node.names if alias.name.startswith("drlayers._")]
        elif isinstance(node, ast.Attribute) and re.match(r"_[a-z]", node.attr) and ast.unparse(node.value) != "self":
            found += {node.attr} - NAMED_TUPLE_METHODS
    return found


def public_callables():
    cvxpy_s = dir(cvxpy.atoms.atom.Atom)  # hooks that an atom fills in
    for module in (dr, extend, drlayers.cvxpy):
        for name in module.__all__:
            if inspect.isfunction(each := getattr(module, name)):
                yield each, each
            elif inspect.isclass(each):
                yield each, vars(each).get("__init__")
                for method in (
                    getattr(each, key)
                    for key in vars(each)
                    if not key.startswith(("_", "extra_repr")) and key not in cvxpy_s
                ):
                    yield from [(method, method)] if inspect.isfunction(method) or inspect.ismethod(method) else []


def test_every_public_name_explains_its_arguments_and_result():
    for owner, function in public_callables():
        text = inspect.getdoc(owner)
        inherited = inspect.getdoc(owner.__base__) if inspect.isclass(owner) else ""
        assert text, owner
        if function is not None:
            signature = inspect.signature(function)
            for name in signature.parameters.keys() - {"self"}:
                assert name[0] == "_" or re.search(rf"^ +\**{name}: ", text + inherited, re.MULTILINE), (owner, name)
            assert "Returns:" in text or signature.return_annotation in (None, "None", NoReturn), owner


def test_help_shows_a_short_signature():
    assert str(inspect.signature(dr.LinearCRSO)).startswith("(radius: 'Numeric', gamma: 'Numeric | None' = None,")


def test_clients_use_only_public_names():
    assert private_uses("from drlayers._data import gaps\nlayer._call()") == ["drlayers._data.gaps", "_call"]
    for path in CLIENTS:
        text = path.read_text(encoding="utf-8")
        for code in [text] if path.suffix == ".py" else re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            assert private_uses(code) == [], path
            climbs = [node.level for node in ast.walk(ast.parse(code)) if isinstance(node, ast.ImportFrom)]
            assert max(climbs, default=0) < len(path.relative_to(ROOT).parts), path  # not out of its own folder


@pytest.mark.parametrize("name", dr.__all__)
def test_public_names_have_docstrings_and_real_types(name):
    public = getattr(dr, name)
    assert public.__doc__
    if not (isinstance(public, type) and issubclass(public, Exception | dr.Status)):
        assert Any not in [parameter.annotation for parameter in inspect.signature(public).parameters.values()]


def example(name):
    return runpy.run_path(str(ROOT / f"examples/{name}.py"))


def test_the_first_portfolio():
    weights = example("first_portfolio")["solution"].to_pandas()
    assert weights.idxmax() == "bonds"
    assert weights.max() <= 0.7


def test_the_network_learns():
    curve = example("network")["curve"]
    assert curve[-1] < 0.85 * curve[0]


def test_the_newsvendor():
    names = example("newsvendor")
    assert names["solution"].decision.sum().item() == pytest.approx(150, abs=1e-3)
    assert names["regret"] > 1


def test_the_battery():
    costs = example("battery")["true_costs"]
    assert costs["robust"] < costs["sample average"] - 1 < 0


def test_the_risk_cap():
    names = example("risk_cap")
    assert names["risks"]["robust"] < names["CAP"] < names["risks"]["sample average"]


def test_the_reserves():
    shares = example("reserves")["shares_short"]
    assert shares["robust"] < 0.1 < shares["sample average"]


def test_the_two_stages():
    costs = example("two_stage")["costs"]
    assert costs["with shipments in mind"] < 0.97 * costs["each store alone"]


def test_the_regression():
    errors = example("regression")["errors"]
    assert errors["robust"] < 0.85 * errors["plain"]


def test_a_set_and_a_loss_of_one_s_own(backend):
    names = example("own_set")
    layer, samples = names["layer"], names["returns"]
    layer.backend = backend
    solution = layer.solve(samples)
    shortfalls = (0.01 - samples @ solution.decision.detach()).relu()  # every return falls by the width
    assert solution.value.item() == pytest.approx(shortfalls.mean().item(), abs=1e-7)
    solution.value.backward()
    assert 0 < layer.ambiguity.raw_width.grad < 0.01


def test_a_set_from_the_first_release_s_manual():
    from drlayers._problem.ambiguity.base import TransportSet
    from drlayers._problem.domains import AtLeast
    from drlayers._problem.program import Box, Transport

    class Nearby(TransportSet):
        _domains: ClassVar = {"radius": AtLeast(), "width": AtLeast()}

        def __init__(self, radius, width, *, learn=()):
            super().__init__(learn, radius=radius, width=width)
            self._set_metric(2, 2)

        def _attach(self, program, context):
            width = (context.values["width"] / context.units.spread)[:, None, None]
            box = Box(program.samples - width, program.samples + width)
            return program._replace(transport=Transport(self._radius(context), self.order, self.norm, box))

    layer = portfolio(Nearby(1.0, 0.01, learn=("width",)))
    layer.solve(returns()).value.backward()
    assert layer.ambiguity.raw_width.grad.item() == pytest.approx(4 * 0.01, abs=1e-5)
    assert issubclass(Nearby, extend.AmbiguitySet)


HELD = double([0.7, 0.5, -0.3, 0.1])
TRADING = {"previous": double([0.25] * 4), "cost": 0.01}


def test_the_nominal_loss():
    samples, weights = returns(2, 12, 4), normal(12).softmax(0)
    found = portfolio("linear").nominal_loss(HELD, samples, weights, radius=0.5, **TRADING)
    wanted = [mean_cvar(-(window @ HELD).numpy(), weights.numpy()) + 0.014 for window in samples]
    torch.testing.assert_close(found, double(wanted))


def test_the_nominal_loss_with_auxiliary_variables():
    slope = double([-1, -11])[:, None, None] * torch.eye(4, 5)
    loss = dr.PiecewiseAffine(slope, intercept=double([[0, 0, 0, 0, 3], [0, 0, 0, 0, -7]]), auxiliary=1)
    found = dr.RobustDecision(dr.Wasserstein(0.1), loss).nominal_loss(HELD, returns())
    torch.testing.assert_close(found, portfolio("empirical").nominal_loss(HELD, returns()), atol=1e-7, rtol=0)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_robust_loss(name, backend):
    layer = portfolio(name, dr.Constraints(**TRADING), backend=backend)
    solution, worst = layer.solve(returns()), layer.worst_case(returns(), weights=HELD)
    layer.smoothing = 0.1
    found = layer.robust_loss(torch.stack([solution.decision, HELD]), returns())
    wanted = mean_cvar(-(worst.atoms @ HELD).numpy(), worst.probabilities.numpy()) + 0.014
    torch.testing.assert_close(found, double([solution.value.item(), wanted]), atol=2e-6, rtol=0)


@pytest.mark.parametrize("name", ["linear", "rank"])
def test_both_are_differentiable_in_everything(name):
    layer = portfolio(name)
    inputs = {"decision": HELD, "samples": returns(), "sample_weights": 1 + 0.1 * normal(12), "radius": 0.02, "c": 3.0}
    compare_with_differences(
        lambda **given: (layer.nominal_loss(**given) + 0 * given["radius"], layer.robust_loss(**given)),
        inputs | TRADING,
        1e-4,
    )


def test_tuning_each_set_is_tuning_them_one_by_one():
    tuner, samples = dr.Tuner(folds=2, steps=2), returns(2, 12, 4)
    layer = portfolio(dr.Wasserstein(0.01, learn=("radius",)))
    together = tuner.each(layer, samples)
    assert layer.ambiguity.radius.item() == pytest.approx(0.01)
    alone = tuner.tune(layer, samples[1])
    torch.testing.assert_close(together[1].losses, alone.losses)
    assert (together[1].best, together[1].solves) == (alone.best, alone.solves)


def test_the_public_routes_stand_in_for_internals_that_move(monkeypatch):
    from drlayers._backends import guards
    from drlayers._backends.conic import canonical, compiled

    assert canonical.canonical_solver() != "SCS"
    layer, samples = portfolio("linear", backend="cvxpylayers"), returns(6, 3)
    wanted = layer(samples)
    monkeypatch.setattr(canonical, "SimpleNamespace", None)
    for cached in (canonical.canonical_solver, compiled._compile):
        cached.cache_clear()
    try:
        assert canonical.canonical_solver() == "SCS"
        torch.testing.assert_close(layer(samples), wanted, atol=1e-6, rtol=0)
    finally:
        canonical.canonical_solver.cache_clear()
    assert guards._ask_torch("_a_test_that_has_gone") is False
