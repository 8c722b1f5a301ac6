"""Problems in cvxpy, forward plus backward: beside duals by hand, the library's own classes, and RSOME."""

import importlib.util
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from numpy.typing import NDArray

import drlayers as dr
from drlayers.cvxpy import RobustLayer, Uncertain, cvar, expectation

from . import published, textbook
from .decisions import time_in_turns

Row = list[Any]
BATCH, HOURS = 32, 8760
HEADER = ["Problem in cvxpy", "Beside", "Build, s", "First call, s", "Later, s", "Theirs, s", "Ratio", "Error"]


def _step(layer: Callable[..., Any], *inputs: NDArray[np.float64]) -> Callable[[], None]:
    def step() -> None:
        layer(*(torch.tensor(each, requires_grad=True) for each in inputs))[0].square().sum().backward()

    return step


def _compare(
    build: Callable[[], RobustLayer], inputs: list[Any], theirs: Callable[[], Any], value: Any, turns: int
) -> Row:
    """`value` is the first problem's, by the other way."""
    began = time.perf_counter()
    ours, built = _step(layer := build(), *inputs), time.perf_counter()
    ours()
    first, _ = time.perf_counter(), theirs()
    later, other = time_in_turns([ours, theirs], turns)
    error = abs(layer.solve(*inputs).value.flatten()[0].item() / value - 1)
    return [built - began, first - built, float(later), float(other), float(later / other), float(error)]


def _time_textbook(name: str, seed: int, turns: int) -> Row:
    problem, ball, dual, samples, given, variable, data = textbook.PROBLEMS[name](np.random.default_rng(seed), BATCH)
    inputs = [data, *given.values()]
    for parameter, values in zip((samples, *given), inputs, strict=True):
        parameter.value = values[0]
    theirs, value = _step(CvxpyLayer(dual, [samples, *given], [variable]), *inputs), dual.solve(cp.CLARABEL)
    return _compare(lambda: RobustLayer(problem, ball, list(given), [variable]), inputs, theirs, value, turns)


def _time_classes(kind: str, ambiguity: Any, batch: int, seed: int, turns: int) -> Row:
    random = np.random.default_rng(seed)
    data, held = random.normal(0.01, 0.04, (batch, 40, 10)), random.dirichlet(np.ones(10))
    returns, x = Uncertain(10), cp.Variable(10, nonneg=True)
    goal, rules, limits = expectation(-returns @ x) + 10 * cvar(-returns @ x, 0.2), [cp.sum(x) == 1], None
    if kind == "trading":
        goal, rules = goal + 0.002 * cp.norm1(x - held), [*rules, cp.norm1(x - held) <= 0.3]
        limits = dr.Constraints(previous=held, cost=0.002, turnover=0.3)
    if kind == "a risk limit":
        rules, limits = [*rules, cvar(-returns @ x, 0.1) <= 0.2], dr.Constraints(risk=dr.RiskLimit(dr.CVaR(0.1), 0.2))
    classic: dr.RobustDecision = dr.RobustPortfolio(ambiguity, dr.MeanCVaR(10, 0.2), limits)
    if kind == "orders":
        goal, rules = expectation(cp.sum(cp.maximum(x - returns, 3 * (returns - x)))), []
        classic = dr.RobustDecision(ambiguity, dr.Newsvendor(1.0, 3.0), dr.Constraints(lower=0))
    theirs, value = _step(lambda samples: [classic(samples)], data), classic.solve(data[0]).value.item()
    return _compare(lambda: RobustLayer(cp.Problem(cp.Minimize(goal), rules), ambiguity), [data], theirs, value, turns)


def _time_battery(summed: bool, seed: int, turns: int) -> Row:
    prices = 40 - 15 * np.cos(np.arange(HOURS) * np.pi / 6) + 8 * np.random.default_rng(seed).normal(size=(30, HOURS))
    buy, sell, level = (cp.Variable(HOURS, bounds=[0, most]) for most in (1, 0.8, 4))
    rules = [level == cp.hstack([2, level[:-1]]) + 0.9 * buy - sell]
    if summed:
        level = 2 + cp.cumsum(0.9 * buy - sell)
        rules = [level >= 0, level <= 4]
    problem = cp.Problem(cp.Minimize(expectation(Uncertain(HOURS) @ (buy - sell))), rules)

    def solve() -> float:
        return cp.Problem(cp.Minimize(prices.mean(0) @ (buy - sell) + 3 * cp.norm(buy - sell)), rules).solve(
            cp.CLARABEL
        )

    return _compare(lambda: RobustLayer(problem, dr.Wasserstein(3.0), (), [buy]), [prices], solve, solve(), turns)


def _time_classifier(seed: int, turns: int) -> Row:
    rows, weights = np.random.default_rng(seed).normal(0.1, 1, (1000, 20)), cp.Variable(20)
    problem = cp.Problem(cp.Minimize(expectation(cp.logistic(-Uncertain(20) @ weights))))

    def solve() -> float:
        return cp.Problem(cp.Minimize(cp.mean(cp.logistic(-rows @ weights)) + 0.05 * cp.norm(weights))).solve(
            cp.CLARABEL
        )

    return _compare(lambda: RobustLayer(problem, dr.Wasserstein(0.05)), [rows], solve, solve(), turns)


def _time_published(name: str, turns: int) -> Row:
    write = published.EXAMPLES[name]
    _, samples, solve = write()
    value = solve()
    return [value, *_compare(lambda: write().layer, [samples], solve, value, turns)]


def time_written(seed: int, repeats: int) -> Iterator[Row]:
    for name in textbook.PROBLEMS:
        yield [f"{name}, batch of {BATCH}", "CvxpyLayer", *_time_textbook(name, seed, 2 * repeats)]
    linear, ball = dr.LinearCRSO(0.02, 1.2), dr.Wasserstein(0.01, 2, support=(-1, math.inf))
    for kind, ambiguity in {
        "no limits": linear,
        "trading": dr.Wasserstein(0.01),
        "a risk limit": linear,
        "orders": ball,
    }.items():
        for batch in (1, BATCH):
            name = f"{type(ambiguity).__name__} with {kind}, batch of {batch}"
            yield [name, "Our classes", *_time_classes(kind, ambiguity, batch, seed, 5 * repeats)]
    for summed in (False, True):
        yield [
            f"Battery of {HOURS} hours{', by cumsum' * summed}",
            "cvxpy, forward",
            *_time_battery(summed, seed, repeats),
        ]
    yield ["Logistic loss on 1,000 samples", "cvxpy, forward", *_time_classifier(seed, repeats)]
    for name in published.EXAMPLES if importlib.util.find_spec("rsome") and importlib.util.find_spec("ecos") else ():
        value, *figures = _time_published(name, repeats)
        yield [f"{name}, {value:.7g}", "RSOME, forward", *figures]
