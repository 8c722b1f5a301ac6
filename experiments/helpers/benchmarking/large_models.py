"""Problems with many variables, limits or samples. Each is a layer, and the same dual by hand in plain cvxpy."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

import drlayers as dr

Array = NDArray[np.float64]


class Model(NamedTuple):
    layer: dr.RobustDecision
    samples: Array
    write_dual: Callable[[], cp.Problem]


def _tail_mean(losses: cp.Expression, alpha: float) -> cp.Expression:
    threshold = cp.Variable()
    return threshold + cp.mean(cp.pos(losses - threshold)) / alpha


def build_battery(hours: int, seed: int) -> Model:
    """A lossy store buys and sells each hour, with its level as variables, for the least expected bill."""
    random, radius, efficiency = np.random.default_rng(seed), 3.0, 0.9
    prices = 40 - 15 * np.cos(np.arange(hours) * np.pi / 6) + 8 * random.standard_normal((30, hours))
    eye, start = np.eye(hours), np.eye(1, hours)[0] * 2
    constraints = dr.Constraints(
        lower=0,
        upper=np.repeat([1.0, 0.8, 4.0], hours),
        A_eq=np.hstack([-efficiency * eye, eye, eye - np.eye(hours, k=-1)]),
        b_eq=start,
    )
    bill = dr.PiecewiseAffine(slope=np.hstack([eye, -eye, 0 * eye])[None])

    def write_dual() -> cp.Problem:
        buy, sell, level = (cp.Variable(hours, bounds=[0, most]) for most in (1.0, 0.8, 4.0))
        balance = level == cp.hstack([start[:1], level[:-1]]) + efficiency * buy - sell
        return cp.Problem(cp.Minimize(prices.mean(0) @ (buy - sell) + radius * cp.norm(buy - sell)), [balance])

    return Model(dr.RobustDecision(dr.Wasserstein(radius), bill, constraints), prices, write_dual)


def build_dispatch(limits: int, seed: int) -> Model:
    """Generators share six wind farms' errors by an affine rule. Each reserve and line has a chance constraint."""
    random, radius, alpha, units, farms = np.random.default_rng(seed), 0.05, 0.1, 12, 6
    errors = 2 * random.standard_normal((100, farms)) + random.standard_normal((100, 1))
    costs, tops, lines = random.uniform(10, 35, units), random.uniform(25, 40, units), limits // 2 - units
    by_unit, by_farm = random.uniform(-0.5, 0.5, (lines, units)), random.uniform(-0.5, 0.5, (lines, farms))
    # The variables are the output, the two reserves and the rule.
    output, up, down, rule = np.split(np.eye(units * (3 + farms)), units * np.arange(1, 4))
    rule, load = rule.reshape(units, farms, -1), 0.6 * tops.sum()
    flows, capacities = np.tensordot(by_unit, rule, 1), abs(by_unit @ (0.6 * tops)) + 12
    slopes = np.concatenate([rule, -rule, flows, -flows])
    offsets = np.concatenate([np.zeros((2 * units, farms)), by_farm, -by_farm])
    intercepts = np.concatenate([-up, -down, by_unit @ output, -by_unit @ output])
    bounds = np.concatenate([np.zeros(2 * units), capacities, capacities])
    constraints = dr.Constraints(
        lower=np.where(np.arange(output.shape[1]) < 3 * units, 0, -np.inf),
        A_eq=np.vstack([output.sum(0), rule.sum(0)]),
        b_eq=np.append(load, -np.ones(farms)),
        A_ub=np.vstack([output + up, down - output]),
        b_ub=np.append(tops, 0 * tops),
        risk=[
            dr.RiskLimit(dr.PiecewiseAffine(slope[None], offset[None], intercept[None]), bound, alpha)
            for slope, offset, intercept, bound in zip(slopes, offsets, intercepts, bounds, strict=True)
        ],
    )
    price, own_slope = costs @ (output + 0.2 * (up + down)), np.tensordot(costs, rule, 1)

    def write_dual() -> cp.Problem:
        x = cp.Variable(output.shape[1])
        rules = [x[: 3 * units] >= 0, output.sum(0) @ x == load, rule.sum(0) @ x == -1]
        rules += [(output + up) @ x <= tops, (down - output) @ x <= 0]
        for slope, offset, intercept, bound in zip(slopes, offsets, intercepts, bounds, strict=True):
            exposure = slope @ x + offset
            rules.append(
                intercept @ x + _tail_mean(errors @ exposure, alpha) + radius / alpha * cp.norm(exposure) <= bound
            )
        goal = price @ x + errors.mean(0) @ own_slope @ x + radius * cp.norm(own_slope @ x)
        return cp.Problem(cp.Minimize(goal), rules)

    loss = dr.PiecewiseAffine(slope=own_slope[None], intercept=price[None])
    return Model(dr.RobustDecision(dr.Wasserstein(radius), loss, constraints), errors, write_dual)


def build_capped_portfolio(samples: int, seed: int) -> Model:
    """The best mean return of five assets with heavy tails, under a cap on the CVaR a fifth above the least."""
    random, radius, alpha = np.random.default_rng(seed), 2e-4, 0.05
    returns = 0.0004 * random.uniform(0.2, 2, 5) + 0.007 * random.standard_t(4, (samples, 1)) * random.uniform(
        0.5, 1.5, 5
    )
    returns += 0.008 * random.standard_t(4, (samples, 5)) * random.uniform(0.5, 2, 5)
    cap = 1.2 * float(dr.RobustPortfolio(dr.Wasserstein(radius), dr.CVaR(alpha)).solve(returns).value)

    def write_dual() -> cp.Problem:
        x = cp.Variable(5, nonneg=True)
        risk = _tail_mean(-returns @ x, alpha) + radius / alpha * cp.norm(x)
        return cp.Problem(cp.Minimize(radius * cp.norm(x) - returns.mean(0) @ x), [cp.sum(x) == 1, risk <= cap])

    limit = dr.Constraints(risk=dr.RiskLimit(dr.CVaR(alpha), cap))
    return Model(dr.RobustPortfolio(dr.Wasserstein(radius), dr.MeanCVaR(c=0), limit), returns, write_dual)


def build_newsvendor(products: int, seed: int) -> Model:
    """The sample average of 100 days, under one capacity."""
    random = np.random.default_rng(seed)
    demand, backorder = 10 * random.lognormal(0, 0.3, (100, products)), random.uniform(2, 5, products)
    capacity = dr.Constraints(lower=0, A_ub=np.ones((1, products)), b_ub=10.0 * products)

    def write_dual() -> cp.Problem:
        x = cp.Variable(products, nonneg=True)
        short = cp.pos(demand - x[None])
        goal = cp.sum(x - demand.mean(0)) + cp.mean(short @ (1 + backorder))
        return cp.Problem(cp.Minimize(goal), [cp.sum(x) <= 10.0 * products])

    return Model(dr.RobustDecision(dr.Empirical(), dr.Newsvendor(1.0, backorder), capacity), demand, write_dual)
