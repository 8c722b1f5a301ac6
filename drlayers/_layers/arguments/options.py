"""Reading a layer's options. They are plain attributes that users may set, so every call checks them."""

from typing import Any

from ..._backends import conic
from ..._backends.settings import Settings
from ..._errors import InputError, warn
from ..._problem.checks import check_flag, choice, number, whole_number
from ..base import OPTIONS, Layer
from .memory import measure_free_address_space


def read_settings(layer: Layer) -> Settings:
    given = {name: getattr(layer, name) for name in OPTIONS}
    backend, native = _read_backend(layer, given), given["native"]
    budget, free = number("memory_budget", given["memory_budget"], 0, ends=False), measure_free_address_space()
    if choice("solver", given["solver"], conic.SOLVERS) != "clarabel" and backend == "torch":
        warn(f'solver="{given["solver"]}" has no effect on the torch back end. Add backend="cvxpylayers" to use it.')
    return Settings(
        backend,
        number("smoothing", given["smoothing"], 0),
        number("tolerance", given["tolerance"], 0, 1, ends=False),
        whole_number("max_iterations", given["max_iterations"], 1),
        min(budget, free),
        given["solver"],
        choice("newton", given["newton"], ("auto", "dense", "matrix_free")),
        choice("native", native, ("host", "kernel")) if isinstance(native, str) else check_flag("native", native),
        check_flag("verbose", given["verbose"]),
        choice("on_failure", given["on_failure"], ("raise", "mask")),
        "memory_budget" if budget <= free else "the process's limit on its address space (ulimit -v)",
    )


def _read_backend(layer: Layer, given: dict[str, Any]) -> str:
    backend = choice("backend", given["backend"], ("auto", "torch", "cvxpylayers"))
    reason = layer.ambiguity.needs_cvxpylayers()
    if backend == "torch" and reason:
        raise InputError(f'backend="torch" cannot solve this, because {reason}. Use "cvxpylayers" or "auto".')
    if backend != "auto" or reason:
        return "cvxpylayers" if reason else backend
    # An option that only one back end reads settles the choice. Without `custom`, `solver` gets a warning instead.
    if layer.constraints.custom or layer.loss._is_written:
        return "auto" if given["solver"] == "clarabel" else "cvxpylayers"
    own = isinstance(given["native"], str) or given["newton"] != "auto" or given["solver"] != "clarabel"
    return "torch" if own else "auto"
