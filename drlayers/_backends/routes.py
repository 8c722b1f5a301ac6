"""Which back end solves a program: the one that is expected to be faster, among those that can and that fit."""

from typing import NamedTuple

from .._errors import InputError, TooLargeError
from .._problem.program import Box, BoxMenu, Expectation, Program
from .._problem.program.maps import Bounds, Map, compress, count_entries
from .._problem.program.sparse import Sparse
from . import interior
from .interior.routes import Sizes
from .settings import Settings

# The torch back end has the more exact gradients and keeps to the device, so the other must be this much faster.
LEAST_GAIN = 1.5
# Fitted to Clarabel and our derivative on one thread, for a whole solve. Only the ratios to `Sizes.seconds` matter.
CALL_SECONDS, NONZERO_SECONDS, FILL_SECONDS = 0.03, 8e-6, 4e-9
NONZERO_BYTES = 1000
# A zero is a parameter too, but the solver never sees it. It costs this share of a nonzero.
ZERO_SHARE = 0.1


class SparseSizes(NamedTuple):
    """Of the cone program that the `cvxpylayers` back end solves."""

    nonzeros: float
    fill: float  # the operations that its dense blocks take to factor

    @staticmethod
    def of(program: Program) -> "SparseSizes":
        maps = [*(group.rows for group in program.groups), *(part.pieces for part in program._expectations)]
        maps += [part.by_sample for part in program._expectations if part.by_sample is not None]
        parts = [*map(_measure_rows, maps), *map(_measure_samples, program._expectations)]
        if program.curvature is not None:
            parts.append(_measure_block(*program.curvature.shape[1:], *[1] * (3 - program.curvature.ndim)))
        return SparseSizes(*map(sum, zip(*parts, strict=True)))

    def seconds(self) -> float:
        return CALL_SECONDS + NONZERO_SECONDS * self.nonzeros + FILL_SECONDS * self.fill

    def bytes(self) -> float:
        return NONZERO_BYTES * self.nonzeros


def _measure_block(rows: float, columns: float) -> SparseSizes:
    return SparseSizes(rows * columns, rows * columns * min(rows, columns))


def _measure_rows(rows: Map | Bounds) -> SparseSizes:
    if isinstance(rows, Bounds | Sparse):
        return SparseSizes(2 * (rows.shape[1] if isinstance(rows, Bounds) else count_entries(rows)), 0)
    if isinstance(thin := compress(rows.detach()), Sparse):  # it kept its zeros for their gradients
        return SparseSizes(2 * count_entries(thin) + ZERO_SHARE * count_entries(rows), 0)
    return _measure_block(count_entries(rows) / rows.shape[-1], rows.shape[-1])


def _measure_samples(part: Expectation) -> SparseSizes:
    (_, count, size), pieces = part.samples.shape, part.pieces.shape[1] // part.terms
    count = 1 if pieces == 1 and not (part.transport or part.reweighting) else count
    nonzeros, fill = (part.terms * each for each in _measure_block(count * pieces, 2 + size / part.terms))
    # A sample that moves has a slope, walls and a cone of its own, for each box that it may pick.
    region = part.transport and part.transport.region
    copies = 12 * region.fees.shape[2] if isinstance(region, BoxMenu) else 32 if region else 1
    return SparseSizes(nonzeros * copies + 8 * count * bool(part.reweighting), fill)


def choose_backend(program: Program, settings: Settings) -> str:
    """A back end that cannot fit the memory is refused here, or by the torch back end's own choice of a route."""
    possible = interior.supports(program)
    if settings.backend == "torch" and not possible:
        raise InputError(
            'backend="torch" cannot solve this, because the cvxpy constraints need more than second-order cones. '
            'Use "cvxpylayers" or "auto".'
        )
    regions = [part.transport.region for part in program._expectations if part.transport]
    if settings.backend == "torch" or (
        settings.backend == "auto" and possible and not all(isinstance(each, Box) for each in regions)
    ):
        return "torch"
    sparse = SparseSizes.of(program)
    if settings.backend == "auto" and possible and (dense := Sizes.of(program)).fitting(settings):
        faster = LEAST_GAIN * sparse.seconds() < dense.seconds(
            len(program.weights), program.weights.device.type != "cpu"
        )
        return "cvxpylayers" if faster and sparse.bytes() <= settings.memory_budget else "torch"
    if sparse.bytes() > settings.memory_budget:
        if settings.backend == "auto" and possible and Sizes.of(program).bytes(None) < sparse.bytes():
            return "torch"  # its refusal names the smaller need
        raise TooLargeError(
            f"One problem with {sparse.nonzeros:,.0f} nonzeros needs about {sparse.bytes() / 1e9:.3g} GB on the "
            f"cvxpylayers back end, and {settings.describe_memory()}. Use fewer samples, variables or limits."
        )
    return "cvxpylayers"
