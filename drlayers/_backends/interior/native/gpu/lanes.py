"""Each instruction's grid of lanes, and what the kernel needs to find a lane's place in it. See block.cuh."""

import math
import struct

from ..tape import INSTRUCTION, OPERATIONS, Code

REDUCTIONS = ("SUM_OF_PRODUCTS", "LARGEST", "SMALLEST")
MANY_SIDES = 8  # right-hand sides, from which on a lane solves one alone
GRID = struct.Struct("6i6I8x")


def count_work(operation: str, order: int, with_axes: bool) -> int:
    """The numbers in which a factorisation works on one matrix. See factorisations.cuh."""
    if operation == "CHOLESKY":
        return order * (order + 1) // 2
    even = order + order % 2
    return even * (6 + even - 1 + order * with_axes)


def find_reciprocal(divisor: int) -> tuple[int, int]:
    """A factor of 32 bits and a shift, with which `n * factor >> shift` is `n // divisor` for every n below 2³¹."""
    shift = 31 + (divisor - 1).bit_length()
    return -(-(1 << shift) // divisor), shift


def encode_steps(code: Code) -> bytearray:
    steps = bytearray()
    for fields, timing in zip(INSTRUCTION.iter_unpack(code.instructions), code.timing, strict=True):
        index, outer, inner, *matrix, extra = fields[:6]
        rows, columns = _find_grid(OPERATIONS[index], outer * inner, matrix, extra)
        factors, shifts = zip(*map(find_reciprocal, (columns, rows * columns, inner * rows * columns)), strict=True)
        steps += INSTRUCTION.pack(*fields)
        steps += GRID.pack(*timing, math.prod((outer, inner, rows, columns)), inner, rows, columns, *factors, *shifts)
    return steps


def _find_grid(operation: str, matrices: int, shape: list[int], extra: int) -> tuple[int, int]:
    """The rows and columns of lanes for each matrix."""
    rows, columns = shape
    pairs = (rows + 1) // 2
    return {
        **dict.fromkeys((*REDUCTIONS, "CHOLESKY"), (rows, 1)),
        "MATRIX_PRODUCT": (pairs, (columns + 1) // 2),
        "SUBSTITUTE": (1 if matrices * columns >= MANY_SIDES else rows, columns),
        "EIGEN": (2 * pairs - 1 + rows * bool(extra), pairs),
    }.get(operation, (rows, columns))
