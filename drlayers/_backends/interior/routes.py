"""How much memory a solve needs, and so how it runs and how many problems may run together."""

import math
from typing import NamedTuple

from ..._errors import TooLargeError
from ..._problem.program import BoxMenu, HullMenu, Program
from ..._safeguards.interior import MATRIX_FREE
from ..settings import Settings
from .batching import Route
from .dispatch import choose_executor
from .matrix_free.conjugate import PreconditionerBudget
from .matrix_free.high_rank import ENTRIES_AT_ONCE
from .method.arrow import count_leading
from .method.rows import is_dense
from .regions.kinds import REGIONS

# Past this many bytes a CPU gains nothing from a larger batch, and loses its caches.
CPU_BATCH_BYTES = 4e8
# From this order of Λ on, conjugate gradients are faster than a factorisation.
LEAST_MATRIX_FREE = 30
# Native code gains while a problem is near the caches. Past this size torch's own kernels are as fast.
MOST_NATIVE_BYTES = 2.5e7
# With an arrow there is no large product or factorisation, which is where those kernels gain.
MOST_NATIVE_ARROW_BYTES = 4e8
# Nor is there with samples at rest or on a menu, and up to this many variables.
FEW_VARIABLES, MOST_NATIVE_THIN_BYTES = 32, 2e8
# Fitted on one thread, for a whole solve: an operation of a matrix product, an entry of a block, an adversary's Python.
PRODUCT_SECONDS, ENTRY_SECONDS, ADVERSARY_SECONDS = 1.3e-9, 5e-6, 0.05
# How much faster another device is taken to be. It is an assumption, as none has been measured.
ACCELERATION = 20
_LEANER = " With a RiskLimit or certain, LinearCRSO forms its whole Newton matrix, which Wasserstein does not need."


def _count_option_floats(menu: BoxMenu) -> float:
    _, _, options, size = menu.lower.shape
    return options * (70 if isinstance(menu, HullMenu) else 120 + 120 * menu.fees.shape[3] / size)


class Sizes(NamedTuple):
    samples: float
    coordinates: float
    pieces: int
    variables: float
    rows: float
    moment_order: float  # the order of Λ
    norm: float | None  # of a move, if the samples move
    terms: int = 1
    adversaries: int = 1  # `pieces` counts those of them all
    pinned: bool = False
    leading: int = 1  # of the Newton matrix, if it is an arrow
    reweighted: bool = False
    option_floats: float = 0  # that a menu keeps for each sample, piece and coordinate

    @staticmethod
    def of(program: Program) -> "Sizes":
        parts, others = program._expectations, filter(is_dense, program.groups)
        transport = next((part.transport for part in parts if part.transport), None)
        rows = sum(math.prod(group.rows.shape[1:-1]) for group in others)
        regions = [part.transport.region for part in parts if part.transport]
        moment_order = REGIONS[kind].dual_order(regions[0]) if regions and (kind := type(regions[0])) in REGIONS else 0
        norm = transport.norm if transport else None
        _, count, size = program.samples.shape
        pieces, terms = sum(part.pieces.shape[1] for part in parts), min(part.terms for part in parts)
        own = terms, len(parts), program.certain is not None, count_leading(program)
        reweighted = any(part.reweighting for part in parts)
        options = max((_count_option_floats(each) for each in regions if isinstance(each, BoxMenu)), default=0)
        return Sizes(count, size, pieces, program.variables, rows, moment_order, norm, *own, reweighted, options)

    @property
    def stored(self) -> float:
        """The columns of the Newton matrix."""
        return max(1, 1 + self.variables - self.leading)

    def with_coordinates(self, size: int) -> "Sizes":
        scale = size / self.coordinates
        moment_order = min(self.moment_order, size)
        return self._replace(
            coordinates=size, variables=self.variables * scale, rows=self.rows * scale, moment_order=moment_order
        )

    def bytes(self, preconditioner: PreconditionerBudget | None) -> float:
        """An upper estimate for one problem."""
        blocks, size, moment_order = self.pieces * self.samples, self.coordinates / self.terms, self.moment_order
        floats = 8 * (self.stored * self.pieces * size + self.variables * self.rows)
        seen = self.variables if self.terms == 1 else 2 * self.pieces / self.terms  # by one block
        if self.norm is None or self.option_floats:
            floats += blocks * size * self.option_floats
            floats += self.reweighted * self.adversaries * self.samples * (4 * self.variables + 60)
            return 8 * (floats + 4 * self.variables * self.stored + blocks * (6 * seen + 60))
        floats += blocks * (3 * self.pieces / self.terms + 200 + size * (100 if self.norm == 2 else 160))
        floats += 60 * moment_order**2  # with the eigendecompositions' workspace
        if preconditioner:
            order = self.variables + min(preconditioner.directions, moment_order) * moment_order
            rows = 2 * blocks - self.samples
            high_rank = 3 * rows**2 + 5 * rows * min(ENTRIES_AT_ONCE + moment_order, moment_order**2)
            return 8 * (floats + 3 * order**2 + 4 * order * blocks + high_rank * preconditioner.high_rank)
        floats += 6 * moment_order**3 + (4 * moment_order**4 + 10 * blocks * moment_order * size) * (
            self.norm != 2 or self.pinned
        )
        own = moment_order * (moment_order + 1) / 2
        matrix = (self.variables + self.adversaries * own) * (self.stored + self.adversaries * own)
        return 8 * (floats + 3 * matrix + 8 * (seen + own) * blocks)

    def suits_tape(self) -> bool:
        thin = (self.norm is None or self.option_floats > 0) and self.variables <= FEW_VARIABLES
        most = MOST_NATIVE_THIN_BYTES if thin else MOST_NATIVE_BYTES
        return self.bytes(None) <= (MOST_NATIVE_ARROW_BYTES if self.leading > 1 else most)

    def seconds(self, batch: int, accelerated: bool = False) -> float:
        """A rough time for each problem of a batch, with a dense Newton matrix."""
        blocks, size = self.pieces * self.samples, self.coordinates / self.terms
        rows = self.rows + (blocks / 2 if self.terms == 1 else 0) + self.reweighted * self.samples / 2
        work = PRODUCT_SECONDS * self.variables * self.stored * (self.stored / 3 + 2 * rows)
        work += ENTRY_SECONDS * blocks * (1 if self.norm is None else 2 + size)
        python = 0 if self.suits_tape() else ADVERSARY_SECONDS * self.adversaries / batch
        return python + work / (ACCELERATION if accelerated else 1)

    def choices(self, newton: str) -> list[PreconditionerBudget | None]:
        """The ways to solve the Newton system, the fastest first and the leanest last."""
        if newton == "dense" or not self.moment_order or self.norm != 2 or self.pinned or self.adversaries > 1:
            return [None]
        # With about this many directions, the low-rank preconditioner costs as much as the high-rank one.
        most = max(8, round(0.4 * ((2 * self.pieces - 1) * self.samples) ** 0.5))
        fewer = sorted({max(MATRIX_FREE.least_directions, most >> halvings) for halvings in range(8)}, reverse=True)
        ways = [PreconditionerBudget(directions, high_rank) for high_rank in (True, False) for directions in fewer]
        return [None, *ways] if newton == "auto" and self.moment_order < LEAST_MATRIX_FREE else [*ways]

    def fitting(self, settings: Settings) -> list[PreconditionerBudget | None]:
        return [way for way in self.choices(settings.newton) if self.bytes(way) <= settings.memory_budget]


def require_fitting(sizes: Sizes, settings: Settings) -> list[PreconditionerBudget | None]:
    """The ways that fit the memory, or an error that says what would."""
    if not (ways := sizes.fitting(settings)):
        needed = min(map(sizes.bytes, sizes.choices(settings.newton)))
        hint = _LEANER * (sizes.moment_order > 0 and (sizes.pinned or sizes.adversaries > 1))
        raise TooLargeError(
            f"One problem with N={sizes.samples}, K={sizes.coordinates} and {sizes.variables} variables needs about "
            f"{needed / 1e9:.3g} GB on the torch back end, and "
            f"{settings.describe_memory()}. {_describe_what_fits(sizes, settings)}{hint}"
        )
    return ways


def choose_route(program: Program, settings: Settings) -> Route:
    sizes, budget = Sizes.of(program), settings.memory_budget
    ways = require_fitting(sizes, settings)
    needed = sizes.bytes(ways[0])
    taped = ways[0] is None and (sizes.suits_tape() or isinstance(settings.native, str))
    executor = choose_executor(program.weights, settings) if taped else None
    if program.weights.device.type == "cpu":
        budget = min(budget, CPU_BATCH_BYTES)
    return Route(ways[0], executor, max(1, int(budget / needed)))


def _describe_what_fits(sizes: Sizes, settings: Settings) -> str:
    count, size = int(sizes.samples), int(sizes.coordinates)
    fewer_samples = (n for n in range(count, 0, -1 - count // 1000) if sizes._replace(samples=n).fitting(settings))
    # Fewer coordinates help where the variables come with them.
    tried = range(size, 0, -1) if sizes.variables <= 8 * (1 + size) else ()
    fewer_coordinates = (k for k in tried if sizes.with_coordinates(k).fitting(settings))
    options = [
        next((f"N={fewer} with this K" for fewer in fewer_samples), None),
        next((f"K={fewer} with this N" for fewer in fewer_coordinates), None),
    ]
    fitting = " or ".join(option for option in options if option)
    advice = f"{fitting} would fit; or raise that limit." if fitting else "Raise that limit."
    sparse = settings.backend == "torch" and not sizes.moment_order
    return advice + ' It keeps dense matrices, so with sparse constraints backend="auto" may fit.' * sparse
