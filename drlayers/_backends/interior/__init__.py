"""The `torch` back end: a batched primal-dual interior-point method that stays on the data's device."""

import math

import torch
from torch import Tensor

from ..._problem.program import Answer, Plan, Program
from ..._records import concatenate, map_tensors, select
from ..settings import Settings
from .method.implicit import differentiable
from .method.loop import Outcome, run
from .method.newton import Problem
from .regions import REGIONS
from .resources.memory import batch_size
from .resources.threads import fitting_threads


def takes(program: Program) -> bool:
    return program.transport is None or type(program.transport.region) in REGIONS


def solve(program: Program, settings: Settings) -> Answer:
    return concatenate([_solve(part, settings)[0] for part in _parts(program, settings)])


def solve_with_plan(program: Program, settings: Settings) -> tuple[Answer, Plan]:
    answers, plans = [], []
    for part in _parts(program, settings):
        answer, problem, outcome = _solve(part, settings)
        answers.append(answer)
        plans.append(problem.adversary.at(outcome.iterate.adversary).plan())
    return concatenate(answers), concatenate(plans)


def _parts(program: Program, settings: Settings) -> list[Program]:
    batch = len(program.cost)
    count = math.ceil(batch / batch_size(program, settings.memory_budget))
    size = math.ceil(batch / count)
    return [program] if count == 1 else [select(program, slice(at, at + size)) for at in range(0, batch, size)]


def _solve(program: Program, settings: Settings) -> tuple[Answer, Problem, Outcome]:
    problem = Problem.of(program)
    with torch.inference_mode():
        fixed = map_tensors(Tensor.detach, problem)
        start = fixed.start()
        with fitting_threads(start):
            outcome = run(fixed, start, settings)
        prices = problem.adversary.at(outcome.iterate.adversary).prices()
    decision = outcome.iterate.decision
    answer = Answer(
        *differentiable(problem, outcome),
        outcome.status.clone(),
        outcome.gap.flatten().clone(),
        outcome.iterations.clone(),
        decision.equalities[..., 0],
        decision.inequalities.dual[..., 0],
        *prices,
    )
    return answer, problem, outcome
