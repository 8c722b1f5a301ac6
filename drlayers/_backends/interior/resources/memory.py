"""How much memory a solve needs, and so how many problems may run together."""

from ...._errors import TooLargeError
from ...._problem.program import Program
from ..regions import REGIONS

# Past this many bytes a CPU gains nothing from a larger batch, and loses its caches.
CPU_BATCH_BYTES = 4e8


def problem_bytes(program: Program, count: int, size: int) -> float:
    """An upper estimate for one problem like `program`, with `count` samples of `size` coordinates."""
    pieces, transport = program.pieces.shape[1], program.transport
    blocks, scale = pieces * count, size / program.samples.shape[2]
    order = variables = program.variables * scale
    rows = (program.inequalities.shape[1] + program.equalities.shape[1]) * scale
    floats = 8 * variables * (pieces * size + rows)
    if transport is None:
        return 8 * (floats + 4 * order**2 + blocks * (6 * order + 60))
    floats += blocks * (3 * pieces + 200 + size * (100 if transport.norm == 2 else 160))
    unknowns, own = REGIONS[type(transport.region)].storage(blocks, size, transport.norm)
    return 8 * (floats + own + 3 * (order + unknowns) ** 2 + 8 * (order + unknowns) * blocks)


def batch_size(program: Program, budget: float) -> int:
    _, count, size = program.samples.shape
    needed = problem_bytes(program, count, size)
    if needed > budget:
        raise TooLargeError(
            f"One problem with N={count} and K={size} needs about {needed / 1e9:.3g} GB, and memory_budget is "
            f"{budget / 1e9:.3g} GB. {_what_fits(program, budget)}"
        )
    if program.cost.device.type == "cpu":
        budget = min(budget, CPU_BATCH_BYTES)
    return max(1, int(budget / needed))


def _what_fits(program: Program, budget: float) -> str:
    _, count, size = program.samples.shape
    counts, sizes = range(count, 0, -1 - count // 1000), range(size, 0, -1)
    options = [
        next((f"N={fewer} with this K" for fewer in counts if problem_bytes(program, fewer, size) <= budget), None),
        next((f"K={fewer} with this N" for fewer in sizes if problem_bytes(program, count, fewer) <= budget), None),
    ]
    fitting = " or ".join(option for option in options if option)
    return f"{fitting} would fit; or raise memory_budget." if fitting else "Raise memory_budget."
