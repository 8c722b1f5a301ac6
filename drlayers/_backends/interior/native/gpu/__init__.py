"""The executor that replays a tape on a GPU, with one thread block for each problem."""

import math
import re
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from itertools import pairwise
from typing import Protocol

import torch
from torch import Tensor

from ..tape import HEADER, Buffer, Code, Shape, Tape, encode, pack, unpack
from .arena import SHARED_SIZE, allocate
from .bounds import check_bounds
from .lanes import encode_steps
from .schedule import Scheduled, schedule_tape

BLOCK_SIZES = (128, 256, 512)  # threads. The kernel takes any power of two up to the last.
# Clock cycles after which a launch ends at the next iteration: about 0.1 s. Windows kills one that takes 2 s.
PATIENCE = 200_000_000


class KernelError(RuntimeError):
    """The kernel could not be compiled or launched, or gave a wrong answer."""


class KernelBusy(RuntimeError):
    """The kernel cannot run just now, as when the device's memory is full, but may later."""


class Launcher(Protocol):
    blocks: dict[int, int]  # how many the device runs at once, by their number of threads

    def launch(self, blocks: int, threads: int, arrays: list[Tensor], numbers: list[int]) -> None: ...


@cache
def kernel_source() -> str:
    def read(name: str) -> str:
        source = HEADER if name == "../instructions.h" else (files(__package__) / name).read_text(encoding="utf-8")
        return re.sub(r'#include "(.*)"', lambda found: read(found[1]), source)

    return f"#define MOST_THREADS {BLOCK_SIZES[-1]}\n#define SHARED_SIZE {SHARED_SIZE}\n{read('machine.cu')}"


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
        size = allocate(timed, [*inputs, *constants])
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
            places = [(buffer.offset, buffer.size) for group in groups for buffer in group]
            transfers = torch.tensor(places, dtype=torch.int32, device="cpu")
            tables = (
                torch.frombuffer(encode_steps(code), dtype=torch.uint8),
                transfers,
                pack([*code.constants.values()]),
            )
            code.uploads[device] = [each.to(device) for each in tables]
        resident = self.launcher.blocks
        blocks = int(max(1, min(batch, max(resident.values()), self.memory_budget / (8 * code.arena_size))))
        threads = max(size for size, most in resident.items() if blocks <= most)  # few blocks may as well be large
        found = given[0].new_empty(batch * sum(buffer.size for buffer in code.outputs))
        arenas, progress = found.new_empty(blocks * code.arena_size), found.new_zeros(blocks, 2, dtype=torch.int32)
        arrays = [*code.uploads[device], pack(given), found, arenas, progress]
        numbers = [len(code.timing), *map(len, groups), code.arena_size, batch, PATIENCE]
        solved = 0
        while solved < batch:
            self.launcher.launch(blocks, threads, arrays, numbers)
            solved = int(progress.cpu()[:, 0].sum())
        return [each.clone() for each in unpack(found, batch, shapes)]  # a view would keep all the others alive
