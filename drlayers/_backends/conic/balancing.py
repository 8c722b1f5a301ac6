"""Units for the rows and the helper variables that cvxpy writes. None of them changes what a constraint means."""

from typing import Any

import numpy as np
from scipy import sparse

from .solvers import Array, Cones

# A limit that is farther than this many sizes is scaled by its distance.
FAR = 100.0


def balance(matrix: Any, constant: Array, cones: Cones, entries: int, size: float) -> tuple[Any, Array]:
    """Rows (constant, x, helpers) that are about one at a decision x of this size, with helpers of about one.

    Each row's divisor comes with them, or zero for a row that was mixed with another.
    """
    lengths = [1] * (cones.zero + cones.nonneg) + [*cones.soc, *(order * (order + 1) // 2 for order in cones.psd)]
    lengths += [3] * (cones.exp + len(cones.p3d))
    starts = np.cumsum(lengths) - lengths
    turn, fixed, free = _find_squares(
        matrix, constant, starts[cones.zero + cones.nonneg :][: len(cones.soc)], cones.soc
    )
    matrix, constant = sparse.coo_array(turn @ matrix), turn @ constant
    matrix.eliminate_zeros()
    units, factors = np.where(np.arange(matrix.shape[1]) < entries, size, 0.0), np.ones(len(constant))

    def measure(row_factors: Array) -> Array:
        """The largest term in each row's cone."""
        largest = np.zeros(len(constant))
        np.maximum.at(largest, matrix.row, abs(matrix.data) * row_factors[matrix.row] * units[matrix.col])
        return np.maximum.reduceat(largest, starts).repeat(lengths)

    # A helper is as large as the terms that it is compared with. Each pass reaches one level further from x.
    while True:
        tails = measure(np.where(np.isin(np.arange(len(constant)), free), 0.0, 1.0))[fixed]
        factors[fixed] = np.where(tails > 0, tails / constant[fixed], 1.0)
        factors[free], found = 1 / factors[fixed], np.zeros_like(units)
        np.maximum.at(found, matrix.col, (measure(factors) / factors)[matrix.row] / abs(matrix.data))
        if not found[units == 0].any():
            break
        units = np.where(units == 0, found, units)
    units[units == 0] = size
    divisors, orthant = measure(factors), slice(cones.zero, cones.zero + cones.nonneg)
    divisors[orthant] = np.maximum(divisors, constant / FAR)[orthant]
    divisors[divisors == 0], units[:entries] = 1.0, 1.0
    rows = sparse.hstack([constant[:, None], matrix @ sparse.diags_array(units)])
    balanced = sparse.csr_array(turn @ sparse.diags_array(factors / divisors) @ rows)
    divisors[fixed] = divisors[free] = 0.0
    return balanced, divisors


def _find_squares(matrix: Any, constant: Array, starts: Any, sizes: tuple[int, ...]) -> tuple[Any, Any, Any]:
    """cvxpy writes ‖x‖² ≤ t as ‖(1 − t, 2x)‖ ≤ 1 + t, which is badly scaled unless x is about one in size.

    With p and q the sum and the difference of its first two rows, such a cone says p·q ≥ ‖2x‖². So the constant one may
    be multiplied, and the other divided, by any factor. This gives the turn to p and q, which is its own inverse, and
    the places of the constant rows and of the others.
    """
    turn, fixed, free = sparse.lil_array(sparse.eye_array(len(constant))), [], []
    for start in (start for start, size in zip(starts, sizes, strict=True) if size > 2):
        for place, sign in enumerate((1, -1)):
            if (
                constant[start] + sign * constant[start + 1] > 0
                and not abs(matrix[[start]] + sign * matrix[[start + 1]]).sum()
            ):
                turn[start : start + 2, start : start + 2] = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
                fixed.append(start + place)
                free.append(start + 1 - place)
                break
    return turn.tocsr(), np.array(fixed, dtype=int), np.array(free, dtype=int)
