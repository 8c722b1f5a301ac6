"""Solving a batch by the interior-point method, in smaller batches that fit the memory."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import NamedTuple

import torch
from torch import Tensor

from ..._assumptions import confirm_assumptions, usually
from ..._problem.program import Answer, Plan, Program
from ..._records import concatenate, list_tensors, map_tensors, put, redo, select
from ..._safeguards.interior import DIFFERENTIATION, STARTING
from ..._solution import Status
from ..settings import Settings
from ..threads import limit_threads
from .control import is_recording
from .matrix_free.conjugate import PreconditionerBudget
from .method.implicit import attach_gradients
from .method.loop import Outcome, run
from .method.newton import Iterate, Problem
from .method.warm_start import blend_with_start, export_iterate
from .native import solving
from .native.executors import Executor
from .native.replay import replay_or_run


class Route(NamedTuple):
    preconditioner: PreconditionerBudget | None  # for a matrix-free solve
    executor: Executor | None  # of its tapes, or None for the tensor path
    batch: int  # how many problems may run together


class Solved(NamedTuple):
    problem: Problem
    outcome: Outcome
    gradient_point: Iterate
    executor: Executor | None  # that ran the iterations

    def answer(self) -> Answer:
        problem, outcome, gradient_point, executor = self
        with _without_autograd():
            duals = problem.adversary.read_duals(outcome.iterate.adversary)
            state = export_iterate(problem, outcome.iterate)
        decision = outcome.iterate.decision
        return Answer(
            *attach_gradients(problem, outcome, gradient_point, executor),
            outcome.status.clone(),
            outcome.gap.flatten().clone(),
            outcome.iterations.clone(),
            decision.equalities[..., 0],
            decision.inequalities.dual[..., 0],
            *duals[:2],
            state,
            executor.name if executor else "tensor",
            duals.limits,
            decision.cones.dual[:, 0] if decision.cones else None,
        )

    def plan(self) -> Plan:
        return self.problem.adversary.at(self.outcome.iterate.adversary).plan()


def _without_autograd() -> AbstractContextManager[object]:
    """Inference mode is faster, but would hand a recorder operations that torch otherwise splits into plain ones."""
    return torch.no_grad() if is_recording() else torch.inference_mode()


def needs_second_solve(settings: Settings) -> bool:
    """Whether gradients are taken at a looser solution than the answer."""
    return settings.tolerance < DIFFERENTIATION.least_gap and not settings.smoothing


def solve_in_batches(program: Program, settings: Settings, route: Route, earlier: Iterate | None) -> Answer:
    return concatenate([part.answer() for part in solve_each_batch(program, settings, route, earlier)])


def solve_each_batch(program: Program, settings: Settings, route: Route, earlier: Iterate | None) -> Iterator[Solved]:
    batch = len(program.weights)
    size = math.ceil(batch / math.ceil(batch / route.batch))
    for at in range(0, batch, size):
        part, own = (program, earlier) if size == batch else select((program, earlier), slice(at, at + size))
        problem = Problem.of(part, route.preconditioner)
        confirm_assumptions()
        with _without_autograd():
            detached = map_tensors(Tensor.detach, problem)
            outcome, executor = _solve_with_restarts(detached, settings, route.executor, own)
            gradient_point = outcome.iterate
            if needs_second_solve(settings) and any(tensor.requires_grad for tensor in list_tensors(problem)):
                gradient_point = _solve_for_gradients(gradient_point, detached, settings, executor, own)
        yield Solved(problem, outcome, gradient_point, executor)


def _solve_for_gradients(
    tight: Iterate, problem: Problem, settings: Settings, executor: Executor | None, earlier: Iterate | None
) -> Iterate:
    outcome, _ = _solve_with_restarts(
        problem, settings._replace(tolerance=DIFFERENTIATION.least_gap), executor, earlier
    )
    solved = outcome.status == Status.SOLVED
    return put(tight, solved, select(outcome.iterate, solved))


def _solve_with_restarts(
    problem: Problem, settings: Settings, executor: Executor | None, earlier: Iterate | None
) -> tuple[Outcome, Executor | None]:
    start = replay_or_run(executor, Problem.start, problem)
    if earlier and (warm := blend_with_start(problem, start, earlier, executor)):
        brief = settings._replace(max_iterations=min(settings.max_iterations, STARTING.warm_iterations))
        outcome, used = _run(problem, warm, brief, executor)
        outcome = _restart(outcome, outcome.status != Status.SOLVED, problem, settings, executor, Problem.start)
    else:
        outcome, used = _run(problem, start, settings, executor)
    unsettled = (outcome.status != Status.SOLVED) & (outcome.status != Status.INFEASIBLE)
    stalled = unsettled & (outcome.iterations >= STARTING.restart_after)
    return _restart(outcome, stalled, problem, settings, executor, Problem.wide_start), used


def _restart(
    outcome: Outcome,
    failed: Tensor,
    problem: Problem,
    settings: Settings,
    executor: Executor | None,
    start: Callable[[Problem], Iterate],
) -> Outcome:
    def solve(part: Problem, spent: Tensor) -> Outcome:
        again, _ = _run(part, start(part), settings, executor)
        return again._replace(iterations=again.iterations + spent)

    return outcome if usually(~failed) else redo(outcome, failed, solve, problem, outcome.iterations)


def _run(
    problem: Problem, start: Iterate, settings: Settings, executor: Executor | None
) -> tuple[Outcome, Executor | None]:
    """The outcome, and the executor if it could run."""
    if executor and (outcome := solving.run(executor, problem, start, settings)):
        return outcome, executor
    with limit_threads(start):
        return run(problem, start, settings), None
