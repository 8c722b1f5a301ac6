"""Reading a layer's options. They are plain attributes that users may set, so every call checks them."""

from typing import TYPE_CHECKING

from .._backends import conic
from .._backends.settings import Settings
from .._errors import InputError, warn
from .._problem.checks import check_flag, choice, number, whole_number
from .memory import measure_free_address_space

if TYPE_CHECKING:
    from .layer import RobustDecision


def read_settings(layer: "RobustDecision") -> Settings:
    backend, native = _read_backend(layer), layer.native
    budget, free = number("memory_budget", layer.memory_budget, 0, ends=False), measure_free_address_space()
    if (
        choice("solver", layer.solver, conic.SOLVERS) != "clarabel"
        and backend != "cvxpylayers"
        and not layer.constraints.custom
    ):
        warn(f'solver="{layer.solver}" has no effect on the torch back end. Add backend="cvxpylayers" to use it.')
    return Settings(
        backend,
        number("smoothing", layer.smoothing, 0),
        number("tolerance", layer.tolerance, 0, 1, ends=False),
        whole_number("max_iterations", layer.max_iterations, 1),
        min(budget, free),
        layer.solver,
        choice("newton", layer.newton, ("auto", "dense", "matrix_free")),
        choice("native", native, ("host", "kernel")) if isinstance(native, str) else check_flag("native", native),
        check_flag("verbose", layer.verbose),
        choice("on_failure", layer.on_failure, ("raise", "mask")),
        "memory_budget" if budget <= free else "the process's limit on its address space (ulimit -v)",
    )


def _read_backend(layer: "RobustDecision") -> str:
    backend = choice("backend", layer.backend, ("auto", "torch", "cvxpylayers"))
    reason = layer.ambiguity.needs_cvxpylayers()
    if backend == "torch" and reason:
        raise InputError(f'backend="torch" cannot solve this, because {reason}. Use "cvxpylayers" or "auto".')
    if backend != "auto" or reason:
        return "cvxpylayers" if reason else backend
    # These options mean something only to the torch back end.
    own = (isinstance(layer.native, str) or layer.newton != "auto") and not layer.constraints.custom
    return "torch" if own else "auto"
