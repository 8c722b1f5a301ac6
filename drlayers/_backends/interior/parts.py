"""Solving a batch by the interior-point method, in parts that fit the memory."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import NamedTuple

import torch
from torch import Tensor

from ..._assumptions import confirm_assumptions, usually
from ..._problem.program import Answer, Plan, Program
from ..._records import concatenate, map_tensors, select, tensors_of
from ..._solution import Status
from ..settings import Settings
from ..threads import fitting_threads
from .control import is_recording
from .method.implicit import differentiable
from .method.loop import Outcome, run
from .method.newton import Iterate, Problem
from .method.warm import portable, warmed
from .native import solving
from .native.executors import Executor
from .native.replay import natively
from .routes import Route

# A warm start that has not finished by then gives way to the usual one.
WARM_ITERATIONS = 50
# A solve that fails after this many iterations has stalled, and was not just cut short. Its start was probably too
# small for the solution, so it starts once more from a wide one.
STALLED = 100
# At a gap below this, rounding in the Newton matrix spoils gradients. A tighter solve takes them from here.
TIGHTEST_GRADIENT = 1e-9


class Solved(NamedTuple):
    problem: Problem
    outcome: Outcome
    anchor: Iterate  # where gradients are taken
    executor: Executor | None  # that ran the iterations

    def answer(self) -> Answer:
        problem, outcome, anchor, executor = self
        with _without_autograd():
            prices = problem.adversary.prices(outcome.iterate.adversary)
            state = portable(problem, outcome.iterate)
        decision = outcome.iterate.decision
        return Answer(
            *differentiable(problem, outcome, anchor, executor),
            outcome.status.clone(),
            outcome.gap.flatten().clone(),
            outcome.iterations.clone(),
            decision.equalities[..., 0],
            decision.inequalities.dual[..., 0],
            *prices[:2],
            state,
            executor.name if executor else "tensor",
            prices.limits,
        )

    def plan(self) -> Plan:
        return self.problem.adversary.at(self.outcome.iterate.adversary).plan()


def _without_autograd() -> AbstractContextManager[object]:
    """Inference mode is faster, but would hand a recorder operations that torch otherwise splits into plain ones."""
    return torch.no_grad() if is_recording() else torch.inference_mode()


def needs_second_solve(settings: Settings) -> bool:
    """Whether gradients are taken at a looser solution than the answer."""
    return settings.tolerance < TIGHTEST_GRADIENT and not settings.smoothing


def answer_of(program: Program, settings: Settings, route: Route, earlier: Iterate | None) -> Answer:
    return concatenate([part.answer() for part in solved_parts(program, settings, route, earlier)])


def solved_parts(program: Program, settings: Settings, route: Route, earlier: Iterate | None) -> Iterator[Solved]:
    batch = len(program.cost)
    size = math.ceil(batch / math.ceil(batch / route.batch))
    for at in range(0, batch, size):
        part, own = (program, earlier) if size == batch else select((program, earlier), slice(at, at + size))
        problem = Problem.of(part, route.allowance)
        confirm_assumptions()
        with _without_autograd():
            detached = map_tensors(Tensor.detach, problem)
            outcome, executor = _outcome(detached, settings, route.executor, own)
            anchor = outcome.iterate
            if needs_second_solve(settings) and any(tensor.requires_grad for tensor in tensors_of(problem)):
                anchor = _looser(anchor, detached, settings, executor, own)
        yield Solved(problem, outcome, anchor, executor)


def _looser(
    tight: Iterate, problem: Problem, settings: Settings, executor: Executor | None, earlier: Iterate | None
) -> Iterate:
    outcome, _ = _outcome(problem, settings._replace(tolerance=TIGHTEST_GRADIENT), executor, earlier)
    solved = outcome.status == Status.SOLVED
    return map_tensors(lambda whole, part: whole.index_put((solved,), part[solved]), tight, outcome.iterate)


def _outcome(
    problem: Problem, settings: Settings, executor: Executor | None, earlier: Iterate | None
) -> tuple[Outcome, Executor | None]:
    start = natively(executor, Problem.start, problem)
    if earlier and (warm := warmed(problem, start, earlier, executor)):
        brief = settings._replace(max_iterations=min(settings.max_iterations, WARM_ITERATIONS))
        outcome, used = _run(problem, warm, brief, executor)
        outcome = _retried(outcome, outcome.status != Status.SOLVED, problem, settings, executor, Problem.start)
    else:
        outcome, used = _run(problem, start, settings, executor)
    stalled = (outcome.status != Status.SOLVED) & (outcome.iterations >= STALLED)
    return _retried(outcome, stalled, problem, settings, executor, Problem.wide_start), used


def _retried(
    outcome: Outcome,
    failed: Tensor,
    problem: Problem,
    settings: Settings,
    executor: Executor | None,
    start: Callable[[Problem], Iterate],
) -> Outcome:
    if usually(~failed):
        return outcome
    problem = select(problem, items := failed.nonzero()[:, 0])
    again, _ = _run(problem, start(problem), settings, executor)
    again = again._replace(iterations=again.iterations + outcome.iterations[items])
    return map_tensors(lambda whole, part: whole.index_put((items,), part), outcome, again)


def _run(
    problem: Problem, start: Iterate, settings: Settings, executor: Executor | None
) -> tuple[Outcome, Executor | None]:
    """The outcome, and the executor if it could run."""
    if executor and (outcome := solving.run(executor, problem, start, settings)):
        return outcome, executor
    with fitting_threads(start):
        return run(problem, start, settings), None
