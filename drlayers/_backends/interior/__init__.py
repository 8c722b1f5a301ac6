"""The `torch` back end: a batched primal-dual interior-point method that stays on the data's device."""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._problem.program import Answer, Box, Plan, Program
from ..._records import concatenate, map_tensors
from ..settings import Settings
from . import relaxations
from .batching import solve_each_batch, solve_in_batches
from .regions.kinds import REGIONS
from .relaxations import States
from .routes import Route, choose_route


def supports(program: Program) -> bool:
    return program.transport is None or type(program.transport.region) in REGIONS


def solve(program: Program, settings: Settings, earlier: tuple[Any, ...] | None = None) -> Answer:
    """`earlier` is the `state` of an answer to a like program."""
    program, earlier = program._map_losses(_trim_region), States(*earlier or ())
    route = choose_route(program, settings)
    if relaxations.are_worth_trying(program, settings, route):
        return relaxations.solve(program, settings, route, earlier)
    answer = solve_in_batches(program._map_losses(partial(_pad_samples, route=route)), settings, route, earlier.whole)
    return answer._replace(state=States(whole=answer.state))


def solve_with_plan(program: Program, settings: Settings) -> tuple[Answer, Plan]:
    program = program._map_losses(_trim_region)
    route = choose_route(program, settings)
    parts = solve_each_batch(program._map_losses(partial(_pad_samples, route=route)), settings, route, None)
    answer, plan = concatenate([(part.answer(), part.plan()) for part in parts])
    return answer, map_tensors(lambda part: part[:, : program.weights.shape[1]], plan)


def count_padding(count: int) -> int:
    """How many absent samples bring a window to a round length, so that nearby lengths share one recording."""
    return 0 if count == 1 else -count % max(8, 2 ** (count.bit_length() - 3))


def _pad_samples(program: Program, route: Route) -> Program:
    if not route.executor or not (extra := count_padding(program.weights.shape[1])):
        return program
    heaviest = program.weights.argmax(1)[:, None, None].expand(-1, extra, program.samples.shape[2])

    def longer(rows: Tensor) -> Tensor:
        return torch.cat([rows, rows.detach().gather(1, heaviest)], 1)

    if (transport := program.transport) and isinstance(transport.region, Box):
        transport = transport._replace(
            region=map_tensors(lambda edge: longer(edge.expand_as(program.samples)), transport.region)
        )
    return program._replace(
        samples=longer(program.samples), weights=pad(program.weights, (0, extra)), transport=transport
    )


def _trim_region(program: Program) -> Program:
    if not (transport := program.transport):
        return program
    region = REGIONS[type(transport.region)].trim(transport.region)
    return program._replace(transport=transport._replace(region=region))
