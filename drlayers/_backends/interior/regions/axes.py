"""The rotation that makes vectors of very different lengths orthogonal, whichever library finds the eigenvectors.

The lengths grow from column to column. Householder's reduction keeps the short ones accurate only if it begins at the
long end. LAPACK's does for an upper triangle, but cuSOLVER does not say, so each device is asked.
"""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from ...._spectra import eigenpairs
from ...guards import run_apart
from ..algebra import zero_nonfinite

Way = Callable[[Tensor], Tensor]
WAYS: tuple[Way, ...] = (
    lambda gram: eigenpairs(gram)[1],
    lambda gram: eigenpairs(gram, "L")[1],
    lambda gram: eigenpairs(gram.flip(1, 2))[1].flip(1),
)
PROBED_ORDER, ORTHOGONAL = 8, 1e-8


def find_orthogonal_axes(vectors: Tensor) -> Tensor:
    """(B, K, R) to (B, R, R)."""
    return _choose_way(vectors.device)(zero_nonfinite(vectors.mT.bmm(vectors)))


@cache
def _choose_way(device: torch.device) -> Way:
    def is_accurate(way: Way) -> bool:
        noise = torch.arange(2 * PROBED_ORDER**2, dtype=torch.float64).square().sin().view(2, PROBED_ORDER, -1)
        vectors = (noise * torch.logspace(-7, 0, PROBED_ORDER, dtype=torch.float64)).to(device)
        turned = vectors @ way(vectors.mT @ vectors)
        units = turned / turned.norm(dim=1, keepdim=True)
        return bool((units.mT @ units).triu(1).abs().max() < ORTHOGONAL)

    return run_apart(lambda: next(filter(is_accurate, WAYS), WAYS[0]))
