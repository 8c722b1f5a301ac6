"""From a checked call to its `Result`, with failures raised or masked."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._assumptions import usually
from .._backends.settings import Settings
from .._backends.threads import assembling_threads
from .._records import map_tensors
from . import failures
from .assembly import Assembler, Model
from .call import Call
from .sizing import Attempt, attempt_at_guess, resize


class Result(NamedTuple):
    """A `Solution` as a record, with one flat batch dimension."""

    decision: Tensor
    value: Tensor
    status: Tensor
    gap: Tensor
    iterations: Tensor
    multipliers: tuple[tuple[str, Tensor], ...]
    route: str
    state: Any  # the solver's, for a warm start


def solve_call(model: Model, call: Call, settings: Settings, earlier: Any = None) -> Result:
    with assembling_threads(call.samples, settings):
        attempt = solve_program(Assembler(call, *model, earlier=earlier), settings)
        assembly, answer = attempt.assembly, attempt.answer
        with torch.no_grad():
            multipliers = model.ambiguity.prices(assembly.program, answer, assembly.context) | assembly.prices(answer)
        return Result(
            attempt.decision.where(attempt.converged[:, None], 0.0),
            attempt.value(),
            answer.status,
            answer.gap * assembly.context.units.loss.detach(),
            answer.iterations,
            tuple(multipliers.items()),
            answer.route,
            answer.state,
        )


def solve_program(assembler: Assembler, settings: Settings) -> Attempt:
    with assembling_threads(assembler.call.samples, settings):
        attempt, guess, doubtful = attempt_at_guess(assembler, settings)
        if not (fine := usually(attempt.converged & ~doubtful)) and doubtful.any():
            attempt = resize(assembler, attempt, guess, doubtful, settings)
    assembly, answer, converged = attempt.assembly, attempt.answer, attempt.converged
    failures.warn_of_no_choice(assembly, assembler.call, converged)
    if fine or converged.all():
        return attempt
    status = failures.diagnosed(assembly.program, answer, settings)
    if settings.on_failure == "raise":
        raise failures.first_error(assembly, status, assembler.call, assembler.ambiguity, settings)
    # Whatever a failed solve left behind must reach neither the outputs nor, as NaN times zero, a gradient.
    blank = map_tensors(lambda part: part.where(converged.view(-1, *[1] * (part.ndim - 1)), 0), answer)
    return replace(attempt, answer=blank._replace(status=status, gap=answer.gap, iterations=answer.iterations))
