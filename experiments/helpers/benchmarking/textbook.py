"""Seven textbook problems with made-up data. Each is written for a `RobustLayer`, and as its dual by hand."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

import drlayers as dr
from drlayers.cvxpy import Uncertain, cvar, expectation

Array = NDArray[np.float64]


class Twice(NamedTuple):
    problem: cp.Problem
    ball: dr.Wasserstein
    dual: cp.Problem
    samples: cp.Parameter  # the dual's
    parameters: dict[cp.Parameter, Array]  # with a batch of values. The two problems share these, and the variable
    variable: cp.Variable
    data: Array  # a batch of samples


def _minimise(goal: Any, rules: list[Any]) -> cp.Problem:
    return cp.Problem(cp.Minimize(goal), rules)


def write_portfolio(random: np.random.Generator, batch: int) -> Twice:
    """Mean plus CVaR, long and short, with a charge for trading. No return falls below −25%."""
    rank, common = np.linspace(0.2, 1, 10), random.normal(size=(batch, 30, 1))
    data = (0.03 * rank + 0.08 * rank * random.normal(size=(batch, 30, 10)) + 0.03 * common).clip(-0.24)
    r, w, held, xi = Uncertain(10), cp.Variable(10), cp.Parameter(10), cp.Parameter((30, 10))
    costs, rules = 0.002 * cp.norm1(w - held) + 0.1 * cp.sum_squares(w), [cp.sum(w) == 1, cp.norm1(w) <= 1.5]
    problem = _minimise(expectation(-r @ w) + 2 * cvar(-r @ w, 0.2) + costs, rules)
    threshold, price, levels, own = cp.Variable(), cp.Variable(nonneg=True), cp.Variable(30), []
    for a, b in ((1, 2), (11, -8)):  # with the ℓ1 norm, one multiplier of the support serves every sample
        floor = cp.Variable(10, nonneg=True)
        own += [b * threshold - a * xi @ w + (xi + 0.25) @ floor <= levels, cp.abs(a * w - floor) <= price]
    dual, ball = (
        _minimise(0.02 * price + cp.mean(levels) + costs, rules + own),
        dr.Wasserstein(0.02, 1, 1, (-0.25, math.inf)),
    )
    return Twice(problem, ball, dual, xi, {held: random.dirichlet(np.ones(10), batch)}, w, data)


def write_newsvendor(random: np.random.Generator, batch: int) -> Twice:
    """Five products share a purse, and unsold stock is lost."""
    demand, x, price, xi = (
        Uncertain(5),
        cp.Variable(5, nonneg=True),
        cp.Parameter(5, nonneg=True),
        cp.Parameter((30, 5)),
    )
    spent = np.linspace(1, 2, 5) @ x
    costs, rules = spent + 0.01 * cp.sum_squares(x), [spent <= 110]
    problem = _minimise(costs - expectation(price @ cp.minimum(x, demand)), rules)
    fee, slope, levels = cp.Variable(nonneg=True), cp.Variable(5), cp.Variable((30, 5))
    own = [slope <= price, slope <= fee, levels >= -cp.multiply(price, x)[None], levels >= -xi @ cp.diag(slope)]
    dual, ball = _minimise(costs + 2 * fee + cp.sum(levels) / 30, rules + own), dr.Wasserstein(2.0, 1, 1, (0, math.inf))
    return Twice(
        problem, ball, dual, xi, {price: random.uniform(3, 5, (batch, 5))}, x, random.gamma(4, 5, (batch, 30, 5))
    )


def write_battery(random: np.random.Generator, batch: int) -> Twice:
    """A lossy store trades for a day. The bill's CVaR is weighed with wear, and with straying from half full."""
    data = 40 - 15 * np.cos(np.arange(24) * np.pi / 6) + 8 * random.normal(size=(batch, 20, 24))
    price, start, xi, threshold = Uncertain(24), cp.Parameter(), cp.Parameter((20, 24)), cp.Variable()
    buy, sell = cp.Variable(24, nonneg=True), cp.Variable(24, nonneg=True)
    level = start + np.tri(24) @ (0.92 * buy - sell)
    wear = 0.2 * cp.sum_squares(level - 2) + cp.sum_squares(buy) + cp.sum_squares(sell)
    rules = [buy <= 1, sell <= 0.8, level >= 0, level <= 4]
    risk = threshold + 4 * (cp.mean(cp.pos(xi @ (buy - sell) - threshold)) + 3 * cp.norm(buy - sell))
    problem, starts = _minimise(cvar(price @ (buy - sell), 0.25) + wear, rules), {start: random.uniform(1, 3, batch)}
    return Twice(problem, dr.Wasserstein(3.0), _minimise(risk + wear, rules), xi, starts, buy, data)


def write_dispatch(random: np.random.Generator, batch: int) -> Twice:
    """Five generators hold reserves, and share three farms' errors by an affine rule. Two joint limits hold at 90%."""
    cost, top = np.array([10.0, 14, 19, 25, 33]), np.array([40.0, 35, 30, 30, 25])
    by_unit, by_farm = (np.random.default_rng(seed).uniform(-0.5, 0.5, (4, size)) for seed, size in ((1, 5), (2, 3)))
    error, load, xi, rule = Uncertain(3), cp.Parameter(), cp.Parameter((30, 3)), cp.Variable((5, 3))
    p, up, down = (cp.Variable(5, nonneg=True) for _ in range(3))
    costs, rules = (
        0.2 * cost @ (up + down) + 0.05 * cp.sum_squares(p) + cp.sum_squares(rule),
        [down <= p, p + up <= top],
    )
    move = rule @ error
    excesses = cp.hstack([move - up, -move - down]), cp.abs(by_unit @ (p + move) + by_farm @ error) - 16
    own = [cp.sum(p + move) + cp.sum(error) == load, *(cvar(cp.max(each), 0.1) <= 0 for each in excesses)]
    problem = _minimise(expectation(cost @ (p + move)) + costs, rules + own)
    own, lines, flow = [cp.sum(p) == load, cp.sum(rule, axis=0) == -1], by_unit @ rule + by_farm, by_unit @ p
    for slope, offsets in ((rule, -cp.hstack([up, down])), (lines, cp.hstack([flow, -flow]) - 16)):
        slopes, threshold, levels, fee = (
            cp.vstack([slope, -slope]),
            cp.Variable(),
            cp.Variable(30, nonneg=True),
            cp.Variable(),
        )
        own += [slopes @ xi.T + offsets[:, None] - threshold <= levels[None], slopes <= fee]
        own.append(threshold + 10 * (cp.mean(levels) + 0.05 * fee) <= 0)
    dual = _minimise(cost @ p + cp.mean(xi @ (cost @ rule)) + 0.05 * cp.norm(cost @ rule, "inf") + costs, rules + own)
    data = 2 * random.normal(size=(batch, 30, 3)) + random.normal(size=(batch, 30, 1))
    return Twice(problem, dr.Wasserstein(0.05, 1, 1), dual, xi, {load: random.uniform(80, 100, batch)}, p, data)


def write_inventory(random: np.random.Generator, batch: int) -> Twice:
    """Each period's cost depends on all the demand so far. The ball adds the radius times the steepest slope."""
    demand, stock, x, xi = Uncertain(6), cp.Parameter(), cp.Variable(6, nonneg=True), cp.Parameter((20, 6))
    left, lefts = stock + cp.cumsum(x - demand), stock + (np.tri(6) @ x)[None] - xi @ np.tri(6).T
    problem = _minimise(0.05 * cp.sum_squares(x) + expectation(cp.sum(cp.maximum(left, -4 * left))), [x <= 14])
    dual = _minimise(0.05 * cp.sum_squares(x) + cp.sum(cp.maximum(lefts, -4 * lefts)) / 20 + 24, [x <= 14])
    stocks, data = {stock: random.uniform(0, 5, batch)}, random.normal(10, 3, (batch, 20, 6))
    return Twice(problem, dr.Wasserstein(1.0, 1, 1), dual, xi, stocks, x, data)


def write_variance_cap(random: np.random.Generator, batch: int) -> Twice:
    """The best worst mean return, under a cap on the variance."""
    root, r, w, xi = (
        np.diag(np.linspace(0.05, 0.3, 10)),
        Uncertain(10),
        cp.Variable(10, nonneg=True),
        cp.Parameter((20, 10)),
    )
    rules, data = (
        [cp.sum(w) == 1, cp.norm(root @ w) <= 0.06],
        np.linspace(0.01, 0.1, 10) + random.normal(size=(batch, 20, 10)) @ root,
    )
    dual = _minimise(0.01 * cp.norm(w) - cp.mean(xi @ w), rules)
    return Twice(_minimise(-expectation(r @ w), rules), dr.Wasserstein(0.01), dual, xi, {}, w, data)


def write_tracking(random: np.random.Generator, batch: int) -> Twice:
    """The least mean squared tracking error, under a ball of order 2."""
    assets, mixes = random.normal(size=(batch, 30, 5)), random.dirichlet(np.ones(5), batch)
    data = np.concatenate([assets, assets @ mixes[..., None] + 0.2 * random.normal(size=(batch, 30, 1))], 2)
    r, w, xi = Uncertain(6), cp.Variable(5, nonneg=True), cp.Parameter((30, 6))
    both, rules = cp.hstack([w, -1]), [cp.sum(w) == 1]
    dual = _minimise(cp.square(cp.norm(xi @ both) / 30**0.5 + 0.1 * cp.norm(both)), rules)
    return Twice(_minimise(expectation(cp.square(r @ both)), rules), dr.Wasserstein(0.1, 2), dual, xi, {}, w, data)


PROBLEMS: dict[str, Callable[[np.random.Generator, int], Twice]] = {
    "Portfolio": write_portfolio,
    "Newsvendor": write_newsvendor,
    "Battery": write_battery,
    "Dispatch": write_dispatch,
    "Inventory": write_inventory,
    "Variance cap": write_variance_cap,
    "Tracking": write_tracking,
}
