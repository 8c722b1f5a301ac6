"""The Wasserstein ball of infinite order, in which each sample moves within a ball of its own.

No budget is shared, so each piece just gains the most that its slope can make of such a move.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..program import Answer, Box, Map, Plan, Program, Transport
from ..program.maps import add, dense, evaluate, pad_along, zeros
from .slopes import bound_lengths, read_moving_slopes, reserve_absolutes


def _add_gains(program: Program, slopes: Map, norm: float) -> tuple[Program, Map]:
    """With a variable above each slope's dual norm, and the map (B, R, width) that reads those."""
    program, absolutes = reserve_absolutes(program, slopes, norm)
    program, gains = program._with_block("gains", slopes.shape[1])
    return bound_lengths(program, slopes, gains.unsqueeze(2), absolutes, norm), gains


def raise_pieces(program: Program, radius: Tensor, norm: float, certain: Tensor | None) -> Program:
    """With no support, a piece gains the same at every sample."""
    pieces = program.objective.pieces
    program, gains = _add_gains(program, read_moving_slopes(program, certain) * radius[:, None, None, None], norm)
    return program._replace(pieces=add(pieces, pad_along(gains.unsqueeze(2), 2, 0, pieces.shape[2] - 1)))


def confine_to_boxes(program: Program, radius: Tensor, support: Box) -> Program:
    """Under the max norm each ball is a box. The transport's own radius is too large to bind."""
    samples, reach = program.samples, radius[:, None, None]
    box = Box(support.lower.maximum(samples - reach), support.upper.minimum(samples + reach))
    return program._replace(transport=Transport(1 + 2 * samples.shape[2] * radius, 1, 1, box))


def _measure_room(program: Program, radius: Tensor, support: Box) -> tuple[Tensor, Tensor]:
    """How far each sample may go down and up, in radii. A wall past one has no effect, so none is infinite."""
    reach = radius[:, None, None]
    down, up = program.samples - support.lower, support.upper - program.samples
    return down.minimum(2 * reach) / reach, up.minimum(2 * reach) / reach


def write_levels(
    program: Program, radius: Tensor, norm: float, certain: Tensor | None, support: Box, walls: bool
) -> Program:
    """Give each sample a level above all its pieces. The rows' duals are then the masses of the worst case."""
    pieces, weights = program.objective.pieces, program.weights
    (batch, count, size), options = program.samples.shape, pieces.shape[1]
    losses = torch.einsum("bjkv,bik->bjiv", dense(pieces), pad(program.samples, (1, 0), value=1.0)).flatten(1, 2)
    slopes = read_moving_slopes(program, certain) * radius[:, None, None, None]
    if walls:  # they take a part of each slope, and charge their distance for it
        slopes, tolls = slopes.repeat_interleave(count, 1), list[Map]()
        for sign, room in zip((1, -1), _measure_room(program, radius, support), strict=True):
            program, taken = program._with_block("walls", options * count * size)
            program, taken = (
                program._with_rows("walls", taken),
                taken.reshape((batch, options * count, size, taken.shape[2])),
            )
            slopes = add(slopes, taken * sign)
            tolls.append((taken * room.repeat(1, options, 1)[..., None]).sum(2))
        program, gains = _add_gains(program, slopes, norm)
        gains = add(gains, *tolls)
    else:
        program, gains = _add_gains(program, slopes, norm)
        gains = gains.repeat_interleave(count, 1)
    program, levels = program._with_block("levels", count)
    each = levels.unsqueeze(1).repeat_interleave(options, 1).flatten(1, 2)
    # A level without a cost would drift. An absent sample repeats the heaviest, so it may take a share of its weight.
    twins = (weights == 0) | (torch.arange(count, device=weights.device) == weights.argmax(1, keepdim=True))
    shared = weights.amax(1, keepdim=True).detach() / twins.sum(1, keepdim=True)
    weights = weights + twins * (shared - weights.detach())
    program = program._with_rows("levels", add(each, -losses, -gains))._with_cost(
        (levels * weights[..., None]).sum(1).unsqueeze(1)
    )
    return program._replace(pieces=zeros((batch, 1, 1 + size, 1), weights))


def read_plan(
    given: Program, solved: Program, answer: Answer, radius: Tensor, norm: float, certain: Tensor | None, support: Box
) -> Plan:
    """From a solution of what `write_levels` made of the `given` program."""
    duals = answer._read_duals(solved)[[group.name for group in solved.groups].index("levels")]
    slopes = evaluate(read_moving_slopes(given, certain), answer.variables)[:, None]
    down, up = (each[:, :, None] for each in _measure_room(given, radius, support))
    room, sizes = torch.broadcast_tensors(up.where(slopes > 0, down), slopes.abs())
    moves = slopes.sign() * (_fill_steepest_first(sizes, room) if norm == 1 else _fill_in_proportion(sizes, room))
    masses = duals.view(len(duals), slopes.shape[2], -1).mT.clamp_min(1e-300)
    return Plan(given.samples[:, :, None] + radius[:, None, None, None] * moves, masses)


def _fill_steepest_first(slopes: Tensor, room: Tensor) -> Tensor:
    """The best move of ℓ1 length one, for slopes that are at least zero."""
    room = room.gather(-1, order := slopes.argsort(-1, descending=True))
    return torch.zeros_like(room).scatter(-1, order, (1 - room.cumsum(-1) + room).relu().minimum(room))


def _fill_in_proportion(slopes: Tensor, room: Tensor) -> Tensor:
    """The same for the ℓ2 length. Each round holds at least one more coordinate at its wall, or changes nothing."""
    held = torch.zeros_like(room, dtype=torch.bool)
    for _ in range(1 + room.shape[-1]):
        left = (1 - (room * held).square().sum(-1, keepdim=True)).relu().sqrt()
        moves = room.where(held, slopes * left / (slopes * ~held).norm(dim=-1, keepdim=True).clamp_min(1e-150))
        if not (moves > room).any():
            break
        held = held | (moves > room)
    return moves
