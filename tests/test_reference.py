"""Values, weights and derivatives that were computed independently of this package."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import double

import drlayers as dr

CASES = json.loads(Path(__file__).with_name("cases.json").read_text())


def routes(case):
    yield "torch", "clarabel"
    yield "cvxpylayers", "clarabel"
    if case["set"] not in ("LinearCRSO", "Moment"):
        yield "cvxpylayers", "moreau"
    if case["name"].endswith(("both constraints bind", "order 2", "l2 norm", "mean fixed")):
        yield "cvxpylayers", "scs"


@pytest.mark.parametrize(
    ("case", "backend", "solver"),
    [pytest.param(case, *route, id=" ".join([case["name"], *route])) for case in CASES for route in routes(case)],
)
def test_case(case, backend, solver):
    if solver == "moreau":
        pytest.importorskip("moreau")
    if solver == "scs" and case["args"].get("rank_order", "inf") != "inf":
        pytest.importorskip("scs", minversion="3.3")  # earlier ones run out of iterations
    ambiguity = getattr(dr, case["set"])(**case["args"])
    layer = dr.RobustPortfolio(ambiguity, dr.MeanCVaR(**case["loss"]), backend=backend, solver=solver)
    returns = double(case["returns"]).requires_grad_()
    inputs = {name: double(case["args"][name]).requires_grad_() for name in ("radius", "gamma") if name in case["args"]}
    solution = layer.solve(returns, **inputs)

    assert solution.backend == backend
    assert abs(solution.value.item() - case["value"]) <= 1e-4 * max(abs(case["value"]), np.std(case["returns"]))
    if "weights" in case:
        torch.testing.assert_close(solution.decision, double(case["weights"]), atol=2e-3, rtol=0)
    if gradient := case.get("gradient"):
        (solution.decision @ double(gradient["probe"])).backward()
        found = {name: value.grad for name, value in inputs.items()}
        found["returns"] = (returns.grad * double(gradient["direction"])).sum()
        for name, expected in gradient["expected"].items():
            assert found[name].item() == pytest.approx(expected, rel=0.01), name


def test_rsome_wasserstein_portfolio(backend):
    random, index = np.random.RandomState(1), np.arange(1, 11)
    common, own = random.randn(30, 10), random.randn(30, 10)
    returns = np.maximum(0.02 * common + 0.03 * index + 0.025 * index * own, -1)
    ambiguity = dr.Wasserstein(0.01, norm=1, support=(-1, np.inf))
    value = dr.RobustPortfolio(ambiguity, dr.MeanCVaR(10, 0.2), backend=backend).solve(returns).value
    assert value.item() == pytest.approx(-1.13620736, abs=1e-6)
