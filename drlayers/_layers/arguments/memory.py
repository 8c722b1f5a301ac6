"""How much memory a call may use, and a quick, clear error where that is too little."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from torch import nn

from ..._backends.interior.routes import Sizes, require_fitting
from ..._backends.settings import Settings
from ..._errors import TooLargeError
from ..._problem.ambiguity.base import AmbiguitySet
from ..._problem.ambiguity.linear_crso import LinearCRSO
from ..._problem.losses import Loss
from .call import Call

# Building a program of K coordinates and keeping its graph takes up to about this many bytes, times K².
BUILDING_BYTES = 1100
# And it takes this many for each entry of its largest argument.
ARGUMENT_BYTES = 100
# From this many coordinates on, building takes so long that the size is checked first.
SLOW_TO_BUILD = 600


def measure_free_address_space() -> float:
    """Bytes, under a limit such as `ulimit -v`."""
    with suppress(ImportError, OSError):  # only Linux tells
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            with open("/proc/self/statm", encoding="ascii") as file:
                return max(1.0, limit - int(file.read().split()[0]) * os.sysconf("SC_PAGE_SIZE"))
    return float("inf")


def count_fitting(call: Call, ambiguity: AmbiguitySet, settings: Settings) -> int:
    """How many of the call's problems may be built at once."""
    entries = max(value.shape[1:].numel() for value in (call.samples, *call.values.values()))
    entries = max(entries, call.samples.shape[1:].numel() * (2 * ambiguity._count_boxes(call.samples.shape[1]) - 1))
    return max(
        1, int(settings.memory_budget / max(BUILDING_BYTES * call.samples.shape[2] ** 2, ARGUMENT_BYTES * entries))
    )


def refuse_early(
    call: Call, ambiguity: AmbiguitySet, loss: Loss, estimator: nn.Module | None, settings: Settings
) -> None:
    """From the least sizes that the program can have."""
    _, count, size = call.samples.shape
    if loss.portfolio or (loss.per_column and isinstance(ambiguity, LinearCRSO)):  # their pieces are dense
        rank = size if estimator is not None or "sigma0" in call.values else min(size, count - 1)
        moment_order, norm = (rank, ambiguity.norm) if isinstance(ambiguity, LinearCRSO) else (0, None)
        require_fitting(Sizes(count, size, 2, size, 0, moment_order, norm), settings)


@contextmanager
def explain_out_of_memory() -> Iterator[None]:
    """Turn the host's allocation failures into one error. A GPU's own stays, as training tools catch it by type."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and not any(sign in str(error) for sign in ("CPUAllocator", "bad_alloc")):
            raise
        raise TooLargeError(
            "The memory ran out. Lower memory_budget to what is free, so that a batch is solved in smaller parts, "
            "or use fewer assets or samples."
        ) from None
