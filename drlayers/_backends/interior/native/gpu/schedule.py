"""Fitting a tape to a thread block: few barriers, and no long serial stretch.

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
from .lanes import REDUCTIONS, count_work

WARP = 32
LONGEST_REDUCTION = 96  # that one lane does alone
LARGE_RESULT = 4096  # entries. Such results keep their order, since side by side they would only take more memory
ELEMENTWISE = OPERATIONS[: OPERATIONS.index("SCATTER")]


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
    elif step.operation in FACTORISATIONS:
        yield _give_work(step)
    else:
        yield step


def _give_work(step: Instruction) -> Instruction:
    """All its matrices are factored side by side, so each needs room of its own, in operand 2."""
    *batch, (order, _), _ = step.loops
    work = View.new([*(loop.size for loop in batch), 1, count_work(step.operation, order, bool(step.extra))])
    pairs = zip(step.loops, work.strides, strict=True)
    loops = [Loop(size, (*strides[:2], own, *strides[3:])) for (size, strides), own in pairs]
    return step._replace(loops=loops, operands=(*step.operands[:2], work, *step.operands[3:]))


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


def _find_conflicts(steps: list[Instruction]) -> Iterator[list[tuple[int, bool]]]:
    """For each instruction, the earlier ones that it must follow, and whether across a barrier."""
    history = defaultdict[Buffer, list[tuple[int, Access]]](list)
    for index, step in enumerate(steps):
        accesses = list(_list_accesses(step))
        yield [
            (other, new.lanes is None or new.lanes != old.lanes)
            for new in accesses
            for other, old in history[new.buffer]
            if (new.writes or old.writes) and new.first <= old.last and old.first <= new.last
        ]
        for access in accesses:
            history[access.buffer].append((index, access))


def _sort_into_phases(steps: list[Instruction], first_phase: int) -> list[Scheduled]:
    conflicts, phases, chains, latest_large = list(_find_conflicts(steps)), list[int](), list[int](), first_phase
    for index, (step, earlier) in enumerate(zip(steps, conflicts, strict=True)):
        large = step.operands[0].buffer.size >= LARGE_RESULT
        floor = latest_large if large else first_phase
        floor = max(phases, default=floor) if step.operation == "JUMP_UNLESS" else floor
        phases.append(max([floor, *(phases[other] + barrier for other, barrier in earlier)]))
        latest_large = phases[-1] if large else latest_large
        # Instructions that hand entries on within a phase form a chain, which must keep to the same threads.
        joined = {chains[other] for other, _ in earlier if phases[other] == phases[index]}
        chains = [*(index if chain in joined else chain for chain in chains), index]
    _delay(steps, conflicts, phases)
    scheduled = []
    for phase, group in groupby(sorted(range(len(steps)), key=phases.__getitem__), phases.__getitem__):
        threads: dict[int, int] = {}  # each chain begins on another warp, so that short ones run side by side
        scheduled += [Scheduled(steps[at], phase, threads.setdefault(chains[at], WARP * len(threads))) for at in group]
    return scheduled


def _delay(steps: list[Instruction], conflicts: list[list[tuple[int, bool]]], phases: list[int]) -> None:
    """To save memory, a result waits until just before it is needed, as far as that keeps no operand for longer."""
    by_phase = sorted(zip(phases, steps, strict=True), key=lambda pair: pair[0])
    last_uses, deadlines = {view.buffer: phase for phase, step in by_phase for view in step.operands}, dict[int, int]()
    for index, step in reversed([*enumerate(steps)]):
        if index in deadlines:
            kept = (last_uses[view.buffer] for view in step.operands[1:] if not view.buffer.pinned)
            phases[index] = max(phases[index], min([deadlines[index], *kept]))
        for other, _ in conflicts[index]:
            deadlines[other] = min(deadlines.get(other, phases[index]), phases[index] - 1)
