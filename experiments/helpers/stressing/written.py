"""Random problems for a `RobustLayer`, checked against plain cvxpy, their worst distribution and differences."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from numpy.typing import NDArray

import drlayers as dr
from drlayers.cvxpy import RobustLayer, Uncertain, cvar, expectation

from .expressions import SIZE, Build, Leaves, Writer

Array = NDArray[np.float64]
COUNT, RADIUS = 6, 0.2
REACH = 2.99  # of the samples, so that a difference keeps them inside every support
SETS: list[Callable[[], Any]] = [
    dr.Empirical,
    lambda: dr.LinearCRSO(RADIUS, 1.3),
    lambda: dr.RankCRSO(RADIUS, 0.2),
    dr.Empirical,
    lambda: dr.Wasserstein(RADIUS, 2),
    lambda: dr.Wasserstein(RADIUS, 1, 1, (-4, 4)),
    dr.Empirical,
    lambda: dr.Wasserstein(RADIUS, math.inf, math.inf),
    lambda: dr.Wasserstein(RADIUS, 1, 1),
    dr.Empirical,
    lambda: dr.Wasserstein(RADIUS, math.inf, 2),
    lambda: dr.Wasserstein(RADIUS, math.inf, 1, (-3, 3)),
    lambda: dr.Divergence(RADIUS, "chi2"),
]


class Case(NamedTuple):
    """The mean of a loss plus a weight times its CVaR, plus a cost. Under `Empirical` another loss has a limit."""

    ambiguity: Any
    loss: Build
    cost: Build
    limited: Build | None
    sign: int  # −1 if it is written as a maximisation
    samples: Array
    weights: Array
    values: tuple[Array, ...]  # of the parameters: the leaves' two, the CVaR's weight, and its share

    @staticmethod
    def draw(seed: int, index: int) -> "Case":
        random, ambiguity = np.random.default_rng([seed, index]), SETS[index % len(SETS)]()
        writer = Writer(random, (plain := isinstance(ambiguity, dr.Empirical)) or isinstance(ambiguity, dr.Divergence))
        samples, weights = random.normal(size=(COUNT, SIZE)).clip(-REACH, REACH), random.dirichlet(np.full(COUNT, 5))
        values = random.uniform(0.2, 1.5, SIZE), random.normal(), random.uniform(0.1, 1), random.uniform(0.2, 0.9)
        while True:
            parts = writer.loss(), writer.cost(), writer.loss() if plain and random.random() < 0.5 else None
            case = Case(ambiguity, *parts, int(random.choice([1, -1])), samples, weights, tuple(map(np.array, values)))
            with suppress(dr.TooLargeError):  # a loss with thousands of pieces is refused
                case.build_layer()
                return case

    def write(self, leaves: Leaves, mean: Any, tail: Any, factor: Any, bound: float) -> cp.Problem:
        """`mean` and `tail` make a number of a function of the leaves."""
        goal = mean(self.loss) + factor * tail(self.loss) + self.cost(leaves)
        rules = [
            cp.abs(leaves.vector) <= 1.5,
            cp.norm(leaves.matrix, "fro") <= 2,
            cp.sum(leaves.vector) == leaves.weights[0],
        ]
        rules += [tail(self.limited) <= bound] if self.limited else []
        return cp.Problem(cp.Minimize(goal) if self.sign > 0 else cp.Maximize(-goal), rules)

    def find_bound(self) -> float:
        """A little above the limited loss's largest value at one decision."""
        point = np.full(SIZE, self.values[0][0] / SIZE), np.zeros((2, SIZE))
        return 0.1 + max(map(self.fix(self.limited, point), self.samples)) if self.limited else 0.0

    def build_layer(self, **options: Any) -> RobustLayer:
        given = cp.Parameter(SIZE, nonneg=True), cp.Parameter(), cp.Parameter(nonneg=True), cp.Parameter()
        leaves, losses = (
            Leaves(Uncertain(SIZE), cp.Variable(SIZE), cp.Variable((2, SIZE)), *given[:2]),
            dict[Build, Any](),
        )

        def write_once(build: Build) -> Any:
            return losses.setdefault(build, build(leaves))

        risks = (lambda build: expectation(write_once(build))), (lambda build: cvar(write_once(build), given[3]))
        problem = self.write(leaves, *risks, given[2], self.find_bound())
        problem = cp.Problem(
            problem.objective, [*problem.constraints, given[1] <= 10]
        )  # so that it has every parameter
        return RobustLayer(problem, self.ambiguity, given, leaves[1:3], **options)

    def fix(self, build: Build, decision: tuple[Array, ...]) -> Callable[[Array], float]:
        """The user's own expression at a decision, as a function of the outcome."""
        outcome = cp.Parameter(SIZE)
        expression = build(Leaves(outcome, *map(cp.Constant, (*decision, *self.values[:2]))))

        def evaluate(point: Array) -> float:
            outcome.value = point
            return float(expression.value)

        return evaluate

    def score(self, decision: tuple[Array, ...], points: Array, chances: Array) -> float:
        losses, (factor, share) = np.array(list(map(self.fix(self.loss, decision), points))), self.values[2:]
        tail = min(losses + (losses - losses[:, None]).clip(0) @ chances / share)
        return chances @ losses + factor * tail + self.fix(self.cost, decision)(points[0])

    def solve_plainly(self) -> float:
        """The sample average's least loss, written out for each sample."""
        leaves = Leaves(None, cp.Variable(SIZE), cp.Variable((2, SIZE)), *map(cp.Constant, self.values[:2]))

        def write_each(build: Build) -> Any:
            return cp.hstack([build(leaves._replace(outcome=cp.Constant(each))) for each in self.samples])

        def tail(build: Build) -> Any:
            threshold = cp.Variable()
            return threshold + self.weights @ cp.pos(write_each(build) - threshold) / self.values[3]

        problem = self.write(
            leaves, lambda build: self.weights @ write_each(build), tail, self.values[2], self.find_bound()
        )
        return self.sign * problem.solve(cp.CLARABEL, canon_backend="SCIPY")


def measure_value_error(case: Case, **options: Any) -> float:
    """The worst distribution must lie in the set and attain the value, and none that tangents show may be worse."""
    layer, data = case.build_layer(**options), (case.samples, *case.values)
    solution = layer.solve(*data, sample_weights=case.weights)
    value, decision = case.sign * solution.value.item(), tuple(each.numpy() for each in solution.variables)
    worst = layer.worst_case(*data, sample_weights=case.weights, decision=solution.variables)
    kept = worst.probabilities > 0
    found = [layer.robust_loss(solution.variables, *data, sample_weights=case.weights).item(), worst.value.item()]
    found.append(case.score(decision, worst.atoms[kept].numpy(), worst.probabilities[kept].numpy()))
    if isinstance(case.ambiguity, dr.Empirical):
        found.append(case.solve_plainly())
    elif isinstance(case.ambiguity, dr.Divergence):
        found.append(_measure_worst_weights(case, decision))
    else:
        found.append(value + max(0.0, _measure_worst_of_tangents(case, decision) - value))
        found.append(value + max(0.0, _measure_distance(case, worst) / RADIUS - 1))
    return max(abs(each - value) for each in found) / max(1.0, abs(value))


def _measure_distance(case: Case, worst: dr.WorstCase) -> float:
    ball, kept = case.ambiguity, worst.probabilities.numpy() > 0
    lengths = np.linalg.norm(worst.atoms.numpy() - case.samples[worst.origins], ball.norm, 1)[kept]
    return (
        lengths.max()
        if ball.order == math.inf
        else (worst.probabilities.numpy()[kept] @ lengths**ball.order) ** (1 / ball.order)
    )


def _measure_worst_weights(case: Case, decision: tuple[Array, ...]) -> float:
    """The primal, in the probabilities and in their part that makes up the tail."""
    losses, (factor, share) = np.array(list(map(case.fix(case.loss, decision), case.samples))), case.values[2:]
    chances, tail = cp.Variable(COUNT), cp.Variable(COUNT, nonneg=True)
    rules = [cp.sum(chances) == 1, cp.sum(tail) == 1, share * tail <= chances]
    rules.append(cp.sum_squares((chances - case.weights) / np.sqrt(case.weights)) <= RADIUS)
    worst = cp.Problem(cp.Maximize((chances + factor * tail) @ losses), rules).solve(cp.CLARABEL)
    return worst + case.fix(case.cost, decision)(case.samples[0])


def _measure_worst_of_tangents(case: Case, decision: tuple[Array, ...]) -> float:
    """The loss's tangents lie below it, so their worst case is a lower bound that owes nothing to the compiler."""
    random, step = np.random.default_rng(0), 1e-3
    points = np.vstack([case.samples, random.normal(size=(12, SIZE)) * np.logspace(0, 2, 12)[:, None]])
    loss, tangents = case.fix(case.loss, decision), []
    for point in points:
        level = loss(point)
        ups, downs = (
            np.array([loss(point + move) - level for move in sign * step * np.eye(SIZE)]) / step for sign in (1, -1)
        )
        tangents += [np.append(level - ups @ point, ups)] * np.allclose(ups, -downs, 0, 1e-7)  # not at a kink
    pieces, (factor, share) = np.array(tangents), case.values[2:]
    pieces = pieces[np.unique(pieces.round(4), axis=0, return_index=True)[1]]
    both, rates = np.vstack([pieces, pieces * (1 + factor / share)]), np.repeat([1, 1 - 1 / share], len(pieces))
    bound = dr.PiecewiseAffine(slope_offset=both[:, 1:], intercept=factor * rates[:, None], intercept_offset=both[:, 0])
    value = dr.RobustDecision(case.ambiguity, bound).solve(case.samples, case.weights).value.item()
    return value + case.fix(case.cost, decision)(case.samples[0])


def measure_gradient_error(case: Case, **options: Any) -> float:
    """Of a smoothed solve's derivative along one direction in all inputs, against the best of three differences."""
    layer, random = case.build_layer(smoothing=0.01, **options), np.random.default_rng(0)
    inputs = [torch.tensor(each) for each in (case.weights, case.samples, *case.values)]
    moves = [torch.tensor(np.array(random.normal(size=each.shape))) / 10 for each in inputs]
    reading, radii = torch.tensor(random.normal(size=3 * SIZE)), "radius" in case.ambiguity.domains

    def score(step: torch.Tensor) -> torch.Tensor:
        weights, *data = (
            each + step.view(-1, *[1] * each.ndim) * move for each, move in zip(inputs, moves, strict=True)
        )
        named: Any = {"radius": RADIUS + step / 10} if radii else {}
        solution = layer.solve(*data, sample_weights=weights, **named)
        return solution.decision @ reading + solution.value

    steps, origin = (
        torch.tensor([1e-3, 1e-4, 1e-5], dtype=torch.float64),
        torch.zeros(1, dtype=torch.float64, requires_grad=True),
    )
    (slope,), (above, below) = (
        torch.autograd.grad(score(origin).sum(), origin),
        score(torch.cat([steps, -steps])).chunk(2),
    )
    return float(((above - below) / (2 * steps) - slope).abs().min() / slope.abs().clamp_min(0.1))


def check(seed: int, index: int, **options: Any) -> list[float]:
    """The errors of the value and of a gradient. Each is NaN if a solve for it failed."""
    case, errors = Case.draw(seed, index), []
    for measure in (measure_value_error, measure_gradient_error):
        try:
            errors.append(measure(case, **options))
        except (dr.SolverError, cp.SolverError):
            errors.append(math.nan)
    return errors
