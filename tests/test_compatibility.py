"""Each plain yes and no in the manual's table of what goes with what is true."""

import math
from importlib.util import find_spec
from pathlib import Path

import cvxpy as cp
import pytest
import torch
from helpers import returns

import drlayers as dr
from drlayers.cvxpy import Recourse, RobustLayer, Uncertain, cvar, expectation

PAGE = Path(__file__).parents[1] / "docs" / "reference" / "compatibility.md"
SETS = [
    (dr.Empirical, {}),
    (dr.Wasserstein, {"radius": 0.01}),
    (dr.LinearCRSO, {"radius": 0.01, "gamma": 1.5}),
    (dr.RankCRSO, {"radius": 0.01, "rank_radius": 0.2}),
    (dr.RankCRSO, {"radius": 0.01, "rank_radius": 0.2, "rank_order": 1}),
    (dr.Moment, {"gamma": 1.5}),
    (dr.Divergence, {"radius": 0.1}),
]
ROWS = {
    "Portfolio losses": {"loss": dr.CVaR(0.5, benchmark=0)},
    "`Newsvendor`": {"loss": dr.Newsvendor(1.0, 2.0)},
    "The same, with any number": {"loss": dr.Newsvendor(1.0, 2.0), "size": 9},
    "Linear constraints": {"constraints": dr.Constraints(upper=0.8, previous=0.3, cost=0.01, quadratic=0.1)},
    "`RiskLimit`": {"constraints": dr.Constraints(risk=dr.RiskLimit(dr.CVaR(0.3), 0.5))},
    "`custom`": {"constraints": dr.Constraints(custom=lambda x: [x[0] <= 0.2])},
    "Piecewise affine": {"written": lambda xi, x: (cvar(cp.norm1(xi - x), 0.5), [cp.pos(xi @ (x - 1)) <= 1])},
    "Logistic": {"written": lambda xi, x: (expectation(cp.huber(xi @ x - 1)), [])},
    "Other convex": {"written": lambda xi, x: (expectation(cp.norm(Recourse(3) - xi) + cp.norm(x)), [])},
    "`order=math.inf`": {"options": {"order": math.inf}},
    "`support`": {"options": {"support": (-1, 1)}},
    "`certain`": {"options": {"certain": 0, "relative": True, "metric": [1.0, 2.0, 3.0]}},
    "A full `metric`": {"options": {"metric": torch.eye(3) + 0.1}},
    "[`calibrate`]": {"calibrated": True},
    "`torch`": {"backend": "torch"},
    "`cvxpylayers` with Clarabel": {"backend": "cvxpylayers"},
    "`cvxpylayers` with SCS": {"backend": "cvxpylayers", "solver": "scs", "tolerance": 1e-6},
    "`cvxpylayers` with Moreau": {"backend": "cvxpylayers", "solver": "moreau"},
}


def solve(kind, arguments, options=None, loss=None, size=3, written=None, calibrated=False, **layer):
    if calibrated:
        layer = dr.RobustPortfolio(kind(**arguments), dr.CVaR(0.5))
        dr.calibrate(layer, returns(30, 3), window=5, hold=5, confidence=0.3)
        return layer.solve(returns(5, 3))
    if written:
        goal, rules = written(Uncertain(3), cp.Variable(3))
        return RobustLayer(cp.Problem(cp.Minimize(goal), rules), kind(**arguments)).solve(returns(5, 3))
    return dr.RobustPortfolio(kind(**arguments, **options or {}), loss or dr.CVaR(0.5), **layer).solve(returns(5, size))


@pytest.mark.parametrize("row", ROWS)
def test_row(row):
    if "Moreau" in row and not find_spec("moreau"):
        pytest.skip("needs the extra moreau")
    line = next(line for line in PAGE.read_text(encoding="utf-8").splitlines() if line.startswith(f"| {row}"))
    for (kind, arguments), cell in zip(SETS, line.strip("| ").split(" | ")[1:], strict=True):
        if cell == "no":
            with pytest.raises((dr.InputError, TypeError)):
                solve(kind, arguments, **ROWS[row])
        elif cell == "yes" or cell.startswith(("without", "for portfolio")):
            assert solve(kind, arguments, **ROWS[row]).converged, kind
