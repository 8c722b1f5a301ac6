"""Instructions on strided views of one arena, and the passes that make them ready to run. See instructions.h."""

import math
import re
import struct
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from importlib.resources import files
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

HEADER = (files(__package__) / "instructions.h").read_text(encoding="utf-8")
OPERATIONS: list[str] = re.findall(r" X\((\w+)\)", HEADER)
INSTRUCTION = struct.Struct("26i2d")
LINE = 8  # doubles in a cache line, to which every buffer is aligned
# These write to their other operands too.
FACTORISATIONS = ("CHOLESKY", "EIGEN")

Shape = tuple[int, ...]


class Buffer:
    """A stretch of the arena. One that is not pinned shares its place with others that it never meets."""

    __slots__ = ("offset", "pinned", "size")

    def __init__(self, size: int, pinned: bool = False) -> None:
        self.size, self.pinned, self.offset = size, pinned, 0


class View(NamedTuple):
    buffer: Buffer
    offset: int
    shape: Shape
    strides: Shape

    @staticmethod
    def new(shape: Sequence[int], pinned: bool = False) -> "View":
        strides = tuple(math.prod(shape[dim + 1 :]) for dim in range(len(shape)))
        return View(Buffer(math.prod(shape), pinned), 0, tuple(shape), strides)

    def strides_in(self, shape: Shape) -> Shape:
        """Its strides when it is broadcast to this shape."""
        if self.shape == shape:
            return self.strides
        own = (0 if size == 1 else stride for size, stride in zip(self.shape, self.strides, strict=True))
        return (*(0,) * (len(shape) - len(self.shape)), *own)

    def expanded(self, shape: Shape) -> "View":
        return View(self.buffer, self.offset, shape, self.strides_in(shape))

    def picked(self, *dims: int | None) -> "View":
        """These dimensions in this order, with a new one for each None."""
        shape = tuple(1 if dim is None else self.shape[dim] for dim in dims)
        return View(self.buffer, self.offset, shape, tuple(0 if dim is None else self.strides[dim] for dim in dims))

    def transposed(self) -> "View":
        return self.picked(*range(len(self.shape) - 2), -1, -2)

    def narrowed(self, dim: int, start: int, length: int, step: int = 1) -> "View":
        shape, strides = list(self.shape), list(self.strides)
        shape[dim], strides[dim] = length, step * strides[dim]
        return View(self.buffer, self.offset + start * self.strides[dim], tuple(shape), tuple(strides))


class Loop(NamedTuple):
    size: int
    strides: Shape  # of each operand


class Label:
    """A place in the tape, for jumps."""

    index = 0


class Instruction(NamedTuple):
    operation: str
    loops: list[Loop]  # at least the kernel's two, which come last
    operands: Sequence[View]  # the result comes first
    extra: int | Label = 0
    alpha: float = 1.0
    beta: float = 0.0

    def written(self) -> Sequence[View]:
        return self.operands if self.operation in FACTORISATIONS else self.operands[:1]

    def parts(self) -> int:
        """How many instructions it is encoded as, since one has only four loops."""
        return math.prod(loop.size for loop in self.loops[:-4])


Step = Instruction | Label


class Code(NamedTuple):
    """A tape as an executor runs it. Every buffer has its offset."""

    instructions: bytes
    arena_size: int
    constants: dict[Buffer, Tensor]
    inputs: list[Buffer]
    outputs: list[Buffer]
    timing: list[tuple[bool, int]]  # for the kernel: whether each instruction waits, and its first thread
    uploads: dict[torch.device, list[Tensor]]  # and its copies of all this


def pack(tensors: list[Tensor]) -> Tensor:
    return torch.cat([tensor.reshape(-1) for tensor in tensors])


def unpack(packed: Tensor, batch: int, shapes: Sequence[Shape]) -> list[Tensor]:
    parts = packed.split([batch * math.prod(shape) for shape in shapes])
    return [part.view(batch, *shape) for part, shape in zip(parts, shapes, strict=True)]


def build_loops(shape: Shape, views: Sequence[View]) -> list[Loop]:
    return list(map(Loop, shape, zip(*(view.strides_in(shape) for view in views), strict=True)))


def merge_loops(loops: Iterable[Loop], lead: int = 0) -> list[Loop]:
    """As few loops as visit the same entries, in the order in which the leading operand's lie in memory."""
    result: list[Loop] = []
    for loop in sorted((loop for loop in loops if loop.size != 1), key=lambda loop: -loop.strides[lead]):
        if result and result[-1].strides == tuple(loop.size * stride for stride in loop.strides):
            result[-1] = Loop(result[-1].size * loop.size, loop.strides)
        else:
            result.append(loop)
    return result


class Tape:
    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.constants: dict[Buffer, Tensor] = {}
        self.numbers, self.number_places = Buffer(0, pinned=True), dict[float, int]()

    def number(self, value: float) -> View:
        place = self.number_places.setdefault(float(value), len(self.number_places))
        return View(self.numbers, place, (), ())

    def constant(self, values: Tensor) -> Buffer:
        buffer = Buffer(len(values), pinned=True)
        self.constants[buffer] = values.to(torch.float64, copy=True)
        return buffer

    def add(
        self,
        operation: str,
        loops: list[Loop],
        operands: Sequence[View],
        extra: int | Label = 0,
        alpha: float = 1.0,
        beta: float = 0.0,
    ) -> None:
        if all(loop.size for loop in loops):
            self.steps.append(Instruction(operation, loops, operands, extra, alpha, beta))

    def jump_unless(self, condition: View, label: Label) -> None:
        self.add("JUMP_UNLESS", [], (self.number(0), condition), label)

    def needed(self) -> list[Step]:
        """The steps that lead to a pinned buffer, with nothing computed twice."""
        kept, used = [], set[Buffer]()
        for step in reversed(_drop_repeats(self.steps)):
            if isinstance(step, Instruction):
                if not any(view.buffer.pinned or view.buffer in used for view in step.written()):
                    continue
                used.update(view.buffer for view in step.operands)
            kept.append(step)
        return kept[::-1]

    def used_constants(self, instructions: list[Instruction]) -> dict[Buffer, Tensor]:
        used = {view.buffer for step in instructions for view in step.operands}
        self.numbers.size = len(self.number_places)
        numbers = torch.tensor(list(self.number_places), dtype=torch.float64, device="cpu")
        return {buffer: values for buffer, values in self.constants.items() if buffer in used} | {self.numbers: numbers}


def _drop_repeats(steps: list[Step]) -> list[Step]:
    """An instruction that repeats an earlier one, on operands that have not changed since, gives way to that result."""
    writes = Counter(view.buffer for step in steps if isinstance(step, Instruction) for view in step.written())
    kept, versions, same = list[Step](), Counter[Buffer](), dict[Buffer, Buffer]()
    known, known_at_jump = dict[object, Buffer](), dict[Label, int]()
    for step in steps:
        if isinstance(step, Label):  # a jump passes over what came after it, and a loop over everything
            known = dict(islice(known.items(), known_at_jump.get(step, 0)))
            known_at_jump = {label: min(count, len(known)) for label, count in known_at_jump.items()}
            kept.append(step)
            continue
        operands = [view._replace(buffer=same[view.buffer]) if view.buffer in same else view for view in step.operands]
        out, *given = operands
        if isinstance(step.extra, Label):
            known_at_jump.setdefault(step.extra, len(known))
        elif writes[out.buffer] == 1 and not out.buffer.pinned and step.operation not in FACTORISATIONS:
            sources = (each for view in given for each in (view.buffer, view.offset, versions[view.buffer]))
            key = step.operation, *step[3:], out.offset, out.buffer.size, *step.loops, *sources
            if (first := known.setdefault(key, out.buffer)) is not out.buffer:
                same[out.buffer] = first
                continue
        kept.append(step := step._replace(operands=operands))
        versions.update(view.buffer for view in step.written() if not isinstance(step.extra, Label))
    return kept


@lru_cache(maxsize=4096)
def _unroll(operands: int, *loops: Loop) -> tuple[Shape, list[Shape], list[Shape]]:
    """An instruction has four loops. Their sizes, each operand's strides, and its offsets in any further loops."""
    sizes, strides = zip(*[Loop(1, (0,) * operands)] * (4 - len(loops)), *loops[-4:], strict=True)
    shifts = [(0,) * operands]
    for size, steps in loops[:-4]:
        shifts = [
            tuple(at + turn * step for at, step in zip(shift, steps, strict=True))
            for shift in shifts
            for turn in range(size)
        ]
    return sizes, list(zip(*strides, strict=True)), shifts


def encode(steps: list[Step]) -> bytes:
    count, code, codes = 0, [], {name: code for code, name in enumerate(OPERATIONS)}
    for step in steps:
        if isinstance(step, Label):
            step.index = count
        else:
            count += step.parts()
    for operation, loops, operands, extra, alpha, beta in (step for step in steps if isinstance(step, Instruction)):
        (sizes, strides, shifts) = _unroll(len(operands), *loops)
        target = extra.index if isinstance(extra, Label) else extra
        for shift in shifts:
            fields = [codes[operation], *sizes, target]
            for view, own, further in zip(operands, strides, shift, strict=True):
                fields += (view.buffer.offset + view.offset + further, *own)
            code.append(INSTRUCTION.pack(*fields, *(0,) * (26 - len(fields)), alpha, beta))
    return b"".join(code)
