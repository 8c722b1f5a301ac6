"""Finding out why a solve failed, or could not have gone otherwise, and saying so."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._backends import interior
from ..._backends.settings import Settings
from ..._errors import EmptySetError, InfeasibleError, SolverError, warn
from ..._problem.ambiguity.base import TransportSet
from ..._problem.checks import round_up
from ..._problem.constraints import Constraints
from ..._problem.program import Answer, Block, Program
from ..._records import map_tensors, select
from ..._solution import Status
from ..arguments.call import Call
from ..building.assembly import Assembler, Assembly
from ..building.equalities import Equalities

_RETRY = "Try a looser tolerance or the other back end, and check the data for extreme values."
_MESSAGES = {
    Status.ALMOST_SOLVED: f"The solver came close to the tolerance but missed it{{}}. {_RETRY}",
    Status.OUT_OF_ITERATIONS: "The solver did not converge within max_iterations{}. Try raising it.",
    Status.NUMERICAL_TROUBLE: f"The solver ran into numerical trouble and did not converge{{}}. {_RETRY}",
    Status.UNBOUNDED: "The problem is unbounded{}: the loss falls without limit. Add constraints.",
}


class Unmet(NamedTuple):
    """The first risk limit that no decision meets."""

    place: Tensor  # among the limits, or −1 where there is none, (B,)
    least: Tensor  # the least bound that one does meet, (B,)


def diagnose(program: Program, answer: Answer, settings: Settings) -> Tensor:
    """The answer's status, with the cause in place of the symptom wherever one is found."""
    items = ((answer.status != Status.SOLVED) & (answer.status != Status.INFEASIBLE)).nonzero()[:, 0]
    # The bounding box holds only the decision. A loss's own variables can still run off towards minus infinity.
    runaway = (answer.value < -1e3) & (answer.variables.abs().amax(1) > 1e5)
    status = answer.status[items].masked_fill(runaway[items], Status.UNBOUNDED)
    if len(items) and program.transport and not program.transport.region.is_separable():
        status = status.masked_fill(_is_empty(select(program, items), settings), Status.EMPTY_SET)
    return answer.status.index_put((items,), status)


def _is_empty(program: Program, settings: Settings) -> Tensor:
    """With a loss of zero, the worst case is zero over any set, and minus infinity over the empty one."""
    program = map_tensors(Tensor.detach, program)
    pieces = program.samples.new_zeros(len(program.samples), 1, 1 + program.samples.shape[2], 2)
    zero_loss = Program._of(program.objective._replace(cost=pieces[:, 0, :1], pieces=pieces), Block("unused", 1))
    answer = interior.solve(zero_loss, Settings(max_iterations=60, memory_budget=settings.memory_budget))
    return answer.value < -1


def _find_nonempty_radius(program: Program, settings: Settings) -> float:
    """A little above the least radius at which one problem's set is not empty, in the program's units."""
    transport, tries = program.transport, 7
    assert transport
    # Moving every sample to the centre meets any bound.
    distances = torch.linalg.vector_norm(program.samples[0], transport.norm, 1)
    high = float((program.weights[0] @ distances**transport.order) ** (1 / transport.order)) * 1.01
    low, copies = float(transport.radius), select(program, transport.radius.new_zeros(tries).long())
    assert copies.transport
    if program.certain is not None:  # those coordinates stay, and may break the bound at any radius
        high = low + 10 * high
        if _is_empty(program._replace(transport=transport._replace(radius=transport.radius * high / low)), settings):
            return math.inf
    while high > 1.02 * low:
        radii = np.geomspace(low, high, tries + 2)
        tried = copies.transport._replace(radius=transport.radius.new_tensor(radii[1:-1]))
        empty = int(_is_empty(copies._replace(transport=tried), settings).sum())
        low, high = radii[empty : empty + 2]
    return 1.01 * high


def _join_names(names: Iterable[str], call: Call) -> str:
    shown = [f"{name} (a portfolio's default)" if name in call.defaults else name for name in names if name[0] != "_"]
    return "".join(shown) if len(shown) < 2 else f"{', '.join(shown[:-1])} and {shown[-1]} together"


def _name_conflict(assembly: Assembly, constraints: Constraints, item: int, by_presolve: bool) -> Iterable[str]:
    """If the presolve has found no conflict, it lies with the cones that it leaves out."""
    groups: Iterable[tuple[str, Tensor | None]] = ((group.name, None) for group in assembly.constrained.groups)
    if assembly.presolved and by_presolve:
        groups = assembly.presolved.find_conflicting_rows(item)
    return dict.fromkeys(name for group, rows in groups for name in constraints._name_rows(group, rows))


def warn_of_no_choice(assembly: Assembly, assembler: Assembler, solved: Tensor) -> None:
    """Warn of inequalities that leave one decision, unless they are written to: equal bounds, or no turnover."""
    presolved, values, call = assembly.presolved, assembly.context.values, assembler.call
    if not presolved or assembly.entries == 1:
        return
    meant = torch.zeros_like(presolved.infeasible)
    if "lower" in values and "upper" in values:
        meant |= (values["lower"] == values["upper"]).sum(1) >= assembly.entries - 1
    if "turnover" in values:
        meant |= values["turnover"] == 0
    stuck = torch.cat([each.tight for each in presolved.findings], 1).any(1) & solved & ~meant
    if stuck.any():
        stuck &= Equalities.of(map_tensors(Tensor.detach, assembly.program)).fix(assembly.entries)
    if stuck.any():
        item = int(stuck.nonzero()[0])
        names = list(_name_conflict(assembly, assembler.constraints, item, True))
        advice = " For short positions, give lower or gross." if "lower" in {*names} & {*call.defaults} else ""
        warn(
            f"Only one decision meets {_join_names(names, call)}{call.place(item)}, so the data has no effect.{advice}"
        )


@torch.no_grad()
def build_error(
    assembly: Assembly, status: Tensor, assembler: Assembler, settings: Settings, unmet: Unmet | None
) -> SolverError:
    """The error for the first problem that failed."""
    failed = (status != Status.SOLVED).nonzero()[:, 0].tolist()
    item, cause = failed[0], Status(int(status[failed[0]]))
    call, ambiguity, place = assembler.call, assembler.ambiguity, assembler.call.place(item)
    others = f' {len(failed)} of {len(status)} problems failed; on_failure="mask" keeps the others.' * (len(status) > 1)
    if unmet and (index := int(unmet.place[item])) >= 0:
        bound, least = float(assembler.limits[index][0].bound[item]), float(unmet.least[item])
        name, shortfall = assembler.constraints._describe_limit(index, bound, least)
        return InfeasibleError(f"The limit {name} cannot be met{place}: {shortfall}, or take a smaller set.{others}")
    if cause == Status.INFEASIBLE:
        by_presolve = bool(assembly.presolved and assembly.presolved.infeasible[item])
        names = _join_names(_name_conflict(assembly, assembler.constraints, item, by_presolve), call)
        return InfeasibleError(f"The constraints are infeasible{place}: no decision meets {names}.{others}")
    if cause == Status.EMPTY_SET:
        one = select(map_tensors(Tensor.detach, assembly.program), slice(item, item + 1))
        context = assembly.context
        unit = ambiguity._scale_radius(context) if isinstance(ambiguity, TransportSet) else 1 / context.units.spread
        radius = _find_nonempty_radius(one, settings) / float(unit[item])
        also = f", or take radius={round_up(radius)} or more" if math.isfinite(radius) else ""
        return EmptySetError(
            f"The ambiguity set is empty{place}: no distribution within the radius of the samples has a second "
            f"moment as small as sigma0. Enlarge sigma0{also}.{others}"
        )
    return SolverError(_MESSAGES[cause].format(place) + others)
