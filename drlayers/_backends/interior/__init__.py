"""The `torch` back end: a batched primal-dual interior-point method that stays on the data's device."""

from ..._problem.program import Answer, Plan, Program
from ..._records import concatenate
from ..settings import Settings
from . import shortcuts
from .parts import answer_of, solved_parts
from .regions.kinds import REGIONS
from .routes import route_for
from .shortcuts import States


def takes(program: Program) -> bool:
    return program.transport is None or type(program.transport.region) in REGIONS


def solve(program: Program, settings: Settings, earlier: States | None = None) -> Answer:
    """`earlier` is the `state` of an answer to a like program."""
    program, earlier = _trimmed(program), earlier or States()
    route = route_for(program, settings)
    if shortcuts.are_worth_trying(program, settings, route):
        return shortcuts.solve(program, settings, route, earlier)
    answer = answer_of(program, settings, route, earlier.whole)
    return answer._replace(state=States(whole=answer.state))


def solve_with_plan(program: Program, settings: Settings) -> tuple[Answer, Plan]:
    program = _trimmed(program)
    parts = solved_parts(program, settings, route_for(program, settings), None)
    return concatenate([(part.answer(), part.plan()) for part in parts])


def _trimmed(program: Program) -> Program:
    if not (transport := program.transport):
        return program
    region = REGIONS[type(transport.region)].trimmed(transport.region)
    return program._replace(transport=transport._replace(region=region))
