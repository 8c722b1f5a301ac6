"""The presolve: finding implicit equalities and conflicts among the constraints.

An interior-point method needs an interior, and a smoothed answer lies in it. Limits such as `gross=1` on a long-only
portfolio leave none: they are equalities in disguise. Here they become equalities, and a conflict gets its names.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._assumptions import usually
from .._backends import interior
from .._backends.interior.algebra import solve_factored
from .._backends.settings import Settings
from .._problem.program import Answer, Program, identity
from .._problem.rows import Layout, Rows
from .._safeguards.problem import PRESOLVE


class Presolved(NamedTuple):
    """The point with the largest least slack, and the dual variables that certify that none has more."""

    point: Tensor  # (B, 1 + n), with a leading one
    tight: Tensor  # the inequalities that are implicit equalities, (B, rows)
    equality_duals: Tensor  # (B, rows)
    inequality_duals: Tensor  # (B, rows)
    infeasible: Tensor  # (B,)

    def apply(self, program: Program) -> Program:
        """With each tight row as an equality through the point. An infeasible problem becomes solvable."""
        rows, tight = program.inequalities, self.tight[..., None]
        equalities = torch.cat([program.equalities, (rows * tight)[:, program.fence :]], 1)
        missing = equalities.detach() @ self.point[..., None]
        return program._replace(
            equalities=equalities - pad(missing, (0, program.variables)),
            inequalities=torch.where(tight, identity(rows.shape[2], rows)[0], rows),
        )

    def postsolve(self, answer: Answer, box_rows: int) -> Answer:
        """With the multipliers of the tight rows back among the inequalities."""
        count, rows = self.equality_duals.shape[1], self.tight.shape[1]
        equalities, tight = answer.equality_prices[:, :count], pad(answer.equality_prices[:, count:], (box_rows, 0))
        # Any multiple of the certificate may be added. The least that leaves none negative gives what loosening saves.
        involved = self.tight & (
            self.inequality_duals > PRESOLVE.least_dual_share * self.inequality_duals.amax(1, keepdim=True)
        )
        multiple = (-tight / self.inequality_duals).where(involved, 0.0).amax(1, keepdim=True)
        own = torch.where(
            self.tight, (tight + multiple * self.inequality_duals).relu(), answer.inequality_prices[:, :rows]
        )
        return answer._replace(
            equality_prices=equalities + multiple * self.equality_duals,
            inequality_prices=torch.cat([own, answer.inequality_prices[:, rows:]], 1),
        )

    def find_conflicts(self, layout: Layout) -> dict[str, Tensor]:
        """For each named constraint, where it is among those that leave no interior, (B,)."""
        least = PRESOLVE.least_dual_share * torch.cat([self.equality_duals.abs(), self.inequality_duals], 1).amax(
            1, keepdim=True
        )
        certificate = layout.equalities.by_name(self.equality_duals.abs()) | layout.inequalities.by_name(
            self.inequality_duals
        )
        return {name: (part > least).any(1) for name, part in certificate.items()}


@torch.no_grad()
def presolve(program: Program, layout: Layout, near: Tensor, rounding: Mapping[str, float]) -> Presolved | None:
    """None if every problem has an interior. `near`, (B, n), is a point that is likely to be inside."""
    equalities, rows = program.equalities.detach(), program.inequalities.detach()
    least = torch.full_like(near[:, :1], PRESOLVE.least_slack)
    if program.smoothing is not None:
        least = least.maximum(
            PRESOLVE.least_smoothed_slack * (program.smoothing * program.row_weight()).sqrt()[:, None]
        )

    def inside(point: Tensor) -> Tensor:
        return (_evaluate_rows(rows, point) > least).all(1) & (_evaluate_rows(equalities, point).abs() < 1e-10).all(1)

    point = _raise_absolute_values(_project(pad(near, (1, 0), value=1.0), equalities), rows, layout, least)
    has_interior = inside(point)
    if usually(has_interior):
        return None
    consistent, excess = _make_consistent(equalities)
    duals = torch.zeros_like(excess), torch.zeros_like(rows[..., 0])
    for tolerance in (1e-2, 1e-10):  # a rough solve settles most
        items = (~has_interior).nonzero()[:, 0]
        answer = _maximise_slack(consistent[items], rows[items], tolerance)
        point[items] = _project(pad(answer.variables[:, :-1], (1, 0), value=1.0), consistent[items])
        duals[0][items], duals[1][items] = answer.equality_prices[:, : excess.shape[1]], answer.inequality_prices
        if (has_interior := inside(point)).all():
            return None

    shares = rows.new_tensor([share for named in layout for share in _list_precisions(named, rounding)])

    def beyond_rounding(violation: Tensor, equality_duals: Tensor, inequality_duals: Tensor) -> Tensor:
        limits = torch.cat([equality_duals * equalities[..., 0], inequality_duals * rows[..., 0]], 1)
        return violation > 1e-9 + limits.abs() @ shares

    slack, direction = _evaluate_rows(rows, point), excess / excess.abs().sum(1, keepdim=True).clamp_min(1e-300)
    unequal = beyond_rounding((direction * excess).sum(1), direction, 0 * slack)
    certificate = direction.where(unequal[:, None], duals[0]), duals[1] * ~unequal[:, None]
    return Presolved(point, slack <= least, *certificate, unequal | beyond_rounding(-slack.amin(1), *duals))


def _list_precisions(rows: Rows, rounding: Mapping[str, float]) -> list[float]:
    """The share by which each row's limit may be off."""
    also = {"A_eq": "b_eq", "A_ub": "b_ub", "_turnover": "previous"}
    return [
        max(PRESOLVE.precision, rounding.get(name, 0), rounding.get(also.get(name, name), 0))
        for name, count in rows.counts.items()
        for _ in range(count)
    ]


def leaves_no_choice(program: Program, entries: int) -> Tensor:
    """Where the equalities alone fix the first `entries` variables, (B,)."""
    matrix = program.equalities.detach()[..., 1:]
    fixed = (torch.linalg.pinv(matrix, rtol=PRESOLVE.precision).mT * matrix).sum(1)
    return (fixed[:, :entries] > 1 - PRESOLVE.precision).all(1)


def _evaluate_rows(rows: Tensor, point: Tensor) -> Tensor:
    return (rows @ point[..., None])[..., 0]


def _project(point: Tensor, equalities: Tensor) -> Tensor:
    matrix, column = pad(equalities[..., 1:], (1, 0)), point[..., None]
    root = torch.linalg.cholesky_ex(identity(matrix.shape[1], matrix).baddbmm(matrix, matrix.mT, beta=1e-10)).L
    for _ in range(2):
        column = column.baddbmm(matrix.mT, solve_factored(root, equalities @ column), alpha=-1)
    return column[..., 0]


def _raise_absolute_values(point: Tensor, rows: Tensor, layout: Layout, least: Tensor) -> Tensor:
    """Raise the variables that bound absolute values from zero to just above those."""
    named = layout.inequalities.by_name(rows)
    for name in named.keys() & {"_gross", "_turnover"}:
        needed = 3 * least - torch.minimum(*_evaluate_rows(named[name], point).chunk(2, 1))
        point = point + (needed[:, None] @ pad(torch.add(*named[name][..., 1:].chunk(2, 1)), (1, 0)))[:, 0] / 2
    return point


def _make_consistent(equalities: Tensor) -> tuple[Tensor, Tensor]:
    """The nearest equalities that have a solution, and what that took off each constant."""
    constants, matrix = equalities[..., :1], equalities[..., 1:]
    met = matrix @ (torch.linalg.pinv(matrix, rtol=PRESOLVE.precision) @ constants)
    return torch.cat([met, matrix], 2), (constants - met)[..., 0]


def _maximise_slack(equalities: Tensor, rows: Tensor, tolerance: float) -> Answer:
    """Maximise the least slack, which is the last variable, up to one."""
    rows = pad(rows, (0, 1), value=-1.0)
    cost, one = pad(torch.zeros_like(rows[:, 0, 1:]), (0, 1), value=-1.0), torch.ones_like(rows[:, :1, 0])
    no_loss = torch.zeros_like(cost)[:, None, None].repeat(1, 1, 2, 1)
    capped = torch.cat([rows, pad(cost[:, None, 1:], (1, 0), value=1.0)], 1)
    program = Program(cost, no_loss, pad(equalities, (0, 1)), capped, one[..., None], one)
    answer = interior.solve(program, Settings(tolerance=tolerance, max_iterations=50, memory_budget=1e12))
    return answer._replace(inequality_prices=answer.inequality_prices[:, :-1])
