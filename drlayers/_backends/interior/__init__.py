"""The `torch` back end: a batched primal-dual interior-point method that stays on the data's device."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._problem.program import Answer, Plan, Program
from ..._records import concatenate, map_tensors, select
from ..._solution import Status
from ..settings import Settings
from ..threads import fitting_threads
from .method.implicit import differentiable
from .method.loop import Outcome, run
from .method.newton import Iterate, Problem
from .method.warm import portable, warmed
from .native import solving
from .native.replay import natively
from .regions.kinds import REGIONS
from .routes import route_for

# A warm start that has not finished by then gives way to the usual one.
WARM_ITERATIONS = 50


def takes(program: Program) -> bool:
    return program.transport is None or type(program.transport.region) in REGIONS


class Solved(NamedTuple):
    problem: Problem
    outcome: Outcome
    native: bool

    def answer(self) -> Answer:
        problem, outcome, native = self
        with torch.inference_mode():
            prices = problem.adversary.prices(outcome.iterate.adversary)
            state = portable(problem, outcome.iterate)
        decision = outcome.iterate.decision
        return Answer(
            *differentiable(problem, outcome, native),
            outcome.status.clone(),
            outcome.gap.flatten().clone(),
            outcome.iterations.clone(),
            decision.equalities[..., 0],
            decision.inequalities.dual[..., 0],
            *prices,
            state,
            native,
        )

    def plan(self) -> Plan:
        return self.problem.adversary.at(self.outcome.iterate.adversary).plan()


def solve(program: Program, settings: Settings, earlier: Iterate | None = None) -> Answer:
    """`earlier` is the `state` of an answer to a like program."""
    return concatenate([part.answer() for part in _solved_parts(program, settings, earlier)])


def solve_with_plan(program: Program, settings: Settings) -> tuple[Answer, Plan]:
    return concatenate([(part.answer(), part.plan()) for part in _solved_parts(program, settings, None)])


def _solved_parts(program: Program, settings: Settings, earlier: Iterate | None) -> Iterator[Solved]:
    if transport := program.transport:
        region = REGIONS[type(transport.region)].trimmed(transport.region)
        program = program._replace(transport=transport._replace(region=region))
    route, batch = route_for(program, settings), len(program.cost)
    size = math.ceil(batch / math.ceil(batch / route.batch))
    for at in range(0, batch, size):
        part, own = (program, earlier) if size == batch else select((program, earlier), slice(at, at + size))
        problem = Problem.of(part, route.allowance)
        with torch.inference_mode():
            outcome, native = _outcome(map_tensors(Tensor.detach, problem), settings._replace(native=route.native), own)
        yield Solved(problem, outcome, native)


def _outcome(problem: Problem, settings: Settings, earlier: Iterate | None) -> tuple[Outcome, bool]:
    start = natively(settings.native, Problem.start, problem)
    if not earlier or not (warm := warmed(problem, start, earlier, settings.native)):
        return _run(problem, start, settings)
    outcome, native = _run(
        problem, warm, settings._replace(max_iterations=min(settings.max_iterations, WARM_ITERATIONS))
    )
    if len(failed := (outcome.status != Status.SOLVED).nonzero()[:, 0]):
        again, _ = _run(select(problem, failed), select(start, failed), settings)
        again = again._replace(iterations=again.iterations + outcome.iterations[failed])
        outcome = map_tensors(lambda whole, part: whole.index_put((failed,), part), outcome, again)
    return outcome, native


def _run(problem: Problem, start: Iterate, settings: Settings) -> tuple[Outcome, bool]:
    """The outcome, and whether native code found it."""
    if settings.native and (outcome := solving.run(problem, start, settings)):
        return outcome, True
    with fitting_threads(start):
        return run(problem, start, settings), False
