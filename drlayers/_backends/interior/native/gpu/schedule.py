"""Fitting a tape to a thread block: few barriers, no long serial stretch, and small buffers in shared memory.

Between two jumps, each instruction moves up to the earliest *phase* that its inputs allow, and a barrier separates
two phases. An instruction that reads only what its own lanes wrote stays in the writer's phase.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch

from ..rules import UnknownOperation
from ..tape import FACTORISATIONS, OPERATIONS, Buffer, Instruction, Label, Loop, Step, Tape, View, merge_loops

WARP = 32
SHARED_SIZE = 3072  # doubles. A multiprocessor then has room for four blocks or more.
LARGEST_SHARED = 128  # buffer
LONGEST_REDUCTION = 96  # that one lane does alone
ELEMENTWISE = OPERATIONS[: OPERATIONS.index("SCATTER")]
REDUCTIONS = ("SUM_OF_PRODUCTS", "LARGEST", "SMALLEST")


class Access(NamedTuple):
    buffer: Buffer
    first: int
    last: int
    writes: bool
    lanes: object  # equal for two accesses in which each lane has the same one entry, or None


class Scheduled(NamedTuple):
    instruction: Instruction
    phase: int
    thread: int  # that takes lane zero


def schedule_tape(tape: Tape, steps: list[Step]) -> list[Scheduled | Label]:
    result: list[Scheduled | Label] = []
    stretch, phase = list[Instruction](), 0
    for step in [*steps, Label()]:
        if isinstance(step, Instruction):
            stretch += _parallelise(tape, step)
        if stretch and (isinstance(step, Label) or step.operation == "JUMP_UNLESS"):
            phased = _sort_into_phases(stretch, phase)
            result, stretch, phase = [*result, *phased], [], phased[-1].phase + 1
        if isinstance(step, Label):
            result.append(step)
    return result


def _parallelise(tape: Tape, step: Instruction) -> Iterator[Instruction]:
    """The same work, in instructions whose lanes are many, short and independent."""
    if step.operation in ELEMENTWISE:
        # The loops run in the result's own order, as the next instruction's will be.
        yield step._replace(loops=merge_loops(step.loops))
    elif step.operation == "SCATTER":
        yield from _split_into_rounds(tape, step)
    elif step.operation in REDUCTIONS and step.loops[-1].size > LONGEST_REDUCTION:
        yield from _split_reduction(tape, step)
    else:
        yield step


def _split_into_rounds(tape: Tape, step: Instruction) -> Iterator[Instruction]:
    """Entries with one target take turns, in their order, so a scatter needs no atomics and always sums alike."""
    index, sizes = step.operands[2], [loop.size for loop in step.loops]
    if index.buffer not in tape.constants:
        raise UnknownOperation("a scatter to places that depend on the data")
    counters = np.indices(sizes).reshape(len(sizes), math.prod(sizes))
    outs, _, indices = np.array([loop.strides for loop in step.loops], int).reshape(-1, 3).T @ counters
    targets = outs + tape.constants[index.buffer].numpy()[index.offset + indices] * step.extra
    order, rounds = targets.argsort(kind="stable"), np.empty(len(targets))
    rounds[order] = np.arange(len(order)) - np.searchsorted(targets[order], targets[order])
    table = View.new(sizes)._replace(buffer=tape.constant(torch.from_numpy(rounds)))
    loops = [Loop(size, (*strides, own)) for (size, strides), own in zip(step.loops, table.strides, strict=True)]
    for turn in range(int(rounds.max()) + 1):
        yield step._replace(loops=loops, operands=(*step.operands, table), alpha=turn)


def _split_reduction(tape: Tape, step: Instruction) -> Iterator[Instruction]:
    *outer, (count, steps) = step.loops
    parts = max(each for each in range(1, math.isqrt(2 * count) + 1) if count % each == 0)
    if parts == 1 or math.prod(loop.size for loop in outer) >= 4 * WARP:
        yield step
        return
    partial, inputs = View.new([*(loop.size for loop in outer), parts]), slice(1, 3)
    rows = list(zip(outer, partial.strides, strict=False))
    first = [Loop(size, (own, *strides[inputs])) for (size, strides), own in rows]
    first += [Loop(parts, (1, *steps[inputs])), Loop(count // parts, (0, *(parts * each for each in steps[inputs])))]
    yield Instruction(step.operation, first, (partial, *step.operands[inputs]))
    second = [Loop(size, (strides[0], own, 0, *strides[3:])) for (size, strides), own in rows]
    second.append(Loop(parts, (0, 1, 0, 0)[: max(3, len(steps))]))
    yield step._replace(loops=second, operands=(step.operands[0], partial, tape.number(1), *step.operands[3:]))


def _list_accesses(step: Instruction) -> Iterator[Access]:
    operation, loops = step.operation, step.loops
    has_base = operation in ("SUM_OF_PRODUCTS", "MATRIX_PRODUCT")
    for place, view in enumerate(step.operands):
        if (operation, place) == ("JUMP_UNLESS", 0) or (has_base and place == 3 and not step.beta):  # never touched
            continue
        first, lanes = view.offset, None
        last = first + sum((size - 1) * stride for size, stride in zip(view.shape, view.strides, strict=True))
        if (operation, place) in (("GATHER", 1), ("SCATTER", 0)):
            first, last = 0, view.buffer.size
        elif step.parts() == 1 and operation in ELEMENTWISE:
            lanes = first, _pattern(loops, place)
        elif step.parts() == 1 and operation in REDUCTIONS and place in (0, 3):
            lanes = first, _pattern(loops[:-1], place)
        yield Access(view.buffer, first, last, place == 0 or operation in FACTORISATIONS, lanes)


def _pattern(loops: list[Loop], place: int) -> tuple[tuple[int, int], ...]:
    """How an operand's entry follows from the lane, in a form that does not depend on how the loops were split."""
    pattern: list[tuple[int, int]] = []
    for size, stride in ((size, strides[place]) for size, strides in loops if size != 1):
        joins = bool(pattern) and pattern[-1][1] == size * stride
        pattern.append((size * pattern.pop()[0] if joins else size, stride))
    return tuple(pattern)


def _sort_into_phases(steps: list[Instruction], first_phase: int) -> list[Scheduled]:
    history, phases, chains = defaultdict[Buffer, list[tuple[int, Access]]](list), list[int](), list[int]()
    for index, step in enumerate(steps):
        accesses = list(_list_accesses(step))
        conflicts = [
            (other, phases[other] + (new.lanes is None or new.lanes != old.lanes))
            for new in accesses
            for other, old in history[new.buffer]
            if (new.writes or old.writes) and new.first <= old.last and old.first <= new.last
        ]
        floor = max(phases, default=first_phase) if step.operation == "JUMP_UNLESS" else first_phase
        phases.append(max([floor, *(phase for _, phase in conflicts)]))
        # Instructions that hand entries on within a phase form a chain, which must keep to the same threads.
        joined = {chains[other] for other, _ in conflicts if phases[other] == phases[index]}
        chains = [*(index if chain in joined else chain for chain in chains), index]
        for access in accesses:
            history[access.buffer].append((index, access))
    scheduled = []
    for phase, group in groupby(sorted(range(len(steps)), key=phases.__getitem__), phases.__getitem__):
        threads: dict[int, int] = {}  # each chain begins on another warp, so that short ones run side by side
        scheduled += [Scheduled(steps[at], phase, threads.setdefault(chains[at], WARP * len(threads))) for at in group]
    return scheduled


def allocate(steps: list[Scheduled], pinned: list[Buffer]) -> int:
    """Give each buffer its offset, and return the arena's size. A place is taken again only after a barrier."""
    lives = dict.fromkeys(pinned, (-1, math.inf))
    for step, phase, _ in steps:
        for buffer in (view.buffer for view in step.operands):
            lives[buffer] = (-1, math.inf) if buffer.pinned else (lives.get(buffer, (phase,))[0], phase)
    near, far, places = 0, SHARED_SIZE, defaultdict[int, dict[int, float]](dict)  # by size: the last phase in each
    for buffer, (first, last) in sorted(lives.items(), key=lambda pair: (pair[1][0], pair[0].size)):
        size = buffer.size if buffer.size <= 4 else -(-buffer.size // 4) * 4
        if (offset := min((at for at, until in places[size].items() if until < first), default=None)) is None:
            # Half of shared memory is kept for the short-lived buffers, which make most of the traffic.
            if size <= LARGEST_SHARED and near + size <= SHARED_SIZE // (1 + buffer.pinned):
                offset, near = near, near + size
            else:
                offset, far = far, far + size
        buffer.offset, places[size][offset] = offset, last
    return far
