"""How much room the constraints leave, found before the solve.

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
from .._backends.settings import Settings
from .._problem.program import Answer, Program, identity
from .._problem.rows import Layout, Rows

# Constraints are met if changing their limits by this share would meet them, or by the precision that they came in.
ROUNDING = 1e-6
# A row with less room than this is an equality. Under smoothing more is needed, or its barrier would be too stiff.
LEAST_ROOM, LEAST_SMOOTHED_ROOM = 3e-8, 3e-5
# A row takes part in a conflict if it has this share of the largest multiplier.
LEAST_BLAME = 1e-4


class Room(NamedTuple):
    """The deepest point of each problem's constraints, and the multipliers that prove that none is deeper."""

    point: Tensor  # (B, 1 + n), with a leading one
    pinned: Tensor  # the inequalities without room, (B, rows)
    equality_blame: Tensor  # (B, rows)
    inequality_blame: Tensor  # (B, rows)
    impossible: Tensor  # (B,)

    def opened(self, program: Program) -> Program:
        """With each pinned row as an equality through the deepest point. An impossible problem becomes solvable."""
        rows, pinned = program.inequalities, self.pinned[..., None]
        equalities = torch.cat([program.equalities, (rows * pinned)[:, program.fence :]], 1)
        missing = equalities.detach() @ self.point[..., None]
        return program._replace(
            equalities=equalities - pad(missing, (0, program.variables)),
            inequalities=torch.where(pinned, identity(rows.shape[2], rows)[0], rows),
        )

    def restored(self, answer: Answer, fence: int) -> Answer:
        """With the multipliers of the pinned rows back among the inequalities."""
        count, rows = self.equality_blame.shape[1], self.pinned.shape[1]
        equalities, pinned = answer.equality_prices[:, :count], pad(answer.equality_prices[:, count:], (fence, 0))
        # Any multiple of the proof may be added. The least that leaves none negative gives what loosening saves.
        blamed = self.pinned & (self.inequality_blame > LEAST_BLAME * self.inequality_blame.amax(1, keepdim=True))
        multiple = (-pinned / self.inequality_blame).where(blamed, 0.0).amax(1, keepdim=True)
        own = torch.where(
            self.pinned, (pinned + multiple * self.inequality_blame).relu(), answer.inequality_prices[:, :rows]
        )
        return answer._replace(
            equality_prices=equalities + multiple * self.equality_blame,
            inequality_prices=torch.cat([own, answer.inequality_prices[:, rows:]], 1),
        )

    def blamed(self, layout: Layout) -> dict[str, Tensor]:
        """For each named constraint, where it is among those that leave no room, (B,)."""
        least = LEAST_BLAME * torch.cat([self.equality_blame.abs(), self.inequality_blame], 1).amax(1, keepdim=True)
        blame = layout.equalities.by_name(self.equality_blame.abs()) | layout.inequalities.by_name(
            self.inequality_blame
        )
        return {name: (part > least).any(1) for name, part in blame.items()}


@torch.no_grad()
def room_of(program: Program, layout: Layout, near: Tensor, rounding: Mapping[str, float]) -> Room | None:
    """None if there is room everywhere. `near`, (B, n), is a point that is likely to be inside."""
    equalities, rows = program.equalities.detach(), program.inequalities.detach()
    least = torch.full_like(near[:, :1], LEAST_ROOM)
    if program.smoothing is not None:
        least = least.maximum(LEAST_SMOOTHED_ROOM * (program.smoothing * program.row_weight()).sqrt()[:, None])

    def inside(point: Tensor) -> Tensor:
        return (_at(rows, point) > least).all(1) & (_at(equalities, point).abs() < 1e-10).all(1)

    point = _with_absolutes(_projected(pad(near, (1, 0), value=1.0), equalities), rows, layout, 3 * least)
    roomy = inside(point)
    if usually(roomy):
        return None
    consistent, excess = _consistent(equalities)
    prices = torch.zeros_like(excess), torch.zeros_like(rows[..., 0])
    for tolerance in (1e-2, 1e-10):  # a rough solve settles most
        items = (~roomy).nonzero()[:, 0]
        answer = _deepest(consistent[items], rows[items], tolerance)
        point[items] = _projected(pad(answer.variables[:, :-1], (1, 0), value=1.0), consistent[items])
        prices[0][items], prices[1][items] = answer.equality_prices[:, : excess.shape[1]], answer.inequality_prices
        if (roomy := inside(point)).all():
            return None

    shares = rows.new_tensor([share for named in layout for share in _roundings(named, rounding)])

    def beyond_rounding(violation: Tensor, equality_blame: Tensor, inequality_blame: Tensor) -> Tensor:
        limits = torch.cat([equality_blame * equalities[..., 0], inequality_blame * rows[..., 0]], 1)
        return violation > 1e-9 + limits.abs() @ shares

    slack, direction = _at(rows, point), excess / excess.abs().sum(1, keepdim=True).clamp_min(1e-300)
    unequal = beyond_rounding((direction * excess).sum(1), direction, 0 * slack)
    blame = direction.where(unequal[:, None], prices[0]), prices[1] * ~unequal[:, None]
    return Room(point, slack <= least, *blame, unequal | beyond_rounding(-slack.amin(1), *prices))


def _roundings(rows: Rows, rounding: Mapping[str, float]) -> list[float]:
    """The share by which each row's limit may be off."""
    also = {"A_eq": "b_eq", "A_ub": "b_ub", "_turnover": "previous"}
    return [
        max(ROUNDING, rounding.get(name, 0), rounding.get(also.get(name, name), 0))
        for name, count in rows.counts.items()
        for _ in range(count)
    ]


def leaves_no_choice(program: Program, entries: int) -> Tensor:
    """Where the equalities alone fix the first `entries` variables, (B,)."""
    matrix = program.equalities.detach()[..., 1:]
    fixed = (torch.linalg.pinv(matrix, rtol=ROUNDING).mT * matrix).sum(1)
    return (fixed[:, :entries] > 1 - ROUNDING).all(1)


def _at(rows: Tensor, point: Tensor) -> Tensor:
    return (rows @ point[..., None])[..., 0]


def _projected(point: Tensor, equalities: Tensor) -> Tensor:
    matrix = pad(equalities[..., 1:], (1, 0))
    root = torch.linalg.cholesky_ex(matrix @ matrix.mT + 1e-10 * identity(matrix.shape[1], matrix)).L
    for _ in range(2):
        half = torch.linalg.solve_triangular(root, _at(equalities, point)[..., None], upper=False)
        point = point - (matrix.mT @ torch.linalg.solve_triangular(root.mT, half, upper=True))[..., 0]
    return point


def _with_absolutes(point: Tensor, rows: Tensor, layout: Layout, margin: Tensor) -> Tensor:
    """Raise the variables that bound absolute values from zero to just above those."""
    slacks, named = (layout.inequalities.by_name(each) for each in (_at(rows, point), rows))
    for name in named.keys() & {"_gross", "_turnover"}:
        needed = margin - torch.minimum(*slacks[name].chunk(2, 1))
        point = point + (needed[:, None] @ pad(torch.add(*named[name][..., 1:].chunk(2, 1)), (1, 0)))[:, 0] / 2
    return point


def _consistent(equalities: Tensor) -> tuple[Tensor, Tensor]:
    """The nearest equalities that have a solution, and what that took off each constant."""
    constants, matrix = equalities[..., :1], equalities[..., 1:]
    met = matrix @ (torch.linalg.pinv(matrix, rtol=ROUNDING) @ constants)
    return torch.cat([met, matrix], 2), (constants - met)[..., 0]


def _deepest(equalities: Tensor, rows: Tensor, tolerance: float) -> Answer:
    """Maximise the least slack, which is the last variable, up to one."""
    rows = pad(rows, (0, 1), value=-1.0)
    cost, one = pad(torch.zeros_like(rows[:, 0, 1:]), (0, 1), value=-1.0), torch.ones_like(rows[:, :1, 0])
    no_loss = torch.zeros_like(cost)[:, None, None].repeat(1, 1, 2, 1)
    capped = torch.cat([rows, pad(cost[:, None, 1:], (1, 0), value=1.0)], 1)
    program = Program(cost, no_loss, pad(equalities, (0, 1)), capped, one[..., None], one)
    answer = interior.solve(program, Settings(tolerance=tolerance, max_iterations=50, memory_budget=1e12))
    return answer._replace(inequality_prices=answer.inequality_prices[:, :-1])
