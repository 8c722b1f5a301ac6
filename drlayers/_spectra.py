"""Eigendecompositions of batches of symmetric matrices. The package calls torch's only from here."""

from collections.abc import Callable

import torch
from torch import Tensor

from ._records import Record, concatenate, map_tensors

# CUDA's batched routine is reported to crash above about 31,000 matrices, and its workspace grows with their number.
MOST_MATRICES = 4096


def _run_in_groups(function: Callable[[Tensor], Record], matrices: Tensor) -> Record:
    batch = matrices.shape[:-2]
    if batch.numel() <= MOST_MATRICES:
        return function(matrices)
    results = concatenate([function(group) for group in matrices.flatten(0, -3).split(MOST_MATRICES)])
    return map_tensors(lambda result: result.unflatten(0, batch), results)


def eigenvalues(matrices: Tensor) -> Tensor:
    """(..., K, K) to (..., K), ascending."""
    return _run_in_groups(torch.linalg.eigvalsh, matrices)


def eigenpairs(matrices: Tensor, passed_as: str = "U") -> tuple[Tensor, Tensor]:
    """The eigenvalues, and the eigenvectors as columns, from the lower triangle."""
    # LAPACK reduces an upper triangle from its last row up, which suits matrices that grow down the diagonal.
    given = matrices.mT if passed_as == "U" else matrices
    return _run_in_groups(lambda group: tuple(torch.linalg.eigh(group, UPLO=passed_as)), given)
