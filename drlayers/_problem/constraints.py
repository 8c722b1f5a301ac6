"""Constraints on the decision."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, Literal, Self

import torch
from torch import Tensor, nn

from .._errors import InputError, warn
from .._types import Numeric
from .checks import round_up, unwrap
from .component import Component, Values
from .domains import AtLeast, Covariance, Domain
from .evidence import Evidence
from .helpers import Helpers
from .program import Program
from .program.maps import Map, compress
from .risk import RiskLimit
from .rows import SUMS, Layout, attach_rows
from .units import Units, apply_metric, soften_largest, take_root

Rules = Callable[[Any], Sequence[Any]]


class Constraints(Component):
    """The decisions x that are allowed, and the costs that depend on x alone.

    Every argument is off by default, is in the decision's units, and may have leading batch dimensions.
    `RobustPortfolio` adds `budget=1` where no budget is given, and `lower=0` where neither `lower` nor `gross` is.

    Args:
        lower: the least value of each entry, which may be −∞. A number, or shape (..., D).
        upper: the largest value of each entry, which may be ∞. A number, or shape (..., D).
        budget: what the entries sum to, shape (...). `"free"` lifts a portfolio's default.
        gross: the most that the entries' absolute values sum to, shape (...).
        A_eq: the matrix of the equalities A_eq·x = b_eq, shape (..., rows, D).
        b_eq: the equalities' right-hand side, shape (..., rows).
        A_ub: the matrix of the inequalities A_ub·x ≤ b_ub, shape (..., rows, D).
        b_ub: the inequalities' right-hand side, shape (..., rows).
        previous: the decision that is held now, shape (..., D). `turnover` and `cost` need it.
        turnover: the most that may be traded, as a limit on Σ|x − previous|, shape (...).
        cost: the loss for each unit that is traded, which adds Σ cost·|x − previous|. A number, or shape (..., D).
        quadratic: Q, which adds xᵀQx to the loss. A positive semidefinite matrix (..., D, D), or its diagonal as a
            vector (D,) or a number. Once built with a diagonal, the constraints take a call's as (..., D).
        risk: a `RiskLimit`, or a list of them.
        custom: a function from the decision, as a cvxpy variable, to a list of cvxpy constraints. Any that need
            more than second-order cones need the `cvxpylayers` back end.
        learn: the names of the numeric arguments to make parameters of. By default all are fixed.

    Raises:
        InputError: if an argument has a wrong shape or value.

    Examples:
        >>> Constraints(gross=1.6, upper=0.5)  # a 130/30 book
        Constraints(upper=0.5, gross=1.6)
    """

    domains: ClassVar = {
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
        "quadratic": Covariance("DD", fill=True),
    }
    _diagonals: ClassVar = {"quadratic": AtLeast("D", fill=True)}

    def __init__(
        self,
        *,
        lower: Numeric | None = None,
        upper: Numeric | None = None,
        budget: Numeric | Literal["free"] | None = None,
        gross: Numeric | None = None,
        A_eq: Numeric | None = None,
        b_eq: Numeric | None = None,
        A_ub: Numeric | None = None,
        b_ub: Numeric | None = None,
        previous: Numeric | None = None,
        turnover: Numeric | None = None,
        cost: Numeric | None = None,
        quadratic: Numeric | None = None,
        risk: RiskLimit | Sequence[RiskLimit] | None = None,
        custom: Rules | None = None,
        learn: Iterable[str] = (),
    ) -> None:
        free = isinstance(budget, str) and budget == "free"
        limits = {"lower": lower, "upper": upper, "budget": None if free else budget, "gross": gross}
        rows = {"A_eq": A_eq, "b_eq": b_eq, "A_ub": A_ub, "b_ub": b_ub}
        super().__init__(learn, **limits, **rows, previous=previous, turnover=turnover, cost=cost, quadratic=quadratic)
        if custom is not None and not callable(custom):
            raise InputError("custom must be a function from a cvxpy variable to a list of cvxpy constraints.")
        self.custom, self._free_budget = custom, free
        self.risk: Any = risk

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "risk" and not isinstance(value := unwrap(value), RiskLimit | None):
            if not isinstance(value, list | tuple | nn.ModuleList) or not all(isinstance(x, RiskLimit) for x in value):
                raise InputError(f"risk must be a drlayers.RiskLimit or a list of them, but is {value!r}.")
            value = nn.ModuleList(value)
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(({} if "risk" in state["_modules"] else {"risk": None}) | state)

    def _with_risk(self, risk: Any) -> Self:
        """The same constraints, sharing their parameters, with other limits."""
        other = copy.copy(self)
        other._modules, other._sources = dict(self._modules), self._sources
        other.risk = risk
        return other

    def _name_limits(self) -> dict[str, RiskLimit]:
        """Each under the prefix that its arguments have in a call."""
        if isinstance(self.risk, RiskLimit):
            return {"risk_": self.risk}
        return {f"risk_{place}_": limit for place, limit in enumerate(self.risk or ())}

    def _needs_cone_solver(self) -> bool:
        """Whether they may need cones that the torch back end lacks."""
        return bool(self.custom)

    def _measure(self) -> int:
        """The most entries or rows that they have besides those of a call's arguments."""
        return 0

    def _evaluate_rest(self, values: Values, decision: Tensor) -> Tensor | float:
        """What a worst case's value counts besides the pieces."""
        return 0.0

    def _lower(self, values: Values) -> tuple[Values, Helpers, Evidence] | None:
        """For a problem in cvxpy, the arguments that a call's numbers amount to, and what sizes its decision."""
        return None

    def _present(
        self, values: Values, decision: Tensor, value: Tensor, multipliers: Values
    ) -> tuple[Tensor, Tensor, Values]:
        """A solve's results in the user's own terms."""
        return decision, value, multipliers

    def _name_rows(self, group: str, rows: Tensor | None) -> list[str]:
        """What messages call some rows of a group, or all."""
        return [group]

    def _describe_limit(self, place: int, bound: float, least: float) -> tuple[str, str]:
        """The name of a limit that cannot be met, and by how much."""
        several = len(self._name_limits()) > 1
        return f"risk[{place}]" if several else "risk", (
            f"its bound is {bound:g}, and the least bound that a decision meets under the other constraints"
            f"{' and the limits before it' * bool(place)} is {round_up(least, 5)}. Raise the bound"
        )

    def _list_portfolio_defaults(self, given: Iterable[str]) -> dict[str, float]:
        lower = {} if {"lower", "gross"} & {*given} else {"lower": 0.0}
        return lower if "budget" in given or self._free_budget else lower | {"budget": 1.0}

    def _check(self, values: Values) -> None:
        for matrix, limit in (("A_eq", "b_eq"), ("A_ub", "b_ub")):
            if matrix in values or limit in values:
                self.require(values, matrix, limit)
        if "turnover" in values or "cost" in values:
            self.require(values, "previous")
        elif "previous" in values:
            warn("previous has no effect without turnover or cost.")

    def _measure_ranges(self, values: Values, nothing: Tensor) -> Tensor:
        """How far the bounds let each entry go, or zero where they do not limit it. `nothing` is zeros, (B, D)."""
        if "lower" not in values or "upper" not in values:
            return nothing
        ends = torch.stack([values["lower"], values["upper"]], 2).abs()
        return soften_largest(ends.where(ends.isfinite().all(2, keepdim=True), 0.0), 2)

    def _list_rows(self, values: Values, ones: Tensor, rest: Tensor) -> list[tuple[Map, Tensor]]:
        """Each row's absolute coefficients and limit. A quadratic cost is one, with the `rest` of the loss as limit."""
        rows: list[tuple[Map, Tensor]] = [
            (ones[:, None], values[name].abs()[:, None]) for name in SUMS if name in values
        ]
        for matrix, limit in (("A_eq", "b_eq"), ("A_ub", "b_ub")):
            if matrix in values and values[matrix].shape[1]:
                finite = values[limit].isfinite()
                rows.append(
                    (compress(values[matrix]).abs() * finite[..., None], values[limit].where(finite, 0.0).abs())
                )
        if "quadratic" in values:
            rows.append((take_root(read_diagonal(values["quadratic"]))[:, None], take_root(rest)[:, None]))
        return rows

    def _find_size_hints(self, values: Values, proportions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The first three of the `ScaleHints` to the size of a decision with these proportions, (B, D)."""
        nothing = torch.zeros_like(proportions[:, :1])
        forced, breakpoints = [nothing], [nothing]
        for name, sign in (("lower", 1), ("upper", -1)):
            if name in values:
                bound = values[name].nan_to_num(0.0, 0.0, 0.0) / proportions
                forced.append((sign * bound).relu().sum(1, keepdim=True))
                breakpoints.append(bound.abs())
        for matrix, limit in (("A_eq", "b_eq"), ("A_ub", "b_ub")):
            if matrix in values:
                rates = soften_largest(compress(values[matrix]).abs() * proportions[:, None], 2)
                distance = values[limit].nan_to_num(posinf=0.0) / rates.where(rates > 0, torch.inf)
                forced.append(distance if matrix == "A_eq" else (-distance).relu())
                breakpoints.append(distance.abs())
        sums = {name: values[name] / soften_largest(proportions, 1) for name in SUMS if name in values}
        breakpoints += [sums[name][:, None] for name in ("gross", "turnover") if name in sums]
        if "turnover" in values or "cost" in values:
            breakpoints.append(held := (values["previous"].abs() / proportions).sum(1, keepdim=True))
            forced += [(held - sums["turnover"][:, None]).relu()] if "turnover" in values else []
        budget = sums["budget"].abs() if "budget" in values else nothing[:, 0]
        return budget, torch.cat(forced, 1).norm(dim=1), torch.cat(breakpoints, 1)

    def attach(
        self, program: Program, values: Values, units: Units, entries: int, size: Tensor
    ) -> tuple[Program, Layout]:
        """Add the constraints to a program. Layers call this method, and users need not.

        Args:
            program: the program without constraints.
            values: the call's arguments of these constraints.
            units: the program's units.
            entries: the number of the decision's entries D.
            size: the decision's assumed size, shape (B,), or each entry's, shape (B, D). It sets the bounding box.

        Returns:
            The program, and which of its rows belong to which constraint.
        """
        return attach_rows(program, values, units, entries, size if size.ndim == 2 else size[:, None])


def read_diagonal(quadratic: Tensor) -> Tensor:
    return quadratic if quadratic.ndim == 2 else quadratic.diagonal(dim1=1, dim2=2)


def evaluate_decision_cost(values: Values, decision: Tensor) -> Tensor:
    """The trading cost and the quadratic cost of decisions (B, D)."""
    cost = torch.zeros_like(decision[:, 0])
    if "cost" in values:
        cost = cost + (values["cost"] * (decision - values["previous"]).abs()).sum(1)
    if "quadratic" in values:
        cost = cost + (apply_metric(decision[:, None], values["quadratic"])[:, 0] * decision).sum(1)
    return cost
