"""The base of ambiguity sets, losses and constraints: a module whose numeric arguments may be fixed or learned."""

from collections.abc import Iterable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .._errors import InputError
from .checks import as_tensor
from .domains import Domain

Values = dict[str, Tensor]


class Component(nn.Module):
    """Each name in `_domains` is an attribute that reads and writes the argument in its natural units.

    A fixed argument is stored under its own name. A learned one is the parameter `raw_<name>`, with the buffer
    `unit_<name>` if its domain has a unit.
    """

    _domains: ClassVar[dict[str, Domain]] = {}
    _options: ClassVar[tuple[str, ...]] = ()  # the other constructor arguments, for `repr`

    def __init__(self, learn: str | Iterable[str] = (), **arguments: Any) -> None:
        super().__init__()
        self.learn = (learn,) if isinstance(learn, str) else tuple(dict.fromkeys(learn))
        for name in self.learn:
            if name not in self._domains:
                options = ", ".join(self._domains) or "nothing"
                raise InputError(f"learn names {name!r}, but {type(self).__name__} can learn: {options}.")
            if arguments[name] is None:
                raise InputError(f"To learn {name}, pass its starting value as {name}=.")
        for name, value in arguments.items():
            if name in self.learn:
                self._add_learned(name, self._checked(name, value).detach().double())
            else:
                setattr(self, name, value)

    def _checked(self, name: str, value: Any) -> Tensor:
        tensor = as_tensor(name, value)
        self._domains[name].check(name, tensor)
        return tensor

    def _add_learned(self, name: str, start: Tensor) -> None:
        self.register_buffer(f"unit_{name}", self._domains[name].unit(start))
        self.register_parameter(f"raw_{name}", nn.Parameter(self._encode(name, start).clone()))

    def _unit(self, name: str, like: Tensor) -> Tensor | None:
        unit = self._buffers[f"unit_{name}"]
        return None if unit is None else unit.to(like)

    def _encode(self, name: str, value: Tensor) -> Tensor:
        return self._domains[name].encode(name, value, self._unit(name, value))

    def _decode(self, name: str, raw: Tensor) -> Tensor:
        raw = raw.double()
        return self._domains[name].decode(raw, self._unit(name, raw))

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("learn", ()):
            return self._decode(name, super().__getattr__(f"raw_{name}"))  # type: ignore[arg-type]
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self._domains:
            super().__setattr__(name, value)
        elif name in self.learn:
            with torch.no_grad():
                getattr(self, f"raw_{name}").copy_(self._encode(name, self._checked(name, value).double()))
        else:
            tensor = None if value is None else self._checked(name, value)
            self._buffers.pop(name, None)
            self._parameters.pop(name, None)
            if isinstance(tensor, nn.Parameter):
                self._parameters[name] = tensor
            else:
                # A private copy, so that loading a `state_dict` never writes into the caller's tensor.
                self._buffers[name] = tensor if tensor is None or tensor.requires_grad else tensor.clone()

    def _values(self, overrides: dict[str, Any]) -> Values:
        """The arguments of one call. Those that are None are left out."""
        values = {name: overrides[name] if name in overrides else getattr(self, name) for name in self._domains}
        return {name: as_tensor(name, value) for name, value in values.items() if value is not None}

    def _require(self, values: Values, *names: str) -> None:
        for name in names:
            if name not in values:
                raise InputError(f"{type(self).__name__} needs {name}: give it to the constructor or to the call.")

    def extra_repr(self) -> str:
        def shown(value: Tensor) -> str:
            return f"{value.item():.6g}" if value.ndim == 0 else f"<{'×'.join(map(str, value.shape))}>"

        parts = [f"{name}={shown(value)}" for name in self._domains if (value := getattr(self, name)) is not None]
        parts += [f"{name}={getattr(self, name)!r}" for name in self._options]
        return ", ".join([*parts, f"learn={self.learn}"] if self.learn else parts)
