"""The loop of method/loop.py as it runs for one problem, with its branches on the tape."""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ...._records import map_tensors
from ...settings import Settings
from ..control import when
from ..method.loop import Outcome, check_termination, is_final, measure, predict, take_step
from ..method.newton import Iterate, NewtonSystem, Problem
from .executors import Executor
from .replay import try_replay

if TYPE_CHECKING:
    from .recorder import Recorder


class Progress(NamedTuple):
    """What lasts from one iteration to the next besides the iterate. Each is (B, 1, 1)."""

    step_length: Tensor
    iterations_left: Tensor
    value: Tensor
    gap: Tensor
    status: Tensor


def run(executor: Executor, problem: Problem, iterate: Iterate, settings: Settings) -> Outcome | None:
    ones = torch.ones_like(problem.drift)
    first = Progress(ones, ones * settings.max_iterations, ones, ones, ones)
    if not (result := try_replay(executor, _solve, problem, iterate, first, settings.tolerance, steered=True)):
        return None
    iterate, last = result
    iterations = (settings.max_iterations - last.iterations_left).flatten().long()
    items = torch.arange(len(ones), device=ones.device)
    return Outcome(iterate, last.value, last.gap, last.status.flatten().long(), iterations, items)


def _solve(
    recorder: "Recorder", problem: Problem, iterate: Iterate, progress: Progress, tolerance: float
) -> tuple[Iterate, Progress]:
    def iteration() -> None:
        system, last = NewtonSystem(problem, iterate), progress.iterations_left == 0
        measures = measure(system, problem.smoothing, tolerance)

        def leave_if_done() -> None:
            status = check_termination(system, measures, problem.smoothing is not None, tolerance)
            found = measures.value, measures.gap, status
            map_tensors(Tensor.copy_, (progress.value, progress.gap, progress.status), found)
            when(is_final(status) | last, recorder.leave)

        far = measures.is_far()
        when(measures.may_end(far) | last, leave_if_done)
        system.factor()
        affine = recorder.or_zeros(far, lambda: predict(system, measures.residuals))
        following = take_step(system, measures, progress.step_length, affine)
        map_tensors(Tensor.copy_, (iterate, progress.step_length), following)
        progress.iterations_left.sub_(1)

    recorder.repeat(iteration)
    return iterate, progress
