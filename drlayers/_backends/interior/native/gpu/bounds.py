"""Checking on the host that a tape stays inside its arena. On a GPU a stray write would silently spoil others."""

import numpy as np

from ..rules import UnknownOperation
from ..tape import FACTORISATIONS, INSTRUCTION, OPERATIONS, Code
from .arena import SHARED_SIZE
from .lanes import count_work


def check_bounds(code: Code) -> None:
    fixed = np.full(code.arena_size, np.nan)
    for buffer, values in code.constants.items():
        fixed[buffer.offset : buffer.offset + buffer.size] = values.numpy()
    instructions = list(INSTRUCTION.iter_unpack(code.instructions))
    for number, (index, *fields) in enumerate(instructions):
        operation, shape, extra = OPERATIONS[index], fields[:4], fields[4]
        offsets, *strides = np.reshape(fields[5:25], (4, 5)).T
        steps = np.transpose(strides)
        reaches = (np.array(_sizes(operation, shape, extra)) - 1) * steps
        # An operand stays in the kind of memory in which it begins.
        floors, ceilings = np.where(offsets < SHARED_SIZE, [[0], [SHARED_SIZE]], [[SHARED_SIZE], [code.arena_size]])
        lowest, highest = offsets + reaches.clip(max=0).sum(1), offsets + reaches.clip(min=0).sum(1)
        inside = ((lowest >= floors) & (highest < ceilings)).all()
        if operation in ("GATHER", "SCATTER") and inside:
            own, counters = int(operation == "GATHER"), np.indices(shape).reshape(4, -1)
            places = offsets[own] + steps[own] @ counters + extra * fixed[offsets[2] + steps[2] @ counters]
            inside = ((places >= floors[own]) & (places < ceilings[own])).all()  # an index that is no constant is NaN
        elif operation == "JUMP_UNLESS":
            inside &= 0 <= extra <= len(instructions)
        if not inside:
            raise UnknownOperation(f"instruction {number}, {operation}, may reach outside its arena")


def _sizes(operation: str, shape: list[int], extra: int) -> list[list[int]]:
    """Of each operand."""
    *batch, rows, columns = shape
    whole, square = (rows, columns), (rows, rows)
    work = 1, count_work(operation, rows, bool(extra)) if operation in FACTORISATIONS else 1
    matrices = {
        "MATRIX_PRODUCT": (whole, (rows, extra), (extra, columns), whole),
        "CHOLESKY": (whole, (1, 1), work, (1, 1)),
        "SUBSTITUTE": (whole, square, (1, 1), (1, 1)),
        "EIGEN": (whole, square, work, square),
    }
    return [[*batch, *each] for each in matrices.get(operation, [whole] * 4)]
