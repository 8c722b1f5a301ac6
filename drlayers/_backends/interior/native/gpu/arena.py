"""Where a block keeps each buffer. The arena's start is in shared memory, and no buffer lies across its end."""

from collections import Counter

import numpy as np

from ..tape import FACTORISATIONS, Buffer
from .schedule import Scheduled

# Doubles. At 32 KiB, a multiprocessor has room for two blocks on a T4, three on an RTX 4090, and four on an A100.
SHARED_SIZE = 4096
SECTOR = 4  # doubles in one access to global memory


def allocate(steps: list[Scheduled], given: list[Buffer]) -> int:
    """Give each buffer its offset, and return the arena's size. A place is taken again only after a barrier."""
    start, end = steps[0].phase - 1, steps[-1].phase + 1
    lives, uses = dict.fromkeys(given, (start, end)), Counter[Buffer]()
    for step, phase, _ in steps:
        for buffer in (view.buffer for view in step.operands):
            lives[buffer] = lives.get(buffer, (phase,))[0], end if buffer.pinned else phase
            uses[buffer] += 1
    work = {step.operands[2].buffer for step, _, _ in steps if step.operation in FACTORISATIONS}

    def rank_claim(buffer: Buffer) -> tuple[bool, float]:
        """After the factorisations, shared memory goes to what is used most for the room and time that it takes."""
        first, last = lives[buffer]
        return buffer not in work, buffer.size * (last - first + 1) / max(1, uses[buffer])

    left = _place(sorted(lives, key=rank_claim), lives, 0, SHARED_SIZE, 1)
    _place(sorted(left, key=lambda buffer: -buffer.size), lives, SHARED_SIZE, np.iinfo(int).max, SECTOR)
    return max(SHARED_SIZE, *(-(-(buffer.offset + buffer.size) // SECTOR) * SECTOR for buffer in lives))


def _place(
    buffers: list[Buffer], lives: dict[Buffer, tuple[int, int]], floor: int, ceiling: int, unit: int
) -> list[Buffer]:
    """Each in turn takes the lowest place that is free for all its life. Returns those that found none."""
    placed, count, left = np.empty((4, len(buffers)), int), 0, []
    for buffer in buffers:
        (first, last), size = lives[buffer], -(-buffer.size // unit) * unit
        firsts, lasts, starts, stops = placed[:, :count]
        met = np.flatnonzero((firsts <= last) & (lasts >= first))
        met = met[starts[met].argsort()]
        free = np.maximum.accumulate(np.append(floor, stops[met]))
        if len(gaps := free[free + max(1, size) <= np.append(starts[met], ceiling)]):
            buffer.offset = int(gaps[0])
            placed[:, count], count = (first, last, buffer.offset, buffer.offset + size), count + 1
        else:
            left.append(buffer)
    return left
