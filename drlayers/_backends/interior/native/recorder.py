"""Recording the tensor operations that a function performs on one problem.

A tensor is known by its memory, so a view needs no instruction. Memory is *live* if it depends on the inputs. The
rest is worked out once, while recording, and enters the tape as constants.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from ...._assumptions import Unusual, assuming
from ...._errors import InputError
from ...._records import Record, list_tensors, map_tensors
from .emitting import Emitter
from .rules import RULES, UnknownOperation
from .tape import Buffer, Label, View


class Kind(NamedTuple):
    name: str
    reads_nothing: bool
    in_place: bool
    results: tuple[str, ...]  # the names of its `out=` arguments


@cache
def _kind(operation: Any) -> Kind:
    name = operation.__name__.partition(".")[0]
    shape_only = name.startswith("new_") or name.endswith("_like")
    results = tuple(argument.name for argument in operation._schema.arguments if argument.is_out)
    return Kind(name.rstrip("_"), operation.is_view or name == "_unsafe_view" or shape_only, name[-1] == "_", results)


def _address(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


def _whole(tensor: Tensor) -> Tensor:
    """All of its memory."""
    return tensor.as_strided((tensor.untyped_storage().nbytes() // tensor.element_size(),), (1,), 0)


class Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.tape, self.end = Emitter(), Label()
        self.live: dict[int, Buffer] = {}
        self.constants: dict[int, Buffer] = {}
        self.blank: set[int] = set()
        self.expired: set[Buffer] = set()  # made in a branch, and so unwritten wherever that is skipped
        self.kept: list[Any] = []  # so that no address comes to mean other memory
        self.loop_result: Any = None  # see `run_loop`

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # torch would otherwise import its compiler, which takes seconds

    def given(self, tensor: Tensor) -> Buffer:
        """Declare a contiguous input."""
        self.kept.append(tensor)
        buffer = self.live[_address(tensor)] = Buffer(tensor.numel(), pinned=True)
        return buffer

    def view(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return tuple(map(self.view, value)) if isinstance(value, (list, tuple)) else value
        address = _address(value)
        if not (buffer := self.live.get(address) or self.constants.get(address)):
            self.kept.append(value)
            buffer = self.constants[address] = self.tape.constant(_whole(value.detach()))
        if buffer in self.expired:
            raise UnknownOperation("a tensor that outlives its branch")
        return View(buffer, int(value.storage_offset()), tuple(value.shape), value.stride())

    def when(self, condition: Tensor, action: Callable[[], object]) -> None:
        self.tape.jump_unless(self.view(condition), after := Label())
        with self._branch():
            action()
        self.tape.steps.append(after)

    def or_zeros(self, condition: Tensor, compute: Callable[[], Record]) -> Record:
        """Its result where the condition holds, and zeros in its place where not. The result must be new memory."""
        self.tape.jump_unless(self.view(condition), otherwise := Label())
        with self._branch():
            result = compute()
        self.expired -= {self.live.get(_address(tensor)) for tensor in list_tensors(result)}
        self.tape.jump_unless(self.tape.number(0), after := Label())
        self.tape.steps.append(otherwise)
        for tensor in list_tensors(result):
            self.tape.copy(self.view(tensor), 0.0)
        self.tape.steps.append(after)
        return result

    def while_usual(self, compute: Callable[[], Record]) -> tuple[Record, Tensor]:
        """Its result, and whether all that it assumed was true, (1,). If not, the result holds rubbish."""
        usual, end = self._variable(torch.zeros(1, dtype=torch.bool, device="cpu")), Label()
        try:
            with assuming(lambda holds: self.tape.jump_unless(self.view(holds.all()), end)):
                result = compute()
        except (Unusual, InputError) as error:
            raise UnknownOperation("a warning or an error") from error
        self.tape.copy(self.view(usual), 1.0)
        self.tape.steps.append(end)
        return result, usual

    def run_loop(self, function: Callable[..., Record], *arguments: Any) -> Record:
        """A function that uses `repeat`, as the one loop of a longer tape. If its result is known, it is not run."""
        if self.loop_result is None:
            self.loop_result = function(self, *map_tensors(self._variable, arguments))
        return self.loop_result

    def _variable(self, tensor: Tensor) -> Tensor:
        """A copy that, like an input, may be written to and keeps its place in the arena."""
        self._bring_to_life(copy := tensor.clone(memory_format=torch.contiguous_format))
        self.live[_address(copy)].pinned = True
        return copy

    def repeat(self, body: Callable[[], object]) -> None:
        """Until the body calls `leave`. Only the inputs last from one round to the next."""
        self.tape.steps.append(start := Label())
        body()
        self.tape.jump_unless(self.tape.number(0), start)
        self.tape.steps.append(self.end)

    def leave(self) -> None:
        self.tape.jump_unless(self.tape.number(0), self.end)

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kind, options = _kind(operation), dict(kwargs or {})
        if kind.reads_nothing:
            result = operation(*args, **options)
            if "empty" in kind.name:
                self.kept.append(result)
                self.blank.add(_address(result))
            return result
        written = [options.pop(name) for name in kind.results] if kind.results else list(args[: kind.in_place])
        read = [each for arg in args for each in (arg if isinstance(arg, (list, tuple)) else (arg,))]
        if not any(isinstance(each, Tensor) and _address(each) in self.live for each in (*read, *written)):
            for address in map(_address, written):
                self.constants.pop(address, None)
                self.blank.discard(address)
            return operation(*args, **(kwargs or {}))
        if kind.name not in RULES:
            raise UnknownOperation(kind.name)

        for tensor in written:
            self._bring_to_life(tensor)
        arguments, result = self.view(args), operation(*args, **(kwargs or {}))
        for tensor in () if written else result if isinstance(result, tuple) else (result,):
            self.kept.append(tensor)
            self.live[_address(tensor)] = Buffer(tensor.untyped_storage().nbytes() // tensor.element_size())
        try:
            RULES[kind.name](self.tape, self.view(result), *arguments, **options)
        except TypeError as error:
            raise UnknownOperation(f"{kind.name} with these arguments") from error
        return result

    @contextmanager
    def _branch(self) -> Iterator[None]:
        before = set(self.live.values())
        yield
        self.expired |= set(self.live.values()) - before

    def _bring_to_life(self, tensor: Tensor) -> None:
        """Constant memory that live data is written into must be set up anew for each problem."""
        if (address := _address(tensor)) in self.live:
            return
        values = _whole(tensor.detach())
        whole = View.new(values.shape)
        if address not in self.blank and len(values):
            self.tape.copy(whole, float(values[0]) if torch.all(values == values[0]) else self.view(values))
        self.kept.append(tensor)
        self.live[address] = whole.buffer
