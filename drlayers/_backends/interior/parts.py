"""Solving a batch by the interior-point method, in parts that fit the memory."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._problem.program import Answer, Plan, Program
from ..._records import concatenate, map_tensors, select, tensors_of
from ..._solution import Status
from ..settings import Settings
from ..threads import fitting_threads
from .method.implicit import differentiable
from .method.loop import Outcome, run
from .method.newton import Iterate, Problem
from .method.warm import portable, warmed
from .native import solving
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
    native: bool

    def answer(self) -> Answer:
        problem, outcome, anchor, native = self
        with torch.inference_mode():
            prices = problem.adversary.prices(outcome.iterate.adversary)
            state = portable(problem, outcome.iterate)
        decision = outcome.iterate.decision
        return Answer(
            *differentiable(problem, outcome, anchor, native),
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


def answer_of(program: Program, settings: Settings, route: Route, earlier: Iterate | None) -> Answer:
    return concatenate([part.answer() for part in solved_parts(program, settings, route, earlier)])


def solved_parts(program: Program, settings: Settings, route: Route, earlier: Iterate | None) -> Iterator[Solved]:
    batch = len(program.cost)
    size, settings = math.ceil(batch / math.ceil(batch / route.batch)), settings._replace(native=route.native)
    too_tight = settings.tolerance < TIGHTEST_GRADIENT and program.smoothing is None
    for at in range(0, batch, size):
        part, own = (program, earlier) if size == batch else select((program, earlier), slice(at, at + size))
        problem = Problem.of(part, route.allowance)
        with torch.inference_mode():
            detached = map_tensors(Tensor.detach, problem)
            outcome, native = _outcome(detached, settings, own)
            anchor = outcome.iterate
            if too_tight and any(tensor.requires_grad for tensor in tensors_of(problem)):
                anchor = _looser(anchor, detached, settings, own)
        yield Solved(problem, outcome, anchor, native)


def _looser(tight: Iterate, problem: Problem, settings: Settings, earlier: Iterate | None) -> Iterate:
    outcome, _ = _outcome(problem, settings._replace(tolerance=TIGHTEST_GRADIENT), earlier)
    solved = outcome.status == Status.SOLVED
    return map_tensors(lambda whole, part: whole.index_put((solved,), part[solved]), tight, outcome.iterate)


def _outcome(problem: Problem, settings: Settings, earlier: Iterate | None) -> tuple[Outcome, bool]:
    start = natively(settings.native, Problem.start, problem)
    if earlier and (warm := warmed(problem, start, earlier, settings.native)):
        brief = settings._replace(max_iterations=min(settings.max_iterations, WARM_ITERATIONS))
        outcome, native = _run(problem, warm, brief)
        outcome = _retried(outcome, outcome.status != Status.SOLVED, problem, settings, Problem.start)
    else:
        outcome, native = _run(problem, start, settings)
    stalled = (outcome.status != Status.SOLVED) & (outcome.iterations >= STALLED)
    return _retried(outcome, stalled, problem, settings, Problem.wide_start), native


def _retried(
    outcome: Outcome, failed: Tensor, problem: Problem, settings: Settings, start: Callable[[Problem], Iterate]
) -> Outcome:
    if not len(items := failed.nonzero()[:, 0]):
        return outcome
    problem = select(problem, items)
    again, _ = _run(problem, start(problem), settings)
    again = again._replace(iterations=again.iterations + outcome.iterations[items])
    return map_tensors(lambda whole, part: whole.index_put((items,), part), outcome, again)


def _run(problem: Problem, start: Iterate, settings: Settings) -> tuple[Outcome, bool]:
    """The outcome, and whether native code found it."""
    if settings.native and (outcome := solving.run(problem, start, settings)):
        return outcome, True
    with fitting_threads(start):
        return run(problem, start, settings), False
