"""The executor that replays a tape in C++, one problem at a time on each of a few threads."""

import bisect
import importlib
import os
import struct
import sys
from collections.abc import Iterable
from functools import cache
from typing import Any

from torch import Tensor

from ....._errors import InputError
from ....threads import count_allowed_threads
from ..tape import LINE, Buffer, Code, Instruction, Shape, Tape, encode, pack, unpack


@cache
def _machine() -> Any:
    """The extension, or None if it was not built or this torch cannot record."""
    try:
        importlib.import_module("..recorder", __package__)
        return importlib.import_module(".._machine", __package__)
    except ImportError:
        return None


def native_kernels() -> str | None:
    """Say whether the C++ extension is in use, and with which vector instructions.

    The environment variable `DRLAYERS_NATIVE` switches it off with `0`, or names the instructions to use.

    Returns:
        `"avx512"`, `"avx2"` or `"portable"`. It is None if the extension was not built, or is switched off.

    Raises:
        InputError: if `DRLAYERS_NATIVE` names instructions that this machine lacks.

    Examples:
        >>> native_kernels() in (None, "avx512", "avx2", "portable")
        True
    """
    asked = os.environ.get("DRLAYERS_NATIVE") or "1"
    if asked == "0" or not _machine():
        return None
    offered: list[str] = _machine().MACHINES.split()
    if asked != "1" and asked not in offered:
        raise InputError(f"DRLAYERS_NATIVE must be 0, 1 or one of {', '.join(offered)}, but is {asked!r}.")
    return offered[0] if asked == "1" else asked


class Host:
    """It takes tensors on any device. Those of a GPU come over in one copy, and the results go back in one."""

    name = "host"

    @staticmethod
    def compile(tape: Tape, inputs: list[Buffer], outputs: list[Buffer]) -> Code:
        steps = tape.needed()
        instructions = [step for step in steps if isinstance(step, Instruction)]
        constants = tape.used_constants(instructions)
        size = _allocate(instructions, [*inputs, *outputs, *constants])
        return Code(encode(steps), size, _merge_constants(constants), inputs, outputs, [], {})

    def run(self, code: Code, shapes: list[Shape], given: list[Tensor]) -> list[Tensor]:
        batch, device = given[0].shape[0], given[0].device
        if device.type != "cpu":
            found = self.run(code, shapes, unpack(pack(given).cpu(), batch, [each.shape[1:] for each in given]))
            return [each.clone() for each in unpack(pack(found).to(device), batch, shapes)]  # no result is a view
        given = [tensor.contiguous() for tensor in given]
        found = [given[0].new_empty((batch, *shape)) for shape in shapes]
        _machine().replay(
            native_kernels(),
            code.instructions,
            _plan_transfers(code.constants, code.constants.values()),
            _plan_transfers(code.inputs, given),
            _plan_transfers(code.outputs, found),
            code.arena_size,
            batch,
            count_allowed_threads(),
        )
        return found


def _merge_constants(constants: dict[Buffer, Tensor]) -> dict[Buffer, Tensor]:
    """They lie side by side in the arena, so one copy can bring them all."""
    if not (given := {buffer: values for buffer, values in constants.items() if buffer.size}):
        return {}
    first, stop = min(each.offset for each in given), max(each.offset + each.size for each in given)
    whole, image = Buffer(stop - first), next(iter(given.values())).new_zeros(stop - first)
    whole.offset = first
    for buffer, values in given.items():
        image.narrow(0, buffer.offset - first, buffer.size).copy_(values.flatten())
    return {whole: image}


def _plan_transfers(buffers: Iterable[Buffer], tensors: Iterable[Tensor]) -> bytes:
    pairs = zip(buffers, tensors, strict=True)
    return b"".join(struct.pack("3q", tensor.data_ptr(), buffer.offset, buffer.size) for buffer, tensor in pairs)


def _allocate(instructions: list[Instruction], pinned: list[Buffer]) -> int:
    """Give each buffer the first gap that holds it, as a small arena misses the cache less. Returns its size."""
    last_use = {view.buffer: step for step in instructions for view in step.operands}
    gaps, placed = [(0, sys.maxsize)], set[Buffer]()  # each gap's start and stop, in order

    def find_stop(buffer: Buffer, start: int) -> int:
        return start + -(-buffer.size // LINE) * LINE

    def place(buffer: Buffer) -> None:
        index = next(index for index, (start, stop) in enumerate(gaps) if find_stop(buffer, start) <= stop)
        buffer.offset, stop = gaps[index]
        taken = find_stop(buffer, buffer.offset)
        gaps[index : index + 1] = [(taken, stop)] * (taken < stop)
        placed.add(buffer)

    def release(buffer: Buffer) -> None:
        start, stop = buffer.offset, find_stop(buffer, buffer.offset)
        index = bisect.bisect_left(gaps, (start, stop))
        if gaps[index][0] == stop:
            stop = gaps.pop(index)[1]
        if index and gaps[index - 1][1] == start:
            start = gaps.pop(index := index - 1)[0]
        gaps.insert(index, (start, stop))

    for buffer in pinned:
        place(buffer)
    for step in instructions:
        buffers = dict.fromkeys(view.buffer for view in step.operands)
        for buffer in buffers:
            if buffer not in placed:
                place(buffer)
        for buffer in buffers:
            if last_use[buffer] is step and buffer.size and not buffer.pinned:
                release(buffer)
    return max(find_stop(buffer, buffer.offset) for buffer in placed)
