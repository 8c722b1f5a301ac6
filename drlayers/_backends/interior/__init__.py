"""The `torch` back end: a batched primal-dual interior-point method that stays on the data's device."""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._problem.program import Answer, Box, BoxMenu, Cone, Expectation, Plan, Program
from ..._problem.program.maps import dense
from ..._records import concatenate, map_tensors
from ..settings import Settings
from . import relaxations
from .batching import Route, solve_each_batch, solve_in_batches
from .regions.kinds import REGIONS
from .relaxations import States
from .routes import choose_route


def supports(program: Program) -> bool:
    regions = (part.transport.region for part in program._expectations if part.transport)
    return all(type(each) in REGIONS or isinstance(each, BoxMenu) for each in regions) and not program._list_groups(
        Cone.SEMIDEFINITE, Cone.EXPONENTIAL, Cone.POWER
    )


def solve(program: Program, settings: Settings, earlier: tuple[Any, ...] | None = None) -> Answer:
    """`earlier` is the `state` of an answer to a like program."""
    program, earlier = program._map_expectations(_trim_region), States(*earlier or ())
    route = choose_route(program, settings)
    if relaxations.are_worth_trying(program, settings, route):
        return relaxations.solve(program, settings, route, earlier)
    answer = solve_in_batches(
        program._map_expectations(partial(_pad_samples, route=route)), settings, route, earlier.whole
    )
    return answer._replace(state=States(whole=answer.state))


def solve_with_plan(program: Program, settings: Settings) -> tuple[Answer, Plan]:
    program = program._map_expectations(_trim_region)
    route = choose_route(program, settings)
    parts = solve_each_batch(program._map_expectations(partial(_pad_samples, route=route)), settings, route, None)
    answer, plan = concatenate([(part.answer(), part.plan()) for part in parts])
    return answer, map_tensors(lambda part: part[:, : program.weights.shape[1]], plan)


def count_padding(count: int) -> int:
    """How many absent samples bring a window to a round length, so that nearby lengths share one recording."""
    return 0 if count == 1 else -count % max(8, 2 ** (count.bit_length() - 3))


def _pad_samples(part: Expectation, route: Route) -> Expectation:
    if not route.executor or not (extra := count_padding(part.weights.shape[1])):
        return part
    heaviest = part.weights.argmax(1)

    def longer(rows: Tensor) -> Tensor:
        places = heaviest.view(-1, *[1] * (rows.ndim - 1)).expand(-1, extra, *rows.shape[2:])
        return torch.cat([rows, rows.detach().gather(1, places)], 1)

    if (transport := part.transport) and isinstance(transport.region, Box):
        transport = transport._replace(
            region=map_tensors(lambda edge: longer(edge.expand_as(part.samples)), transport.region)
        )
    elif transport and isinstance(menu := transport.region, BoxMenu):
        transport = transport._replace(region=map_tensors(lambda each: longer(each) if each.ndim > 1 else each, menu))
    if part.by_sample is not None:
        part = part._replace(by_sample=longer(dense(part.by_sample)))
    return part._replace(samples=longer(part.samples), weights=pad(part.weights, (0, extra)), transport=transport)


def _trim_region(part: Expectation) -> Expectation:
    if not (transport := part.transport) or isinstance(transport.region, BoxMenu):
        return part
    region = REGIONS[type(transport.region)].trim(transport.region)
    return part._replace(transport=transport._replace(region=region))
