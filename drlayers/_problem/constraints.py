"""Constraints on the decision."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._errors import InputError
from .component import Component, Values
from .domains import AtLeast, Domain
from .program import Answer, Program, identity
from .units import Units, or_one

Custom = Callable[[Any], Sequence[Any]]


class Rows(NamedTuple):
    """Which of a program's rows belong to which named constraint, and what each was divided by."""

    counts: dict[str, int]
    scales: Tensor

    def prices(self, multipliers: Tensor, units: Units) -> dict[str, Tensor]:
        natural = multipliers[:, : self.scales.shape[1]] * units.loss[:, None] / self.scales
        parts = dict(zip(self.counts, natural.split(list(self.counts.values()), 1), strict=True))
        single = ("budget", "gross", "turnover")
        return {name: part[:, 0] if name in single else part for name, part in parts.items() if name[0] != "_"}


class Layout(NamedTuple):
    equalities: Rows
    inequalities: Rows

    def prices(self, answer: Answer, units: Units) -> dict[str, Tensor]:
        equalities = self.equalities.prices(answer.equality_prices, units)
        return equalities | self.inequalities.prices(answer.inequality_prices, units)


class Constraints(Component):
    """The decisions x that are allowed, and the cost of trading. Every numeric argument may be batched.

    `RobustPortfolio` adds `budget=1` where no budget is given, and `lower=0` where neither `lower` nor `gross` is.

    Args:
        lower, upper: bounds, each a number or (..., D). Entries may be infinite.
        budget: Σx = budget. `"free"` lifts a portfolio's default.
        gross: ‖x‖₁ ≤ gross.
        A_eq, b_eq: A_eq·x = b_eq, with shapes (..., rows, D) and (..., rows).
        A_ub, b_ub: A_ub·x ≤ b_ub.
        previous: the decision held now, (..., D).
        turnover: ‖x − previous‖₁ ≤ turnover.
        cost: adds Σ cost·|x − previous| to the loss. A number or (..., D).
        custom: a function from the decision, as a cvxpy variable, to a list of cvxpy constraints. It needs the
            `cvxpylayers` back end.
    """

    _domains: ClassVar = {
        "lower": Domain("D", fill=True, infinity=-math.inf),
        "upper": Domain("D", fill=True, infinity=math.inf),
        "budget": Domain(),
        "gross": AtLeast(),
        "A_eq": Domain("ED"),
        "b_eq": Domain("E", fill=True),
        "A_ub": Domain("UD"),
        "b_ub": Domain("U", fill=True, infinity=math.inf),
        "previous": Domain("D", fill=True),
        "turnover": AtLeast(),
        "cost": AtLeast("D", fill=True),
    }

    def __init__(
        self,
        *,
        lower: Any = None,
        upper: Any = None,
        budget: Any = None,
        gross: Any = None,
        A_eq: Any = None,
        b_eq: Any = None,
        A_ub: Any = None,
        b_ub: Any = None,
        previous: Any = None,
        turnover: Any = None,
        cost: Any = None,
        custom: Custom | None = None,
        learn: Iterable[str] = (),
    ) -> None:
        free = isinstance(budget, str) and budget == "free"
        limits = {"lower": lower, "upper": upper, "budget": None if free else budget, "gross": gross}
        rows = {"A_eq": A_eq, "b_eq": b_eq, "A_ub": A_ub, "b_ub": b_ub}
        super().__init__(learn, **limits, **rows, previous=previous, turnover=turnover, cost=cost)
        if custom is not None and not callable(custom):
            raise InputError("custom must be a function from a cvxpy variable to a list of cvxpy constraints.")
        self.custom, self._free_budget = custom, free

    def _portfolio_defaults(self, values: Values) -> dict[str, float]:
        lower = {} if "lower" in values or "gross" in values else {"lower": 0.0}
        return lower if "budget" in values or self._free_budget else lower | {"budget": 1.0}

    def _decision_size(self, values: Values, ones: Tensor) -> Tensor:
        """How large the decision is likely to be, (B,): the first of these that is given and not zero."""
        size = ones
        for name in ("lower", "upper", "b_eq", "gross", "budget"):
            if name in values and values[name].numel():
                given = values[name].abs().nan_to_num(posinf=0.0).reshape(len(ones), -1).amax(1)
                size = torch.where(given > 0, given, size)
        return size

    def _attach(self, program: Program, values: Values, units: Units, size: int) -> tuple[Program, Layout]:
        for matrix, limit in (("A_eq", "b_eq"), ("A_ub", "b_ub")):
            if matrix in values or limit in values:
                self._require(values, matrix, limit)
        trading = "turnover" in values or "cost" in values
        if trading:
            self._require(values, "previous")
        # Each ℓ1 norm takes one variable for each entry's absolute value.
        program, extra = program.with_variables(size * (("gross" in values) + trading))
        unit = units.variables[:, :size, None]
        absolutes = [part * unit for part in extra.split(size, 1) if part.shape[1]]
        decision = pad(identity(size, unit) * unit, (1, program.variables - size))

        def constant(name: str) -> Tensor:
            return pad(values[name].reshape(len(unit), -1, 1), (0, program.variables))

        equal, above = {}, {}
        if "budget" in values:
            equal["budget"] = constant("budget") - decision.sum(1, keepdim=True)
        if "A_eq" in values and values["A_eq"].shape[1]:
            equal["A_eq"] = constant("b_eq") - values["A_eq"] @ decision
        if "lower" in values:
            above["lower"] = decision - constant("lower")
        if "upper" in values:
            above["upper"] = constant("upper") - decision
        if "A_ub" in values and values["A_ub"].shape[1]:
            above["A_ub"] = constant("b_ub") - values["A_ub"] @ decision
        if "gross" in values:
            above["_held"] = torch.cat([absolutes[0] - decision, absolutes[0] + decision], 1)
            above["gross"] = constant("gross") - absolutes[0].sum(1, keepdim=True)
        if trading:
            trades, traded = decision - constant("previous"), absolutes[-1]
            above["_traded"] = torch.cat([traded - trades, traded + trades], 1)
            if "turnover" in values:
                above["turnover"] = constant("turnover") - traded.sum(1, keepdim=True)
            if "cost" in values:
                program = program._replace(cost=(values["cost"][:, None] @ traded)[:, 0] / units.loss[:, None])
        equalities, equality_rows = _normalised(equal, program.equalities)
        inequalities, inequality_rows = _normalised(above, program.inequalities)
        return program._replace(equalities=equalities, inequalities=inequalities), Layout(
            equality_rows, inequality_rows
        )


def _normalised(named: dict[str, Tensor], none: Tensor) -> tuple[Tensor, Rows]:
    """Stack the rows, each with a largest coefficient of one. An infinite limit becomes the harmless 1 ≥ 0."""
    rows = torch.cat([none, *named.values()], 1)
    rows = torch.where(rows[..., :1].isinf(), identity(rows.shape[2], rows)[0], rows)
    scales = or_one(rows.detach()[..., 1:].abs().amax(2))
    return rows / scales[..., None], Rows({name: part.shape[1] for name, part in named.items()}, scales)
