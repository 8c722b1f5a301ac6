"""Four examples from RSOME's documentation, each written from its mathematical statement for both tools."""

import math
from collections.abc import Callable
from contextlib import redirect_stdout
from io import StringIO
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

import drlayers as dr
from drlayers.cvxpy import RobustLayer, Uncertain, cvar, expectation

Array = NDArray[np.float64]


class Example(NamedTuple):
    layer: RobustLayer
    samples: Array
    solve_in_rsome: Callable[[], float]  # it builds the model too, as RSOME has no parameters


def write_budget_portfolio() -> Example:
    """Bertsimas and Sim (2004): 150 returns each lie in an interval, and five may be at its end."""
    ranks = np.arange(1, 151)
    means, widths = 1.15 + ranks * 0.05 / 150, 0.05 / 450 * np.sqrt(2 * ranks * 150 * 151)
    shock, weights = Uncertain(150), cp.Variable(150, nonneg=True)
    problem = cp.Problem(
        cp.Maximize(expectation((means + cp.multiply(widths, shock)) @ weights)), [cp.sum(weights) == 1]
    )

    def solve() -> float:
        import rsome.ro

        model = rsome.ro.Model()
        held, moves = model.dvar(150), model.rvar(150)
        model.maxmin(means @ held + (widths * moves) @ held, abs(moves) <= 1, rsome.norm(moves, 1) <= 5)
        model.st(held >= 0, held.sum() == 1)
        return _finish(model)

    return Example(RobustLayer(problem, dr.Wasserstein(5.0, math.inf, 1, (-1, 1))), np.zeros((1, 150)), solve)


def write_production() -> Example:
    """Ben-Tal, Goryashko, Guslitzer and Nemirovski (2004): three factories follow past demand by an affine rule."""
    season = 1 + np.sin(np.pi * np.arange(24) / 12) / 2
    usual, costs = 1000 * season, np.outer([1, 1.5, 2], season)
    demand, earlier = Uncertain(24), np.tri(24, k=-1)
    made = cp.Variable((3, 24)) + cp.vstack(
        [cp.Variable((24, 24), sparsity=earlier.nonzero()) @ demand for _ in range(3)]
    )
    stock = 500 + cp.cumsum(cp.sum(made, axis=0) - demand)
    rules = [made >= 0, made <= 567, cp.sum(made, axis=1) <= 13600, stock >= 500, stock <= 2000]
    problem = cp.Problem(cp.Minimize(expectation(cp.sum(cp.multiply(costs, made)))), rules)

    def solve() -> float:
        import rsome.ro

        model = rsome.ro.Model()
        wanted, output = model.rvar(24), model.ldr((3, 24))
        for period in range(1, 24):
            output[:, period].adapt(wanted[:period])
        model.minmax((costs * output).sum(), abs(wanted - usual) <= 0.2 * usual)
        level = 500 + np.tri(24) @ (output.sum(axis=0) - wanted)
        model.st(output >= 0, output <= 567, output.sum(axis=1) <= 13600, level >= 500, level <= 2000)
        return _finish(model)

    return Example(RobustLayer(problem, dr.Wasserstein(0.2, math.inf, math.inf, metric=1 / usual)), usual[None], solve)


def _start_ball(samples: Array, radius: float, norm: int, lower: Any, upper: Any) -> tuple[Any, Any, Any]:
    """A model of RSOME's, its outcome, and the Wasserstein ball of order 1 as an event-wise set."""
    import rsome.dro

    model = rsome.dro.Model(len(samples))
    outcome, distance, ball = model.rvar(samples.shape[1]), model.rvar(), model.ambiguity()
    walls = [outcome >= lower, *([] if upper is None else [outcome <= upper])]
    for place, sample in enumerate(samples):
        ball[place].suppset(rsome.norm(outcome - sample, norm) <= distance, *walls)
    ball.probset(model.p == 1 / len(samples))
    ball.exptset(rsome.E(distance) <= radius)
    return model, outcome, ball


def write_mean_risk() -> Example:
    """Mohajerin Esfahani and Kuhn (2018): mean plus ten times the CVaR, on 30 years of ten assets."""
    random, ranks = np.random.default_rng(0), np.arange(1, 11)
    samples = (random.normal(0, 0.02, (30, 1)) + random.normal(0.03 * ranks, 0.025 * ranks, (30, 10))).clip(-1)
    returns, weights = Uncertain(10), cp.Variable(10, nonneg=True)
    problem = cp.Problem(
        cp.Minimize(expectation(-returns @ weights) + 10 * cvar(-returns @ weights, 0.2)), [cp.sum(weights) == 1]
    )

    def solve() -> float:
        import rsome

        model, outcome, ball = _start_ball(samples, 0.01, 1, -1, None)
        held, threshold = model.dvar(10), model.dvar()
        model.minsup(
            rsome.E(rsome.maxof(10 * threshold - outcome @ held, -40 * threshold - 51 * (outcome @ held))), ball
        )
        model.st(held >= 0, held.sum() == 1)
        return _finish(model)

    return Example(RobustLayer(problem, dr.Wasserstein(0.01, 1, 1, (-1, math.inf))), samples, solve)


def write_newsvendor() -> Example:
    """Chen, Sim and Xiong (2020): two products share a budget. Both take the sales exactly, and not by a rule."""
    random = np.random.default_rng(0)
    prices, most = random.uniform(1, 5, 2), random.uniform(0, 100, 2)
    samples, radius = most * random.random((50, 2)), 0.01 * most.min()
    demand, orders = Uncertain(2), cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Minimize(-expectation(prices @ cp.minimum(orders, demand))), [cp.sum(orders) == 100])

    def solve() -> float:
        import rsome
        from rsome import eco_solver

        model, outcome, ball = _start_ball(samples, radius, 2, 0, most)
        stock = model.dvar(2)
        sold_out = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
        model.minsup(
            rsome.E(rsome.maxof(*(-(prices * each) @ stock - (prices * (1 - each)) @ outcome for each in sold_out))),
            ball,
        )
        model.st(stock >= 0, stock.sum() == 100)
        with redirect_stdout(StringIO()):  # ECOS prints whatever it is asked
            return _finish(model, eco_solver)

    return Example(RobustLayer(problem, dr.Wasserstein(radius, support=(0, most))), samples, solve)


def _finish(model: Any, solver: Any = None) -> float:
    """By default RSOME solves a linear program with SciPy's HiGHS."""
    model.solve(solver, display=False)
    return float(model.get())


EXAMPLES = {
    "Portfolio with a budget of uncertainty": write_budget_portfolio,
    "Production with an affine rule": write_production,
    "Mean-risk portfolio": write_mean_risk,
    "Newsvendor of two products": write_newsvendor,
}
