"""Small batched operations.

Every tensor in the solver has three dimensions: the batch, a vector's entries, and the blocks. There is one block
for each piece and sample, M = J·N in all, with the samples of a piece side by side. Blocks come last so that
elementwise work runs over long contiguous rows.
"""

import torch
from torch import Tensor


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


def symmetric(matrix: Tensor) -> Tensor:
    return torch.lerp(matrix, matrix.mT, 0.5)


def finite(matrix: Tensor) -> Tensor:
    """Eigenvalue routines raise on NaN, which would let one failed problem stop its whole batch."""
    return matrix.nan_to_num(0.0, 0.0, 0.0)


def least_eigenvalue(matrix: Tensor) -> Tensor:
    return torch.linalg.eigvalsh(finite(matrix))[:, :1, None]
