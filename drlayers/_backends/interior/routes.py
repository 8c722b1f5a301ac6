"""How much memory a solve needs, and so how it runs and how many problems may run together."""

from typing import NamedTuple

from ..._errors import TooLargeError
from ..._problem.program import Program
from ..settings import Settings
from .matrix_free.conjugate import FEW_DIRECTIONS, Allowance
from .matrix_free.high_rank import ENTRIES_AT_ONCE
from .native.executors import Executor, choose_executor
from .regions.kinds import REGIONS

# Past this many bytes a CPU gains nothing from a larger batch, and loses its caches.
CPU_BATCH_BYTES = 4e8
# From this order of Λ on, conjugate gradients are faster than a factorisation.
LEAST_MATRIX_FREE = 30
# Native code gains while a problem is near the caches. Past this size torch's own kernels are as fast.
MOST_NATIVE_BYTES = 2.5e7
_LEANER = " With a RiskLimit or certain, LinearCRSO forms its whole Newton matrix, which Wasserstein does not need."


class Sizes(NamedTuple):
    samples: float
    coordinates: float
    pieces: int
    variables: float
    rows: float
    prices: float  # the order of Λ
    norm: float | None  # of a move, if the samples move
    terms: int = 1
    adversaries: int = 1  # `pieces` counts those of them all
    pinned: bool = False

    @staticmethod
    def of(program: Program) -> "Sizes":
        transport = next((part.transport for part in (program, *program.limits) if part.transport), None)
        rows = program.inequalities.shape[1] + program.equalities.shape[1]
        rows += 0 if program.cones is None else program.cones.shape[1] * program.cones.shape[2]
        prices = REGIONS[type(transport.region)].price_order(transport.region) if transport else 0
        norm = transport.norm if transport else None
        (_, count, size), parts = program.samples.shape, (program, *program.limits)
        pieces, terms = sum(part.pieces.shape[1] for part in parts), min(part.terms for part in parts)
        pinned = program.certain is not None
        return Sizes(count, size, pieces, program.variables, rows, prices, norm, terms, len(parts), pinned)

    def with_coordinates(self, size: int) -> "Sizes":
        scale = size / self.coordinates
        prices = min(self.prices, size)
        return self._replace(coordinates=size, variables=self.variables * scale, rows=self.rows * scale, prices=prices)

    def bytes(self, allowance: Allowance | None) -> float:
        """An upper estimate for one problem."""
        blocks, size, prices = self.pieces * self.samples, self.coordinates / self.terms, self.prices
        floats = 8 * self.variables * (self.pieces * size + self.rows)
        seen = self.variables if self.terms == 1 else 2 * self.pieces / self.terms  # by one block
        if self.norm is None:
            return 8 * (floats + 4 * self.variables**2 + blocks * (6 * seen + 60))
        floats += blocks * (3 * self.pieces / self.terms + 200 + size * (100 if self.norm == 2 else 160))
        floats += 60 * prices**2  # with the eigendecompositions' workspace
        if allowance:
            order, rows = self.variables + min(allowance.directions, prices) * prices, 2 * blocks - self.samples
            high_rank = 3 * rows**2 + 5 * rows * min(ENTRIES_AT_ONCE + prices, prices**2)
            return 8 * (floats + 3 * order**2 + 4 * order * blocks + high_rank * allowance.high_rank)
        floats += 6 * prices**3 + (4 * prices**4 + 10 * blocks * prices * size) * (self.norm != 2 or self.pinned)
        own = prices * (prices + 1) / 2
        return 8 * (floats + 3 * (self.variables + self.adversaries * own) ** 2 + 8 * (seen + own) * blocks)

    def choices(self, newton: str) -> list[Allowance | None]:
        """The ways to solve the Newton system, the fastest first and the leanest last."""
        if newton == "dense" or not self.prices or self.norm != 2 or self.pinned or self.adversaries > 1:
            return [None]
        # With about this many directions, the low-rank preconditioner costs as much as the high-rank one.
        most = max(8, round(0.4 * ((2 * self.pieces - 1) * self.samples) ** 0.5))
        fewer = sorted({max(FEW_DIRECTIONS, most >> halvings) for halvings in range(8)}, reverse=True)
        ways = [Allowance(directions, high_rank) for high_rank in (True, False) for directions in fewer]
        return [None, *ways] if newton == "auto" and self.prices < LEAST_MATRIX_FREE else [*ways]

    def fitting(self, settings: Settings) -> list[Allowance | None]:
        return [way for way in self.choices(settings.newton) if self.bytes(way) <= settings.memory_budget]


class Route(NamedTuple):
    allowance: Allowance | None  # for a matrix-free solve
    executor: Executor | None  # of its tapes, or None for the tensor path
    batch: int  # how many problems may run together


def require_fitting(sizes: Sizes, settings: Settings) -> list[Allowance | None]:
    """The ways that fit the memory, or an error that says what would."""
    if not (ways := sizes.fitting(settings)):
        needed = min(map(sizes.bytes, sizes.choices(settings.newton)))
        raise TooLargeError(
            f"One problem with N={sizes.samples} and K={sizes.coordinates} needs about {needed / 1e9:.3g} GB, and "
            f"memory_budget, or the process's own limit, allows {settings.memory_budget / 1e9:.3g} GB. "
            f"{_what_fits(sizes, settings)}{_LEANER * (sizes.prices > 0 and (sizes.pinned or sizes.adversaries > 1))}"
        )
    return ways


def route_for(program: Program, settings: Settings) -> Route:
    sizes, budget = Sizes.of(program), settings.memory_budget
    ways = require_fitting(sizes, settings)
    needed = sizes.bytes(ways[0])
    taped = ways[0] is None and (needed <= MOST_NATIVE_BYTES or isinstance(settings.native, str))
    executor = choose_executor(program.cost, settings) if taped else None
    if program.cost.device.type == "cpu":
        budget = min(budget, CPU_BATCH_BYTES)
    return Route(ways[0], executor, max(1, int(budget / needed)))


def _what_fits(sizes: Sizes, settings: Settings) -> str:
    count, size = int(sizes.samples), int(sizes.coordinates)
    fewer_samples = (n for n in range(count, 0, -1 - count // 1000) if sizes._replace(samples=n).fitting(settings))
    fewer_coordinates = (k for k in range(size, 0, -1) if sizes.with_coordinates(k).fitting(settings))
    options = [
        next((f"N={fewer} with this K" for fewer in fewer_samples), None),
        next((f"K={fewer} with this N" for fewer in fewer_coordinates), None),
    ]
    fitting = " or ".join(option for option in options if option)
    return f"{fitting} would fit; or raise memory_budget." if fitting else "Raise memory_budget."
