"""From a checked call to its `Result`, with failures raised or masked."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._assumptions import usually
from ..._backends.settings import Settings
from ..._backends.threads import limit_assembly_threads
from ..._records import map_tensors
from ..._safeguards.problem import PRESOLVE
from ..._solution import Status
from ..arguments.call import Call
from ..building.assembly import Assembler
from ..building.statement import Model
from ..results.reading import read_multipliers
from . import failures
from .attempt import Attempt
from .rescaling import rescale, solve_at_guess


class Result(NamedTuple):
    """A `Solution` as a record, with one flat batch dimension."""

    decision: Tensor
    value: Tensor
    status: Tensor
    gap: Tensor
    iterations: Tensor
    multipliers: tuple[tuple[str, Tensor], ...]
    backend: str
    route: str
    state: Any  # the solver's, for a warm start


def solve_call(model: Model, call: Call, settings: Settings, earlier: Any = None) -> Result:
    with limit_assembly_threads(call.samples, settings):
        attempt = solve_with_rescaling(Assembler(call, *model, earlier=earlier), settings)
        assembly, answer = attempt.assembly, attempt.answer
        with torch.no_grad():
            multipliers = read_multipliers(assembly, answer, model)
        decision = attempt.decision.where(attempt.converged[:, None], 0.0)
        decision, value, multipliers = model.constraints._present(call.values, decision, attempt.value, multipliers)
        return Result(
            decision,
            value,
            answer.status,
            answer.gap * assembly.context.units.loss.detach(),
            answer.iterations,
            tuple(multipliers.items()),
            attempt.backend,
            answer.route,
            answer.state,
        )


def solve_with_rescaling(assembler: Assembler, settings: Settings) -> Attempt:
    with limit_assembly_threads(assembler.call.samples, settings):
        attempt, guess, doubtful = solve_at_guess(assembler, settings)
        unmet, settled = None, attempt.converged & ~doubtful
        if masks_limits := bool(assembler.limits) and settings.on_failure == "mask":
            settled = settled | (attempt.hopeless & ~doubtful)  # only a message would need the least bound
        if not (fine := usually(settled)):
            if unmet := _find_unmet_limits(assembler, ~attempt.converged & ~settled, settings):
                doubtful = doubtful & (unmet.place < 0)
            if doubtful.any():
                attempt = rescale(assembler, attempt, guess, doubtful, settings)
    assembly, answer, converged = attempt.assembly, attempt.answer, attempt.converged
    failures.warn_of_no_choice(assembly, assembler, converged)
    if (fine and not masks_limits) or (not fine and converged.all()):
        return attempt
    status = answer.status if fine else failures.diagnose(assembly.program, answer, settings)
    if unmet:  # a decision that meets every limit overrules a solver that found none
        refuted = (status == Status.INFEASIBLE) & unmet.least.isfinite()
        status = status.masked_fill(refuted, Status.NUMERICAL_TROUBLE)
        status = status.masked_fill((unmet.place >= 0) & ~converged, Status.INFEASIBLE)
    if settings.on_failure == "raise":
        raise failures.build_error(assembly, status, assembler, settings, unmet)
    # Whatever a failed solve left behind must reach neither the outputs nor, as NaN times zero, a gradient.
    blank = map_tensors(lambda part: part.where(converged.view(-1, *[1] * (part.ndim - 1)), 0), answer)
    return replace(attempt, answer=blank._replace(status=status, gap=answer.gap, iterations=answer.iterations))


@torch.no_grad()
def _find_unmet_limits(assembler: Assembler, failed: Tensor, settings: Settings) -> failures.Unmet | None:
    """Minimise each risk limit's loss in turn, under the limits before it, to find the first whose bound is too low."""
    if not assembler.limits:
        return None
    place, least = torch.full_like(failed, -1, dtype=torch.long), torch.full_like(assembler.origin[:, 0], torch.nan)
    # A trace of smoothing stays, because it enlarges Rank-CRSO's boxes.
    exact = settings._replace(
        smoothing=min(settings.smoothing, PRESOLVE.least_risk_margin), on_failure="mask", verbose=False
    )
    # A least bound needs more accuracy than a cone solver gives, so the torch back end takes it where it can.
    exact = exact._replace(backend="auto") if settings.backend == "cvxpylayers" else exact
    items = failed.nonzero()[:, 0]
    for index, (limit, _) in enumerate(assembler.limits):
        if len(items):
            found = solve_with_rescaling(replace(assembler.subset(items), least_of=index, earlier=None), exact)
            # A bound with less to spare than this leaves no interior.
            least[items] = found.value + PRESOLVE.least_risk_margin * found.assembly.context.units.loss
            place[items[too_low := least[items] > limit.bound[items]]] = index
            items = items[~too_low]
    return failures.Unmet(place, least)
