"""Linear-CRSO by way of a small cone program, where one of its two constraints is slack.

Without that constraint the set is larger, so the value is an upper bound. It is the true one if a worst case of the
larger set meets the constraint after all. Only such a proof ends a problem early, and the rest are solved whole.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...._problem.program import Answer, Cone, Program
from ...._records import concatenate, list_tensors, map_tensors, select
from ...._solution import Status
from ...settings import Settings
from ..batching import Route, solve_in_batches
from ..method.newton import Iterate
from ..routes import Sizes, choose_route
from .base import Relaxation, Whole
from .bound_alone import BoundAlone
from .radius_alone import RadiusAlone


class States(NamedTuple):
    """Where each solve ended, for a warm start. A problem that a solve did not see has NaN, and starts it cold."""

    radius_alone: Iterate | None = None
    bound_alone: Iterate | None = None
    whole: Iterate | None = None


class Attempt(NamedTuple):
    answer: Answer
    settled: Tensor  # where it is the whole problem's, (B,)


def are_worth_trying(program: Program, settings: Settings, route: Route) -> bool:
    """A smoothed answer feels even a slack constraint, and a small problem is soon solved whole."""
    plain = program.smoothing is None and not program._list_groups(Cone.SECOND_ORDER)
    return plain and settings.newton == "auto" and route.preconditioner is not None


def solve(program: Program, settings: Settings, route: Route, earlier: States) -> Answer:
    ways: list[Callable[..., Attempt | None]] = [
        partial(_solve_relaxed, RadiusAlone),
        partial(_solve_relaxed, BoundAlone),
        _solve_whole,
    ]
    batch = len(program.weights)
    left, answers, places, states = torch.arange(batch, device=program.weights.device), [], [], []
    for way, own in zip(ways, earlier, strict=True):
        attempt = way(select(program, left), settings, route, select(own, left)) if len(left) else None
        states.append(_scatter(attempt.answer.state, left, batch) if attempt else None)
        if attempt and attempt.settled.any():
            answers.append(select(attempt.answer._replace(state=None), attempt.settled))
            places.append(left[attempt.settled])
            left = left[~attempt.settled]
    answer = select(concatenate(answers), torch.cat(places).argsort())
    return answer._replace(
        state=States(*states), route="tensor" if any(each.route == "tensor" for each in answers) else answers[0].route
    )


def _solve_relaxed(
    kind: type[Relaxation], program: Program, settings: Settings, route: Route, earlier: Iterate | None
) -> Attempt | None:
    relaxation = kind.of(Whole.of(program, settings.tolerance))
    if not relaxation or not Sizes.of(relaxation.program).fitting(settings):
        return None
    if settings.verbose:
        print(kind.title())
    answer = solve_in_batches(relaxation.program, settings, choose_route(relaxation.program, settings), earlier)
    with torch.no_grad():
        parts = (slice(at, at + route.batch) for at in range(0, len(program.weights), route.batch))
        tight = torch.cat([select(relaxation, part).is_tight(select(answer.state, part)) for part in parts])
    # What the relaxation leaves out has a gradient too, which is zero.
    left_out = list_tensors((program.transport, program.samples, program.weights))
    zero = 0 * torch.cat([tensor.reshape(len(tight), -1) for tensor in left_out], 1).sum(1)
    variables, value = answer.variables[:, : program.variables] + zero[:, None], answer.value + zero
    answer = relaxation.add_duals(answer)._replace(variables=variables, value=value, cone_prices=None)
    return Attempt(answer, tight & (answer.status == Status.SOLVED))


def _solve_whole(program: Program, settings: Settings, route: Route, earlier: Iterate | None) -> Attempt:
    if settings.verbose:
        print("With both constraints")
    answer = solve_in_batches(program, settings, route, earlier)
    return Attempt(answer, torch.ones_like(answer.status, dtype=torch.bool))


def _scatter(state: Iterate, items: Tensor, batch: int) -> Iterate:
    return map_tensors(lambda part: part.new_full((batch, *part.shape[1:]), torch.nan).index_put((items,), part), state)
