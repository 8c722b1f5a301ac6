"""The `torch` back end: a batched primal-dual interior-point method that stays on the data's device."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..._problem.program import Answer, Plan, Program
from ..._records import concatenate, map_tensors, select
from ..._solution import Status
from ..settings import Settings
from .method.implicit import differentiable
from .method.loop import Outcome, run
from .method.newton import Iterate, Problem
from .method.warm import portable, warmed
from .regions.kinds import REGIONS
from .resources.memory import plan_for
from .resources.threads import fitting_threads

# A warm start that has not finished by then gives way to the usual one.
WARM_ITERATIONS = 50


def takes(program: Program) -> bool:
    return program.transport is None or type(program.transport.region) in REGIONS


def solve(program: Program, settings: Settings, earlier: Iterate | None = None) -> Answer:
    """`earlier` is the `state` of an answer to a like program."""
    return concatenate([_answer(*part) for part in _solved_parts(program, settings, earlier)])


def solve_with_plan(program: Program, settings: Settings) -> tuple[Answer, Plan]:
    return concatenate(
        [
            (_answer(problem, outcome), problem.adversary.at(outcome.iterate.adversary).plan())
            for problem, outcome in _solved_parts(program, settings, None)
        ]
    )


def _solved_parts(program: Program, settings: Settings, earlier: Iterate | None) -> Iterator[tuple[Problem, Outcome]]:
    if transport := program.transport:
        region = REGIONS[type(transport.region)].trimmed(transport.region)
        program = program._replace(transport=transport._replace(region=region))
    (allowance, most), batch = plan_for(program, settings), len(program.cost)
    size = math.ceil(batch / math.ceil(batch / most))
    for at in range(0, batch, size):
        part, own = (program, earlier) if size == batch else select((program, earlier), slice(at, at + size))
        problem = Problem.of(part, allowance)
        with torch.inference_mode():
            outcome = _outcome(map_tensors(Tensor.detach, problem), settings, own)
        yield problem, outcome


def _outcome(problem: Problem, settings: Settings, earlier: Iterate | None) -> Outcome:
    start = problem.start()
    with fitting_threads(start):
        if not earlier or not (warm := warmed(problem, start, earlier)):
            return run(problem, start, settings)
        outcome = run(problem, warm, settings._replace(max_iterations=min(settings.max_iterations, WARM_ITERATIONS)))
        if len(failed := (outcome.status != Status.SOLVED).nonzero()[:, 0]):
            again = run(select(problem, failed), select(start, failed), settings)
            again = again._replace(iterations=again.iterations + outcome.iterations[failed])
            return map_tensors(lambda whole, part: whole.index_put((failed,), part), outcome, again)
        return outcome


def _answer(problem: Problem, outcome: Outcome) -> Answer:
    with torch.inference_mode():
        prices = problem.adversary.at(outcome.iterate.adversary).prices()
        state = portable(problem, outcome.iterate)
    decision = outcome.iterate.decision
    return Answer(
        *differentiable(problem, outcome),
        outcome.status.clone(),
        outcome.gap.flatten().clone(),
        outcome.iterations.clone(),
        decision.equalities[..., 0],
        decision.inequalities.dual[..., 0],
        *prices,
        state,
    )
