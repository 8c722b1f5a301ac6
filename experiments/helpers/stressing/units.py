"""One problem in two systems of units. The answers must differ by those units alone."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

import drlayers as dr

from .cases import Array, pick

SETS = ("Empirical", "Moment", "Wasserstein", "LinearCRSO", "RankCRSO")
LOSSES = ("regression", "pieces", "orders", "hedge")
LIMITS = ("none", "bounds", "rows", "ridge", "risk")
UNIT_ERROR = 1e-5  # of the loss's own size


class Problem(NamedTuple):
    """In units in which everything is about one. The factors say how many of the units in use make one of those."""

    ambiguity: str
    order: int
    loss: str
    limits: str
    smoothing: float
    certain: NDArray[np.bool_]  # (K,)
    numbers: dict[str, Array]
    columns: Array  # the factors, (K,)
    entries: Array  # (D,)
    money: float  # the loss's

    def in_plain_units(self) -> "Problem":
        return self._replace(columns=np.ones_like(self.columns), entries=np.ones_like(self.entries), money=1.0)

    def samples(self) -> Array:
        return self.numbers["samples"] * self.columns

    def layer(self, **options: Any) -> dr.RobustDecision:
        parts = self._build_set(), self._build_loss(), self._build_constraints()
        return dr.RobustDecision(*parts, smoothing=self.smoothing, **options)

    def _build_set(self) -> Any:
        if self.ambiguity in ("Empirical", "Moment"):
            return dr.Empirical() if self.ambiguity == "Empirical" else dr.Moment(1.2, 0.05)
        moving = self.columns[~self.certain]
        # Columns that move in different units need a metric that undoes them. Certain ones need nothing.
        metric = None if (moving == moving[0]).all() else np.where(self.certain, 1, moving[0] / self.columns)
        second = {"Wasserstein": (), "LinearCRSO": (1.3,), "RankCRSO": (0.15,)}[self.ambiguity]
        order = 2 if self.ambiguity == "RankCRSO" else self.order
        certain = self.certain if self.certain.any() else None
        return getattr(dr, self.ambiguity)(0.1 * moving[0], *second, order=order, metric=metric, certain=certain)

    def _build_loss(self) -> Any:
        if self.loss == "hedge":
            return dr.CVaR(0.25, benchmark=-1)
        if self.loss == "orders":
            return dr.Newsvendor(*(self.numbers[name] * self.money / self.columns for name in ("holding", "backorder")))
        return self._scale_pieces(self.numbers["pieces"])

    def _scale_pieces(self, pieces: Array) -> dr.PiecewiseAffine:
        pieces = self.money * pieces / np.append(1, self.columns)[:, None] / np.append(1, self.entries)
        return dr.PiecewiseAffine(pieces[:, 1:, 1:], pieces[:, 1:, 0], pieces[:, 0, 1:], pieces[:, 0, 0])

    def _build_constraints(self) -> dr.Constraints:
        numbers, entries = self.numbers, self.entries
        limits: dict[str, Any] = {"budget": entries[0], "lower": 0} if self.loss == "hedge" else {}
        if self.limits == "bounds" or self.loss == "pieces":
            limits |= {"lower": numbers["lower"] * entries, "upper": numbers["upper"] * entries}
        if self.limits == "rows":
            limits |= {"A_ub": numbers["A_ub"] / entries, "b_ub": numbers["b_ub"]}
        if self.limits == "ridge":
            limits |= {"quadratic": 0.1 * self.money / entries**2}
        if self.limits == "risk" and self.loss != "hedge":
            limits |= {"risk": dr.RiskLimit(self._scale_pieces(numbers["limited"]), self.money * 1.5)}
        return dr.Constraints(**limits)


def draw(seed: int, index: int) -> Problem:
    random = np.random.default_rng([seed, index, 4])
    ambiguity, loss, size, count = SETS[index % 5], LOSSES[index // 5 % 4], int(random.integers(3, 5)), 16
    samples = random.standard_normal((count, size)) + random.choice([0, 2], size)
    entries = size - (loss == "regression")
    pieces, limited = random.standard_normal((2, 3, 1 + size, 1 + entries))
    limited[..., 0] *= 0.1  # so that a decision of zero meets the limit
    if loss in ("regression", "hedge"):
        samples[:, -1] = samples[:, :-1] @ random.dirichlet(np.ones(size - 1)) + 0.3 * random.standard_normal(count)
        residual = np.roll(np.diag(np.append(np.ones(entries), -1)), 1, 1)
        pieces = np.stack([sign * np.pad(residual, ((1, 0), (0, 0))) for sign in (1, -1)])
    rows = random.uniform(0, 1, (2, entries)) * (random.random((2, entries)) < 0.7)
    rows[1, :2] = 1, -1
    numbers = {
        "samples": samples,
        "pieces": pieces,
        "limited": limited,
        "holding": random.uniform(0.5, 2, size),
        "backorder": random.uniform(0.5, 4, size),
        "lower": -random.uniform(0.1, 1, entries),
        "upper": random.uniform(0.6, 3, entries),
        "A_ub": rows,
        "b_ub": np.array([1.0, 0.0 if loss != "hedge" else 1.0]),
    }
    certain = (random.random(size) < 0.3) | (np.arange(size) == size - 1) * (loss in ("regression", "hedge"))
    certain[0] = False

    def factors(length: int) -> Array:
        return 10 ** random.uniform(-6, 9, length)

    columns, money = factors(size), float(factors(1)[0])
    if ambiguity not in ("Empirical", "Moment") and random.random() < 0.7:
        columns = np.where(certain, columns, columns[0])
    units = {"orders": columns, "hedge": np.full(size, money)}.get(loss, factors(entries))
    if loss == "hedge":  # a book of that size, on returns that stay as they are, against a liability in money
        columns = np.append(np.ones(size - 1), money)
    choices = int(pick(random, [1, 2])), loss, pick(random, LIMITS), float(pick(random, [0, 0.01]))
    return Problem(ambiguity, *choices, certain, numbers, columns, units, money)


@torch.no_grad()
def measure_error(problem: Problem, device: str = "cpu", **options: Any) -> float:
    """The most that the units change the value, or the worst loss of the decision. It is NaN if a solve failed."""
    plain = problem.in_plain_units()
    layers = [each.layer(on_failure="mask", **options).to(device) for each in (plain, problem)]
    samples = [torch.tensor(each.samples(), device=device) for each in (plain, problem)]
    wanted, found = (layer.solve(rows) for layer, rows in zip(layers, samples, strict=True))
    converted = found.decision / found.decision.new_tensor(problem.entries)
    worst = layers[0].robust_loss(wanted.decision, samples[0])
    errors = [
        found.value / problem.money - wanted.value,
        layers[0].robust_loss(converted, samples[0]) - worst,
        layers[1].robust_loss(found.decision, samples[1]) / problem.money - worst,
    ]
    error = float(torch.stack(errors).abs().max() / worst.abs().clamp_min(1))
    return error
