"""The executor that replays a tape on a GPU: one launch for the batch, and one thread block for each problem."""

import math
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from itertools import pairwise
from typing import Protocol

import torch
from torch import Tensor

from ..tape import HEADER, Buffer, Code, Shape, Tape, encode, pack, unpack
from .bounds import LARGEST_EIGEN, check_bounds
from .schedule import SHARED_SIZE, Scheduled, allocate, schedule_tape

BLOCK_SIZE = 128  # threads. The kernel takes any power of two.


class KernelError(RuntimeError):
    """The kernel could not be compiled or launched, or gave a wrong answer."""


class Launcher(Protocol):
    blocks: int  # how many the device runs at once

    def launch(self, blocks: int, arrays: list[Tensor], numbers: list[int]) -> None: ...


@cache
def kernel_source() -> str:
    sizes = {"BLOCK_SIZE": BLOCK_SIZE, "SHARED_SIZE": SHARED_SIZE, "LARGEST_EIGEN": LARGEST_EIGEN}
    source = (files(__package__) / "machine.cu").read_text(encoding="utf-8")
    definitions = "".join(f"#define {name} {size}\n" for name, size in sizes.items())
    return source.replace('#include "../instructions.h"', definitions + HEADER)


@dataclass(frozen=True)
class Kernel:
    launcher: Launcher
    memory_budget: float = math.inf  # bytes, for the arenas
    name = "kernel"

    @staticmethod
    def compile(tape: Tape, inputs: list[Buffer], outputs: list[Buffer]) -> Code:
        steps = schedule_tape(tape, tape.needed())
        timed = [step for step in steps if isinstance(step, Scheduled)]
        constants = tape.used_constants([step.instruction for step in timed])
        size = allocate(timed, [*inputs, *outputs, *constants])
        timing = [
            (step.phase != earlier.phase and part == 0, step.thread)
            for earlier, step in pairwise([timed[0]._replace(phase=-1), *timed])
            for part in range(step.instruction.parts())
        ]
        instructions = encode([step.instruction if isinstance(step, Scheduled) else step for step in steps])
        code = Code(instructions, size, constants, inputs, outputs, timing, {})
        check_bounds(code)
        return code

    def run(self, code: Code, shapes: list[Shape], given: list[Tensor]) -> list[Tensor]:
        batch, device, groups = len(given[0]), given[0].device, (code.constants, code.inputs, code.outputs)
        if device not in code.uploads:  # a blocking copy has ended when it returns, so any stream may read these
            transfers = [(buffer.offset, buffer.size) for group in groups for buffer in group]
            tables = [torch.tensor(table, dtype=torch.int32, device="cpu") for table in (code.timing, transfers)]
            instructions = torch.frombuffer(bytearray(code.instructions), dtype=torch.uint8)
            code.uploads[device] = [
                each.to(device) for each in (instructions, *tables, pack([*code.constants.values()]))
            ]
        blocks = int(max(1, min(batch, self.launcher.blocks, self.memory_budget / (8 * code.arena_size))))
        sizes = [buffer.size for buffer in code.outputs]
        found, arenas = given[0].new_empty(batch * sum(sizes)), given[0].new_empty(blocks * code.arena_size)
        numbers = [len(code.timing), *map(len, groups), code.arena_size, batch]
        self.launcher.launch(blocks, [*code.uploads[device], pack(given), found, arenas], numbers)
        return unpack(found, batch, shapes)
