"""Each cone's complementarity, linearised between its slack s and its dual z: ds = −scaling·dz.

In the eigenvectors that s and z share, the scaling is diagonal. For the symmetric cones, the eigenvectors and the
scaling both follow from z − s alone, whether the solver ended on the boundary or inside.
"""

from collections.abc import Iterable, Iterator
from itertools import groupby

import numpy as np
from scipy import sparse

from .solvers import Array, Cones

Scaling = tuple[Array, Array]  # rotations into the eigenvectors, (cones, size, size), and diagonals, (cones, size)


def split(eigenvalues: Array, barrier: float | Array) -> tuple[Array, Array]:
    """The eigenvalues of s and z whose difference is given, and whose product is the barrier."""
    larger = (np.abs(eigenvalues) + np.sqrt(eigenvalues**2 + 4 * barrier)) / 2
    return np.where(eigenvalues > 0, barrier / larger, larger), np.where(eigenvalues > 0, larger, barrier / larger)


def scale_orthant(difference: Array, barrier: float) -> Scaling:
    slack, dual = split(difference, barrier)
    return np.ones((len(difference), 1, 1)), slack / dual


def scale_second_order(difference: Array, barrier: float) -> Scaling:
    count, size = difference.shape
    head, tail = difference[:, :1], difference[:, 1:]
    axes, triangle = np.linalg.qr(tail[..., None], mode="complete")
    slack, dual = split(np.hstack([head + triangle[:, 0], head - triangle[:, 0]]) / np.sqrt(2), barrier)
    rotation = np.zeros((count, size, size))
    rotation[:, 1:, 1:] = axes.transpose(0, 2, 1)
    rotation[:, :2, 0] = 1
    rotation[:, 0, 1:], rotation[:, 1, 1:] = axes[..., 0], -axes[..., 0]
    rotation[:, :2] /= np.sqrt(2)
    around = np.repeat(slack.sum(1, keepdims=True) / dual.sum(1, keepdims=True), size - 2, 1)
    return rotation, np.hstack([slack / dual, around])


def scale_semidefinite(difference: Array, size: int, barrier: float) -> Scaling:
    first, second = np.triu_indices(size)
    scale = np.where(first == second, 1, np.sqrt(2))
    matrices = np.zeros((len(difference), size, size))
    matrices[:, first, second] = matrices[:, second, first] = difference / scale
    eigenvalues, vectors = np.linalg.eigh(matrices)
    slack, dual = split(eigenvalues, barrier)
    left, right = vectors[:, :, first].transpose(0, 2, 1), vectors[:, :, second].transpose(0, 2, 1)
    rotation = (
        (left[..., first] * right[..., second] + left[..., second] * right[..., first]) * np.outer(scale, scale) / 2
    )
    return rotation, (slack[:, first] + slack[:, second]) / (dual[:, first] + dual[:, second])


def _scale_curved(slack: Array, dual: Array, powers: Array | None) -> Scaling:
    """Exponential cones, or power cones, each written as f(s) ≥ 0 for a concave f that bends along one vector."""
    x, y, z = slack.T
    zero, one = np.zeros_like(x), np.ones_like(x)
    y = y.clip(1e-12)
    if powers is None:
        z = z.clip(1e-12)
        margin, normal = y * np.log(z / y) - x, np.stack([-one, np.log(z / y) - 1, y / z], 1)
        bend = np.stack([zero, one, -y / z], 1) / np.sqrt(y)[:, None]
    else:
        x = x.clip(1e-12)
        mean = x**powers * y ** (1 - powers)
        margin, normal = mean - np.abs(z), np.stack([powers * mean / x, (1 - powers) * mean / y, -np.sign(z)], 1)
        bend = np.stack([1 / x, -1 / y, zero], 1) * np.sqrt(powers * (1 - powers) * mean)[:, None]
    multiplier = np.linalg.norm(dual, axis=1) / np.linalg.norm(normal, axis=1)
    _, singular, rotation = np.linalg.svd(np.stack([normal / np.sqrt(margin.clip(1e-12))[:, None], bend, 0 * bend], 1))
    return rotation, 1 / (multiplier[:, None] * singular**2).clip(1e-14)


def _scale_groups(cones: Cones, slack: Array, dual: Array) -> Iterator[Scaling]:
    """In the rows' order, with neighbouring cones of one size taken together."""
    start, difference = cones.zero, dual - slack
    barrier = max(abs(float(slack[start:] @ dual[start:])) / max(1, len(slack) - start), 1e-16)

    def rows(count: int, size: int, *vectors: Array) -> list[Array]:
        nonlocal start
        start += count * size
        return [vector[start - count * size : start].reshape(count, size) for vector in vectors]

    yield np.ones((cones.zero, 1, 1)), np.zeros((cones.zero, 1))
    yield scale_orthant(rows(cones.nonneg, 1, difference)[0], barrier)
    for size, group in groupby(cones.soc):
        yield scale_second_order(rows(len(list(group)), size, difference)[0], barrier)
    for size, group in groupby(cones.psd):
        yield scale_semidefinite(rows(len(list(group)), size * (size + 1) // 2, difference)[0], size, barrier)
    for count, powers in ((cones.exp, None), (len(cones.p3d), np.array(cones.p3d))):
        if count:
            slacks, duals = rows(count, 3, slack, dual)
            yield _scale_curved(slacks, duals, powers)


def _join_blocks(groups: tuple[Array, ...]) -> sparse.csr_array:
    sizes = np.concatenate([np.full(blocks.shape[0] * blocks.shape[1], blocks.shape[1]) for blocks in groups])
    columns, start = [], 0
    for count, size, _ in (blocks.shape for blocks in groups):
        columns.append(np.repeat(start + np.arange(count * size).reshape(count, size), size, 0).ravel())
        start += count * size
    entries = np.concatenate([blocks.ravel() for blocks in groups])
    return sparse.csr_array((entries, np.concatenate(columns), np.append(0, sizes.cumsum())), shape=(start, start))


def join_scalings(groups: Iterable[Scaling]) -> tuple[sparse.csr_array, Array]:
    """All the cones together: one sparse rotation, and each rotated row's scaling."""
    rotations, diagonals = zip(*groups, strict=True)
    return _join_blocks(rotations), np.concatenate([part.ravel() for part in diagonals])


def scale_at_optimum(cones: Cones, slack: Array, dual: Array) -> tuple[sparse.csr_array, Array]:
    return join_scalings(_scale_groups(cones, slack, dual))
