"""The logarithmic barrier of each kind of cone, for many cones of one size at a time. Points are (cones, size)."""

from abc import ABC, abstractmethod
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from .scalings import Scaling, scale_orthant, scale_second_order, scale_semidefinite, split
from .solvers import Array, Cones


class Barrier(ABC):
    degree: int  # of one cone

    def __init__(self, count: int, size: int) -> None:
        self.shape = count, size

    @abstractmethod
    def centred(self, slack: Array, dual: Array, barrier: Array) -> tuple[Array, Array]:
        """A pair on the central path, near one that is complementary."""

    @abstractmethod
    def inverse(self, slack: Array) -> Array:
        """Minus the barrier's gradient. On the central path, the dual is the barrier parameter times this."""

    @abstractmethod
    def scalings(self, slack: Array, dual: Array, barrier: Array) -> Scaling: ...

    @abstractmethod
    def rate(self, slack: Array, slack_step: Array, dual: Array, dual_step: Array) -> float:
        """The boundary is a step of length at least 1/rate away."""


class Symmetric(Barrier):
    """A cone whose points have eigenvalues. Its scalings are those of Nesterov and Todd's scaling point."""

    @abstractmethod
    def spectrum(self, point: Array) -> tuple[Array, Array]:
        """The eigenvalues, and the frame that `built` needs."""

    @abstractmethod
    def built(self, eigenvalues: Array, frame: Array) -> Array: ...

    @abstractmethod
    def sandwich(self, outer: Array, inner: Array) -> Array:
        """outer·inner·outer."""

    @abstractmethod
    def _scaling(self, difference: Array) -> Scaling: ...

    def power(self, point: Array, exponent: float) -> Array:
        eigenvalues, frame = self.spectrum(point)
        return self.built(np.maximum(eigenvalues, 1e-16 * eigenvalues.max(1, keepdims=True)) ** exponent, frame)

    def centred(self, slack: Array, dual: Array, barrier: Array) -> tuple[Array, Array]:
        eigenvalues, frame = self.spectrum(dual - slack)
        of_slack, of_dual = split(eigenvalues, barrier)
        return self.built(of_slack, frame), self.built(of_dual, frame)

    def inverse(self, slack: Array) -> Array:
        return self.power(slack, -1)

    def scalings(self, slack: Array, dual: Array, barrier: Array) -> Scaling:
        root = self.power(slack, 0.5)
        eigenvalues, frame = self.spectrum(self.sandwich(root, self.power(self.sandwich(root, dual), -0.5)))
        return self._scaling(self.built(1 / eigenvalues - eigenvalues, frame))

    def rate(self, slack: Array, slack_step: Array, dual: Array, dual_step: Array) -> float:
        pairs = (slack, slack_step), (dual, dual_step)
        return max(-self.spectrum(self.sandwich(self.power(point, -0.5), step))[0].min() for point, step in pairs)


class Orthant(Symmetric):
    degree = 1

    def spectrum(self, point: Array) -> tuple[Array, Array]:
        return point, point

    def built(self, eigenvalues: Array, frame: Array) -> Array:
        return eigenvalues

    def sandwich(self, outer: Array, inner: Array) -> Array:
        return outer**2 * inner

    def _scaling(self, difference: Array) -> Scaling:
        return scale_orthant(difference, 1.0)


class SecondOrder(Symmetric):
    degree = 2

    def spectrum(self, point: Array) -> tuple[Array, Array]:
        length = np.linalg.norm(point[:, 1:], axis=1, keepdims=True)
        return (point[:, :1] + length * [1, -1]) / np.sqrt(2), point[:, 1:] / length.clip(1e-300)

    def built(self, eigenvalues: Array, frame: Array) -> Array:
        larger, smaller = eigenvalues[:, :1], eigenvalues[:, 1:]
        return np.hstack([larger + smaller, (larger - smaller) * frame]) / np.sqrt(2)

    def sandwich(self, outer: Array, inner: Array) -> Array:
        determinant = self.spectrum(outer)[0].prod(1, keepdims=True)
        return outer * (outer * inner).sum(1, keepdims=True) - determinant * np.hstack([inner[:, :1], -inner[:, 1:]])

    def _scaling(self, difference: Array) -> Scaling:
        return scale_second_order(difference, 1.0)


class Semidefinite(Symmetric):
    def __init__(self, count: int, order: int) -> None:
        super().__init__(count, order * (order + 1) // 2)
        self.degree, self.upper = order, np.triu_indices(order)
        self.scale = np.where(np.equal(*self.upper), 1, np.sqrt(2))

    def _matrices(self, point: Array) -> Array:
        matrices, (first, second) = np.empty((len(point), self.degree, self.degree)), self.upper
        matrices[:, first, second] = matrices[:, second, first] = point / self.scale
        return matrices

    def _point(self, matrices: Array) -> Array:
        return matrices[:, *self.upper] * self.scale

    def spectrum(self, point: Array) -> tuple[Array, Array]:
        return np.linalg.eigh(self._matrices(point))

    def built(self, eigenvalues: Array, frame: Array) -> Array:
        return self._point(frame * eigenvalues[:, None] @ frame.transpose(0, 2, 1))

    def sandwich(self, outer: Array, inner: Array) -> Array:
        return self._point(self._matrices(outer) @ self._matrices(inner) @ self._matrices(outer))

    def _scaling(self, difference: Array) -> Scaling:
        return scale_semidefinite(difference, self.degree, 1.0)


class Curved(Barrier):
    """Exponential cones, or power cones. The barrier is −Σ log of concave margins, and the scalings are its own."""

    def __init__(self, count: int, powers: Array | None) -> None:
        super().__init__(count, 3)
        self.powers, self.degree = powers, 3 if powers is None else 4
        self.inward = np.array([-1.0, 1, 1] if powers is None else [1.0, 1, 0])

    def _margins(self, slack: Array) -> tuple[Array, Array, Array]:
        """The margins (cones, m), their gradients (cones, m, 3), and a root of minus their curvature (cones, 3)."""
        (x, y, z), axes = slack.T, np.broadcast_to(np.eye(3)[:, None], (3, len(slack), 3))
        one, powers = np.ones_like(x), self.powers
        with np.errstate(all="ignore"):  # outside the cone they are NaN, which `_inside` reads as such
            if powers is None:
                margin = y * np.log(z / y) - x
                normals = [np.stack([-one, np.log(z / y) - 1, y / z], 1), axes[1], axes[2]]
                bend = np.stack([0 * one, one, -y / z], 1) / np.sqrt(y * margin)[:, None]
                return np.stack([margin, y, z], 1), np.stack(normals, 1), bend
            mean = x**powers * y ** (1 - powers)
            normal = np.stack([powers * mean / x, (1 - powers) * mean / y, 0 * one], 1)
            curvature = powers * (1 - powers) * mean * (1 / (mean - z) + 1 / (mean + z))
            bend = np.stack([1 / x, -1 / y, 0 * one], 1) * np.sqrt(curvature)[:, None]
        normals = [normal - axes[2], normal + axes[2], axes[0], axes[1]]
        return np.stack([mean - z, mean + z, x, y], 1), np.stack(normals, 1), bend

    def _inside(self, slack: Array) -> NDArray[np.bool_]:
        return np.all(self._margins(slack)[0] > 0, axis=1, keepdims=True)

    def centred(self, slack: Array, dual: Array, barrier: Array) -> tuple[Array, Array]:
        depth = barrier / np.maximum(np.abs(dual @ self.inward)[:, None], np.sqrt(barrier))
        while not (inside := self._inside(slack + depth * self.inward)).all():
            depth = np.where(inside, depth, 2 * depth)
        slack = slack + depth * self.inward
        return slack, barrier * self.inverse(slack)

    def inverse(self, slack: Array) -> Array:
        margins, normals, _ = self._margins(slack)
        return (normals / margins[..., None]).sum(1)

    def scalings(self, slack: Array, dual: Array, barrier: Array) -> Scaling:
        margins, normals, bend = self._margins(slack)
        _, singular, rotation = np.linalg.svd(np.concatenate([normals / margins[..., None], bend[:, None]], 1))
        return rotation, 1 / (barrier * singular**2)

    def rate(self, slack: Array, slack_step: Array, dual: Array, dual_step: Array) -> float:
        rate = 0.5
        while rate < 1e12 and not self._inside(slack + slack_step / rate).all():
            rate *= 1.5
        return 1.5 * rate


def build_barriers(cones: Cones) -> list[Barrier]:
    """In the order of the rows after the equalities."""
    found: list[Barrier] = [Orthant(cones.nonneg, 1)]
    found += [SecondOrder(len(list(group)), size) for size, group in groupby(cones.soc)]
    found += [Semidefinite(len(list(group)), order) for order, group in groupby(cones.psd)]
    found += [Curved(cones.exp, None), Curved(len(cones.p3d), np.array(cones.p3d))]
    return [barrier for barrier in found if barrier.shape[0]]
