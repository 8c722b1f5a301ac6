"""Checking on the host that a tape stays inside its arena. On a GPU a stray write would silently spoil others."""

import numpy as np

from ..rules import UnknownOperation
from ..tape import INSTRUCTION, OPERATIONS, Code

LARGEST_EIGEN = 256  # order, for which the kernel has room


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
        lowest, highest = offsets + reaches.clip(max=0).sum(1), offsets + reaches.clip(min=0).sum(1)
        inside = lowest.min() >= 0 and highest.max() < code.arena_size
        if operation in ("GATHER", "SCATTER") and inside:
            own, counters = int(operation == "GATHER"), np.indices(shape).reshape(4, -1)
            places = offsets[own] + steps[own] @ counters + extra * fixed[offsets[2] + steps[2] @ counters]
            inside = ((places >= 0) & (places < code.arena_size)).all()  # an index that is no constant is NaN
        elif operation == "EIGEN":
            inside &= shape[2] <= LARGEST_EIGEN and offsets[2] + shape[2] <= code.arena_size
        elif operation == "JUMP_UNLESS":
            inside &= 0 <= extra <= len(instructions)
        if not inside:
            raise UnknownOperation(f"instruction {number}, {operation}, may reach outside its arena")


def _sizes(operation: str, shape: list[int], extra: int) -> list[list[int]]:
    """Of each operand."""
    *batch, rows, columns = shape
    whole, square = (rows, columns), (rows, rows)
    matrices = {
        "MATRIX_PRODUCT": (whole, (rows, extra), (extra, columns), whole),
        "SUBSTITUTE": (whole, square, (1, 1), (1, 1)),
        "EIGEN": (whole, square, (1, 1), square),
    }
    return [[*batch, *each] for each in matrices.get(operation, [whole] * 4)]
