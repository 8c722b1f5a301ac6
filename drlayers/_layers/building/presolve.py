"""The presolve: finding implicit equalities and conflicts among the constraints.

An interior-point method needs an interior, and a smoothed answer lies in it. Limits such as `gross=1` on a long-only
portfolio leave none: they are equalities in disguise. Here they become equalities, and a conflict gets its names.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._assumptions import usually
from ..._backends import solving
from ..._backends.settings import Settings
from ..._problem.program import Answer, Block, Bounds, Cone, Expectation, Group, Map, Program
from ..._problem.program.maps import add, evaluate, pad_along, read_constants, with_constants
from ..._problem.program.structure import split_by_group
from ..._problem.rows import relax
from ..._records import map_tensors, redo
from ..._safeguards.problem import PRESOLVE
from .equalities import Equalities

# Other cones are left out, which can only hide a conflict.
KNOWN = Cone.ZERO, Cone.NONNEGATIVE, Cone.SECOND_ORDER


class Finding(NamedTuple):
    """For one group, with an entry for each row or cone, (B, size)."""

    group: Group
    tight: Tensor  # where it is an implicit equality
    duals: Tensor  # its part in the certificate that no point has more slack


class Presolved(NamedTuple):
    point: Tensor  # with the largest least slack, (B, n)
    findings: list[Finding]
    infeasible: Tensor  # (B,)

    def apply(self, program: Program) -> Program:
        """With each tight row as an equality through the point. An infeasible problem becomes solvable."""
        groups, added = list[Group](), list[Group]()
        for group, (_, tight, _) in zip(program.groups, self.findings, strict=True):
            if group.cone is Cone.ZERO:
                group = group._replace(rows=self._through_point(group.map))
            elif tight.any():
                rows, held = (self._split_cones if group.cone is Cone.SECOND_ORDER else self._split_rows)(
                    group.map, tight
                )
                added += [Group(f"_tight {len(groups)}", Cone.ZERO, self._through_point(held))] * (not group.fence)
                group = group._replace(rows=rows)
            groups.append(group)
        return program._replace(groups=(*groups, *added))

    def _through_point(self, rows: Map) -> Map:
        return with_constants(rows, read_constants(rows) - evaluate(rows.detach(), self.point))

    def _split_rows(self, rows: Map, tight: Tensor) -> tuple[Map, Map]:
        """The rows that stay in the cone, and those that become equalities."""
        return relax(rows, tight), rows * tight[..., None]

    def _split_cones(self, cones: Map, tight: Tensor) -> tuple[Map, Map]:
        """A tight cone keeps to the ray through the point, or to its apex."""
        point, head = evaluate(cones.detach(), self.point)[..., None], cones.narrow(2, 0, 1)
        apex = tight[..., None, None] & (point[:, :, :1] <= PRESOLVE.least_slack**0.5)
        along = head.repeat_interleave(cones.shape[2], 2) * (point / point[:, :, :1]).masked_fill(apex, 0.0)
        kept = add(
            cones * ~tight[..., None, None],
            pad_along(head * (tight[..., None, None] & ~apex), 2, 0, cones.shape[2] - 1),
        )
        kept = add(kept, pad_along(apex.to(point), 2, 0, cones.shape[2] - 1))
        return kept, (add(cones, -along) * tight[..., None, None]).flatten(1, 2)

    def postsolve(self, duals: list[Tensor], applied: Program) -> list[Tensor]:
        """From the duals of the groups that `apply` left, those of the groups that it was given."""
        held = {group.name: own for group, own in zip(applied.groups, duals, strict=True)}
        least, multiple, found = self._find_least_dual(Cone.NONNEGATIVE), torch.zeros_like(self.point[:, :1]), {}
        # Any multiple of the certificate may be added. The least that leaves none negative gives what loosening saves.
        for place, (group, tight, certificate) in enumerate(self.findings):
            if group.cone is Cone.NONNEGATIVE and (own := held.get(f"_tight {place}")) is not None:
                needed = (-own / certificate).where(tight & (certificate > least), 0.0)
                multiple, found[place] = multiple.maximum(needed.amax(1, keepdim=True)), own
        return [
            duals[place] + multiple * certificate
            if group.cone is Cone.ZERO
            else (found.get(place, 0.0) + multiple * certificate).relu().where(tight, duals[place])
            for place, (group, tight, certificate) in enumerate(self.findings)
        ]

    def _find_least_dual(self, *cones: Cone) -> Tensor:
        duals = torch.cat([duals for group, _, duals in self.findings if group.cone in cones], 1)
        return PRESOLVE.least_dual_share * duals.abs().amax(1, keepdim=True)

    def find_conflicting_rows(self, item: int) -> list[tuple[str, Tensor]]:
        """For one problem, each group's rows that are among those that leave no interior."""
        least = self._find_least_dual(*KNOWN)[item]
        return [(group.name, rows) for group, _, duals in self.findings if (rows := duals[item].abs() > least).any()]

    def find_conflicts(self) -> dict[str, Tensor]:
        """For each named constraint, where it is among those that leave no interior, (B,)."""
        least, conflicts = self._find_least_dual(*KNOWN), dict[str, Tensor]()
        for group, _, duals in self.findings:
            conflicts[group.name] = (duals.abs() > least).any(1) | conflicts.get(group.name, False)
        return conflicts


def _measure_slack(group: Group, point: Tensor) -> Tensor:
    values = group.at(point)
    return values if group.cone is not Cone.SECOND_ORDER else values[..., 0] - values[..., 1:].norm(dim=2)


@torch.no_grad()
def presolve(
    program: Program,
    near: Tensor,
    rounding: Mapping[str, float],
    settings: Settings,
    lift: Callable[[Tensor], Tensor] | None = None,
) -> Presolved | None:
    """None if every problem has an interior. `near`, (B, n), is a point that is likely to be inside.

    `lift` raises a point's helper variables above what they stand for.
    """
    program = map_tensors(Tensor.detach, program)
    equalities, conic = Equalities.of(program), program._list_groups(*KNOWN[1:])
    least = torch.full_like(near[:, :1], PRESOLVE.least_slack)
    if program.smoothing is not None:
        least = least.maximum(
            PRESOLVE.least_smoothed_slack * (program.smoothing * program.row_weight()).sqrt()[:, None]
        )

    def find_slacks(point: Tensor) -> Tensor:
        return torch.cat([_measure_slack(group, point) for group in conic], 1)

    def inside(point: Tensor) -> Tensor:
        return (find_slacks(point) > least).all(1) & (evaluate(equalities.rows, point).abs() < 1e-10).all(1)

    lift = lift or partial(_raise_absolute_values, program=program, least=least)
    point = lift(equalities.project(near))
    if usually(has_interior := inside(point)):
        return None
    middle = lift(equalities.project(_find_middle(program)))
    if (has_interior := has_interior | inside(middle)).all():
        return None
    point = point.where(inside(point)[:, None], middle)
    consistent, excess = equalities.make_consistent()
    slack_program = _maximise_slack(program, consistent.rows)
    found = point, *(torch.zeros_like(point[:, :1]).repeat(1, group.size) for group in slack_program.groups)
    for tolerance in (1e-2, 1e-10):  # a rough solve settles most
        own = Settings("torch" if settings.backend == "torch" else "auto", 0.0, tolerance, 50, settings.memory_budget)
        found = redo(found, ~has_interior, partial(_solve_for_slack, settings=own), slack_program, consistent)
        if (has_interior := inside(found[0])).all():
            return None

    point, direction = found[0], excess / excess.abs().sum(1, keepdim=True).clamp_min(1e-300)
    equal = program._list_groups(Cone.ZERO)
    precisions = [_find_precision(group, rounding) for group in (*equal, *conic)]

    def beyond_rounding(violation: Tensor, duals: list[Tensor]) -> Tensor:
        allowed = sum((own.abs() * precision).sum(1) for own, precision in zip(duals, precisions, strict=True))
        return violation > 1e-9 + allowed

    by_slack = [*split_by_group(found[1], equal), *found[1 + bool(equal) : -1]]
    by_excess = [*split_by_group(direction, equal), *map(torch.zeros_like, by_slack[len(equal) :])]
    unequal = beyond_rounding((direction * excess).sum(1), by_excess)
    pairs = zip((*equal, *conic), by_excess, by_slack, strict=True)
    certificate = {id(group): first.where(unequal[:, None], second) for group, first, second in pairs}
    findings = []
    for group in program.groups:
        none = torch.zeros_like(least).repeat(1, group.size)
        tight = _measure_slack(group, point) <= least if group.cone in KNOWN[1:] else none > 0
        findings.append(Finding(group, tight, certificate.get(id(group), none)))
    return Presolved(point, findings, unequal | beyond_rounding(-find_slacks(point).amin(1), by_slack))


def _find_precision(group: Group, rounding: Mapping[str, float]) -> Tensor:
    """By how much each row's limit may be off, (B, size)."""
    also = {"A_eq": "b_eq", "A_ub": "b_ub", "_turnover": "previous"}.get(group.name, group.name)
    share, limits = (
        max(PRESOLVE.precision, rounding.get(group.name, 0), rounding.get(also, 0)),
        read_constants(group.map),
    )
    return share * (limits if limits.ndim == 2 else limits[..., 0]).abs()


def _find_middle(program: Program) -> Tensor:
    """Halfway between each variable's bounds, but at most one unit from a bound."""
    ends = program.weights.new_full((2, len(program.weights), program.variables), torch.inf)
    for group in program._list_bounds():
        if isinstance(rows := group.rows, Bounds) and not group.fence:
            own = ends[:, :, rows.first : rows.first + group.size]
            own.copy_(own.minimum(rows.constants.where(torch.stack([rows.scales > 0, rows.scales < 0]), torch.inf)))
    below, above = ends
    return torch.where(below.isfinite(), ((above - below) / 2).minimum(1 - below), above - 1).nan_to_num(posinf=0.0)


def _raise_absolute_values(point: Tensor, program: Program, least: Tensor) -> Tensor:
    """Raise the variables that bound absolute values from zero to just above those."""
    for group in program.groups:
        if group.name[0] == "_" and (block := program._find_block(group.name)):
            needed = 3 * least - torch.minimum(*group.at(point).chunk(2, 1))
            point = point + pad(needed, (block.start, program.variables - block.stop))
    return point


def _maximise_slack(program: Program, equalities: Map) -> Program:
    """The program for the point whose least slack is largest, up to one. That slack is a last variable."""
    one = torch.ones_like(program.weights[:, :1])
    nothing = Expectation(0 * one[..., None], one.new_zeros(len(one), 1, 2, 1), one[..., None], one)
    search, slack = Program._of(nothing, Block("given", program.variables))._with_block("slack", 1)
    search = search._with_cost(-slack)._with_groups(Group("equalities", Cone.ZERO, equalities))
    for group in program._list_groups(*KNOWN[1:]):
        less = -slack.repeat_interleave(group.size, 1)
        if group.cone is Cone.SECOND_ORDER:
            less = pad_along(less.unsqueeze(2), 2, 0, group.rows.shape[2] - 1)
        search = search._with_groups(Group(group.name, group.cone, add(group.map, less)))
    return search._with_rows("cap", with_constants(-slack, one))


def _solve_for_slack(search: Program, equalities: Equalities, settings: Settings) -> tuple[Tensor, ...]:
    """The point, and each group's duals."""
    answer: Answer = solving.solve(search, settings)[0]
    return equalities.project(answer.variables[:, :-1]), *answer._read_duals(search)
