"""Small batched operations.

Every tensor in the solver has three dimensions: the batch, a vector's entries, and the blocks. There is one block
for each piece and sample, M = J·N in all, with the samples of a piece side by side. Blocks come last so that
elementwise work runs over long contiguous rows.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._records import Record, map_tensors
from ..._safeguards.interior import REGULARISATION
from ..._spectra import eigenvalues
from .control import is_recording, when
from .streams import cached_on_device

# Rows of a large symmetric product that are formed at once. On a tape, one more product costs next to nothing.
PANEL, TAPED_PANEL = 192, 10


@cached_on_device
def unit_matrix(size: int, device: torch.device) -> Tensor:
    return torch.eye(size, dtype=torch.float64, device=device)


class Affine(NamedTuple):
    constant: Tensor  # (B, rows, 1)
    matrix: Tensor  # (B, rows, n)

    @staticmethod
    def of(rows: Tensor) -> "Affine":
        return Affine(rows[..., :1], rows[..., 1:].contiguous())

    def __call__(self, variables: Tensor) -> Tensor:
        return self.constant.baddbmm(self.matrix, variables)


def dot(left: Tensor, right: Tensor) -> Tensor:
    """Each block's inner product, (B, 1, M)."""
    return (left * right).sum(1, keepdim=True)


def weighted_sum(values: Tensor, weights: Tensor) -> Tensor:
    """The sum over blocks, (B, entries, 1)."""
    return (values * weights).sum(2, keepdim=True)


def total(values: Tensor) -> Tensor:
    return values.sum((1, 2), keepdim=True)


def largest(values: Tensor) -> Tensor:
    return values.amax((1, 2), keepdim=True)


def smallest(values: Tensor) -> Tensor:
    return values.amin((1, 2), keepdim=True)


def magnitude(values: Tensor) -> Tensor:
    return largest(values.abs())


def interpolate(first: Record, second: Record, share: Tensor) -> Record:
    return map_tensors(lambda one, other: torch.lerp(one, other, share), first, second)


def symmetrise(matrix: Tensor) -> Tensor:
    return torch.lerp(matrix, matrix.mT, 0.5)


def add_lower(matrix: Tensor, left: Tensor, right: Tensor) -> None:
    """Add left·rightᵀ in place, at least on and below the diagonal."""
    height, columns = (TAPED_PANEL, right.mT.contiguous()) if is_recording() else (PANEL, right.mT)
    for start in range(0, matrix.shape[1], height):
        rows = slice(start, start + height)
        matrix[:, rows, : rows.stop].baddbmm_(left[:, rows], columns[..., : rows.stop])


def zero_nonfinite(matrix: Tensor) -> Tensor:
    """Eigenvalue routines raise on NaN, which would let one failed problem stop its whole batch."""
    return matrix.nan_to_num(0.0, 0.0, 0.0)


def least_eigenvalue(matrix: Tensor) -> Tensor:
    return eigenvalues(zero_nonfinite(matrix))[:, :1, None]


def factor_definite(matrix: Tensor) -> Tensor:
    """The Cholesky factor. Where rounding has left the matrix indefinite, its diagonal is raised in place."""
    root, failed = torch.linalg.cholesky_ex(matrix)
    when(failed, lambda: _factor_again(matrix, root, failed, *REGULARISATION.retries))
    return root


def _factor_again(matrix: Tensor, root: Tensor, failed: Tensor, boost: float, *larger: float) -> None:
    """As a closure this would refer to itself, and keep each iteration's matrices until the collector runs."""
    diagonal = matrix.diagonal(dim1=1, dim2=2)
    diagonal.add_(diagonal.abs().clamp_min(1) * (failed > 0)[:, None], alpha=boost)
    map_tensors(Tensor.copy_, (root, failed), torch.linalg.cholesky_ex(matrix))
    if larger:
        when(failed, lambda: _factor_again(matrix, root, failed, *larger))


def solve_factored(root: Tensor, rhs: Tensor) -> Tensor:
    """(root·rootᵀ)⁻¹·rhs, for a lower triangular root."""
    return torch.linalg.solve_triangular(root.mT, torch.linalg.solve_triangular(root, rhs, upper=False), upper=True)


def orthonormalise(columns: Tensor) -> Tensor:
    """Each pass of Cholesky's method gains six digits, and unlike Householder's it is batched on every device."""
    for shift in REGULARISATION.gram_shifts:
        gram = columns.mT @ columns
        gram.diagonal(dim1=-2, dim2=-1).mul_(1 + shift)
        columns = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(gram).L, columns.mT, upper=False).mT
    return columns


def mirror_lower(matrix: Tensor) -> Tensor:
    return matrix.where(torch.ones_like(matrix[0], dtype=torch.bool).tril(), matrix.mT)
