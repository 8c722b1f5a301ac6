"""The base of ambiguity sets, losses and constraints: a module whose numeric arguments may be fixed or learned."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from enum import Enum
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from .._errors import InputError
from .._types import Numeric
from . import checkpoints
from .checks import unwrap
from .devices import choose_dtype, choose_solving_device, has_float64, to_float64
from .domains import Domain, are_within_limits, check_all
from .labels import Argument, Axis

Values = dict[str, Tensor]
"""A call's numeric arguments by name, in natural units. Each is float64, with one batch dimension B."""

# Sets that follow the first release's manual define these hooks with a leading underscore.
_ONCE_PRIVATE = ("domains", "options", "attach", "prices", "ranges", "needs_cvxpylayers")


class Trait(Enum):
    NO_DISTANCES = "The set measures no distances, so each coordinate may have a unit of its own."
    TERMS = "The set takes a sum of terms, or the loss is one."
    RESTS = "The set leaves the samples where they are."
    REWEIGHTS = "The set changes the probabilities of samples that rest."
    BALL = "The set is a plain Wasserstein ball."
    REACH = "The set's `_find_reach` tells which outcomes it can produce."
    MAPS = "The loss's pieces come from `_build_map`, which keeps them sparse."
    ONE_SLOPE = "The loss's slopes are multiples of one vector."


class Component(nn.Module):
    """The base class of sets, losses and constraints: a module whose numeric arguments may be fixed or learned.

    A subclass lists its numeric arguments in `domains`, and passes their values to `super().__init__(learn,
    name=value)`. Each is then an attribute that reads and writes in natural units, and a call may replace it.

    A fixed argument is stored under its own name. A learned one is stored as its domain's code for the starting value,
    in the buffer `start_<name>`, plus the parameter `raw_<name>`. That parameter begins at zero, so weight decay pulls
    towards the start. The buffer `unit_<name>` holds the domain's unit, if it has one.

    Args:
        learn: the names of the numeric arguments to make parameters of. By default all are fixed.
        **arguments: the value of each numeric argument, or None for one that is not set.

    Attributes:
        domains: each numeric argument's shape and allowed values.
        options: the names of the other attributes that `repr` shows.

    Raises:
        InputError: if an argument has a wrong shape or value.
    """

    domains: ClassVar[dict[str, Domain]] = {}
    options: ClassVar[tuple[str, ...]] = ()
    # The matrices that may be given as a diagonal, with its domain. One that is built so stays a diagonal.
    _diagonals: ClassVar[dict[str, Domain]] = {}
    _column_arguments: ClassVar[tuple[str, ...]] = ()  # attributes that name columns, and that a call may replace
    # What a class promises of its own `attach` or `pieces`. A subclass that replaces that method promises nothing.
    _traits: ClassVar[frozenset[Trait]] = frozenset()
    _version = checkpoints.VERSION

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name in _ONCE_PRIVATE:
            if f"_{name}" in vars(cls) and name not in vars(cls):
                setattr(cls, name, vars(cls)[f"_{name}"])
        author = next((each for each in cls.__mro__ if not vars(each).keys().isdisjoint(("attach", "pieces"))), cls)
        cls._traits = vars(author).get("_traits", frozenset())

    def __init__(self, learn: str | Iterable[str] = (), **arguments: Numeric | None) -> None:
        super().__init__()
        self.learn = (learn,) if isinstance(learn, str) else tuple(dict.fromkeys(learn))
        self._labels: dict[str, tuple[Axis, ...]] = {}
        # A tensor in a graph that was assigned to a learned argument, and the raw value that it gave.
        self._sources: dict[str, tuple[Tensor, Tensor]] = {}
        for name, domain in self._diagonals.items():
            if arguments.get(name) is not None and Argument.of(name, arguments[name]).tensor.ndim < 2:
                object.__setattr__(self, "domains", self.domains | {name: domain})
        for name in self.learn:
            if name not in self.domains:
                options = ", ".join(self.domains) or "nothing"
                raise InputError(f"learn names {name!r}, but {type(self).__name__} can learn: {options}.")
            if arguments[name] is None:
                raise InputError(f"To learn {name}, pass its starting value as {name}=.")
        for name, value in arguments.items():
            if name in self.learn:
                self._add_learned(name, self._as_argument(name, value))
            else:
                setattr(self, name, value)

    def _as_argument(self, name: str, value: Any) -> Argument:
        given = Argument.of(name, value)
        if name in self._diagonals and given.tensor.ndim < 2 == len(self.domains[name].axes):
            placed = given.placed and (given.tensor.ndim > 0 or not given.tensor.is_cpu)
            return Argument(given.tensor.reshape(-1).diag_embed(), 2 * given.labels, placed)
        return given

    def _check_value(self, name: str, value: Any) -> Tensor:
        values = {name: Argument.of(name, value).tensor}
        check_all(values, self.domains, are_within_limits(values, self.domains))
        return values[name]

    def _add_learned(self, name: str, given: Argument) -> None:
        domain = self.domains[name]
        value = to_float64(self._check_value(name, given).detach())
        device = given.tensor.device

        def stored(tensor: Tensor) -> Tensor:
            return tensor.to(choose_dtype(tensor.dtype, device)).to(device, copy=True).contiguous()

        unit = domain.unit(value)
        start = stored(domain.encode(name, value, unit))
        self.register_buffer(f"unit_{name}", None if unit is None else stored(unit))
        self.register_buffer(f"start_{name}", start)
        self.register_parameter(f"raw_{name}", nn.Parameter(torch.zeros_like(start)))
        self._labels[name] = given.keep_labels()

    def _buffer(self, key: str, like: Tensor) -> Any:
        buffer = self._buffers[key]
        return None if buffer is None else buffer.to(like.device).to(like.dtype)

    def _encode(self, name: str, value: Tensor) -> Tensor:
        code = self.domains[name].encode(name, value, self._buffer(f"unit_{name}", value))
        return code - self._buffer(f"start_{name}", value)

    def _decode(self, name: str, raw: Tensor) -> Tensor:
        raw = to_float64(raw)
        return self.domains[name].decode(raw + self._buffer(f"start_{name}", raw), self._buffer(f"unit_{name}", raw))

    def _store(self, name: str, raw: Tensor) -> None:
        parameter = getattr(self, f"raw_{name}")
        with torch.no_grad():
            parameter.copy_(raw.to(parameter.dtype))

    def __getattr__(self, name: str) -> Any:
        if name not in self.__dict__.get("learn", ()):
            return super().__getattr__(name)
        raw = getattr(self, f"raw_{name}")
        value = self._decode(name, raw)
        if name in self._sources:
            source, assigned = self._sources[name]
            if assigned.to(raw).equal(raw):  # until an optimiser moves on, the value is the assigned tensor's too
                value = value + to_float64(source - source.detach()).to(value.device)
        return value if has_float64(raw.device) else value.float().to(raw.device)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self.domains:
            super().__setattr__(name, unwrap(value))
        elif name in self.learn:
            self._assign_learned(name, self._as_argument(name, value))
        else:
            self._assign_fixed(name, None if value is None else self._as_argument(name, value))

    def _assign_learned(self, name: str, given: Argument) -> None:
        tensor, raw = self._check_value(name, given), getattr(self, f"raw_{name}")
        self._store(name, self._encode(name, tensor.detach().to(choose_solving_device(raw.device)).double()))
        if given.labels:
            self._labels[name] = given.keep_labels()
        sources = self._sources
        sources.pop(name, None)
        if tensor.requires_grad and torch.is_grad_enabled():
            sources[name] = tensor, raw.detach().clone()
            if not tensor.is_leaf:  # a backward pass frees its graph, which must not fail the next one

                def forget(_: Tensor) -> None:
                    sources.pop(name, None)

                tensor.register_hook(forget)

    def _assign_fixed(self, name: str, given: Argument | None) -> None:
        tensor = None if given is None else self._check_value(name, given)
        self._labels[name] = given.keep_labels() if given else ()
        self._buffers.pop(name, None)
        self._parameters.pop(name, None)
        if isinstance(tensor, nn.Parameter):
            self._parameters[name] = tensor
        else:
            # A private copy, so that loading a `state_dict` never writes into the caller's tensor.
            with torch.inference_mode(False):  # or it could never take part in training
                self._buffers[name] = tensor if tensor is None or tensor.requires_grad else tensor.contiguous().clone()

    def _collect_arguments(self, overrides: dict[str, Any]) -> dict[str, Argument]:
        """The arguments of one call. Those that are None are left out."""
        arguments = {}
        for name in self.domains:
            if name in overrides:
                if overrides[name] is not None:
                    arguments[name] = self._as_argument(name, overrides[name])
            elif (tensor := getattr(self, name)) is not None:
                if (infinity := self.domains[name].infinity) and not tensor.requires_grad:
                    # No NaN can be assigned. It is what averaging two models' buffers makes of an infinity.
                    tensor = tensor.nan_to_num(infinity, torch.inf, -torch.inf)
                arguments[name] = Argument(tensor, self._labels.get(name, ()), tensor.device.type != "cpu")
        return arguments

    def arguments(self) -> Values:
        """List the numeric arguments that are set.

        Returns:
            Each argument by name, in natural units. A learned one is differentiable in its parameter.
        """
        return {name: argument.tensor for name, argument in self._collect_arguments({}).items()}

    def require(self, values: Values, *names: str) -> None:
        """Check that a call has some arguments.

        Args:
            values: the call's numeric arguments by name.
            *names: the arguments that are needed.

        Raises:
            InputError: if one is missing.
        """
        for name in names:
            if name not in values:
                raise InputError(f"{type(self).__name__} needs {name}: give it to the constructor or to the call.")

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Let `.to()` reach a device without float64, as it does for a module that was built in float32."""

        def convert(tensor: Tensor) -> Tensor:
            if tensor.dtype == torch.float64 and not has_float64(fn(tensor.new_empty(0, dtype=torch.bool)).device):
                tensor = tensor.float()
            return fn(tensor)

        return super()._apply(convert, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_sources": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_labels": {}, "_sources": {}} | state)
        for name in self.domains.keys() - {*self.learn, *self._parameters}:  # it may be newer than the pickle
            self._buffers.setdefault(name, None)
        for name in self.learn:
            if f"start_{name}" not in self._buffers:  # format 1 held the whole code in the parameter
                raw = getattr(self, f"raw_{name}")
                self.register_buffer(f"start_{name}", raw.detach().clone())
                self._store(name, torch.zeros_like(raw))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *others: Any) -> None:
        checkpoints.migrate(self, state, prefix, metadata)
        checkpoints.warn_of_missing_starts(self.learn, state, prefix)
        super()._load_from_state_dict(state, prefix, metadata, *others)

    def extra_repr(self) -> str:
        def shown(value: Tensor) -> str:
            return f"{value.item():.6g}" if value.ndim == 0 else f"<{'×'.join(map(str, value.shape))}>"

        parts = [f"{name}={shown(value)}" for name, value in self.arguments().items()]
        parts += [f"{name}={getattr(self, name)!r}" for name in self.options]
        parts += [f"{name}={each!r}" for name in self._column_arguments if (each := getattr(self, name)) is not None]
        return ", ".join([*parts, f"learn={self.learn}"] if self.learn else parts)
