"""Random cvxpy expressions in an outcome, variables and parameters.

Each is a function of its `Leaves`, so that it can be written with an `Uncertain` or with one sample's numbers.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

SIZE = 3  # of the outcome, and of the vector variable and parameter


class Leaves(NamedTuple):
    outcome: Any
    vector: Any  # variables
    matrix: Any  # (2, SIZE)
    weights: Any  # parameters, at least zero
    shift: Any  # a scalar one of any sign


Build = Callable[[Leaves], Any]


def _shape(build: Build) -> tuple[int, ...]:
    zeros = cp.Constant(np.ones(SIZE))
    return build(Leaves(zeros, zeros, cp.Constant(np.ones((2, SIZE))), zeros, cp.Constant(1.0))).shape


class Writer:
    def __init__(self, random: np.random.Generator, smooth: bool) -> None:
        """Unless `smooth`, an expression is piecewise affine in the outcome."""
        self.random, self.smooth = random, smooth

    def pick(self, options: Sequence[Any]) -> Any:
        return options[int(self.random.integers(len(options)))]

    def affine(self) -> Build:
        offset, mix = self.random.normal(size=SIZE), self.random.normal(size=(2, SIZE))
        build = self.pick(
            [
                lambda v: v.outcome - v.vector,
                lambda v: cp.multiply(v.outcome, v.vector) + v.shift,
                lambda v: v.matrix @ v.outcome - mix @ v.vector,
                lambda v: (offset + cp.multiply(v.weights, v.outcome)) @ v.vector + v.outcome[0],
                lambda v: v.matrix - cp.vstack([v.outcome, v.shift * v.outcome[::-1]]),
                lambda v: cp.outer(v.outcome[:2], v.vector) / (1 + v.weights[0]) + mix,
                lambda v: v.outcome[None, :] + v.matrix,
                lambda v: cp.convolve(offset[:2], v.outcome[:2] + v.vector[1:]),
                lambda v: cp.kron(mix[:1, :2], cp.reshape(v.outcome[1:] - v.vector[0], (2, 1), order="C")),
            ]
        )
        return self.rearrange(build, signed=True)

    def rearrange(self, build: Build, signed: bool) -> Build:
        """Through an affine atom. Unless `signed`, it rises with each entry."""
        shape = _shape(build)
        size, axis, order = int(np.prod(shape)), int(self.random.integers(max(1, len(shape)))), self.pick("CF")
        factors = self.random.normal(size=shape) if signed else self.random.random(shape)
        places, mask = self.random.integers(size, size=2), np.arange(size).reshape(shape) % 2 == 0
        atoms = [lambda e: e, lambda e: cp.multiply(factors, e), lambda e: cp.vec(e, order=order)[places]]
        if shape:
            atoms += [lambda e: cp.cumsum(e, axis), lambda e: e[mask], lambda e: e[..., ::-1], lambda e: e.T]
            atoms += [
                lambda e: cp.sum(e, axis, keepdims=True),
                lambda e: cp.mean(e, axis),
                lambda e: cp.stack([e, e])[1],
            ]
            atoms += [lambda e: cp.diff(e, axis=axis)] * (signed and shape[axis] > 1)
        if len(shape) == 1:
            atoms += [lambda e: cp.trace(cp.diag(e)), lambda e: cp.hstack([e[:1], 0.3]), lambda e: factors @ e]
        if len(shape) == 2:
            atoms += [lambda e: cp.reshape(e, shape[::-1], order=order), lambda e: cp.diag(e @ factors.T)]
        atom = self.pick(atoms)
        return lambda v: atom(build(v))

    def convex(self, depth: int) -> Build:
        inner, other = self.convex(depth - 1) if depth else self.affine(), self.affine()
        shape = _shape(inner)
        axis, level = self.pick([None, *range(len(shape))]), self.random.normal()
        rising = [
            lambda e, v: cp.pos(e),
            lambda e, v: cp.maximum(e, cp.sum(other(v)), level),
            lambda e, v: cp.max(e, axis),
            lambda e, v: cp.sum_largest(cp.hstack([cp.vec(e, order="C")[:3], v.shift]), 1.5),
            lambda e, v: cp.dotsort(cp.hstack([cp.vec(e, order="C")[:2], level]), [2.0, 0.5]),
            lambda e, v: cp.norm1(cp.pos(e)),
            lambda e, v: v.weights[1] * e + cp.abs(cp.sum(other(v))),
            lambda e, v: cp.pos(e + cp.norm(v.vector) + cp.square(v.matrix[0, 0])),
            lambda e, v: cp.cummax(cp.vec(e, order="C")[:3]),
        ]
        symmetric = [
            lambda e, v: cp.abs(e),
            lambda e, v: -cp.minimum(e, v.vector[0]),
            lambda e, v: -cp.min(e, axis),
            lambda e, v: cp.norm(cp.vec(e, order="C"), 1),
            lambda e, v: cp.norm_inf(e, axis),
            lambda e, v: cp.scalene(e, 2.0, 0.5),
        ]
        if self.smooth:
            rising += [lambda e, v: cp.logistic(e), lambda e, v: cp.log_sum_exp(e, axis), lambda e, v: cp.exp(e / 8)]
            rising += [
                lambda e, v: cp.square(cp.pos(e)) / 4,
                lambda e, v: cp.pos(e) ** 1.5 + cp.abs(v.outcome[0]) * v.vector[0],
            ]
            symmetric += [
                lambda e, v: cp.huber(e, 0.7),
                lambda e, v: cp.sum_squares(e),
                lambda e, v: cp.pnorm(e, 2, axis),
            ]
            symmetric += [
                lambda e, v: cp.pnorm(cp.vec(e, order="C"), 3),
                lambda e, v: cp.quad_over_lin(e, 2 + v.vector[0]),
            ]
        atom = self.pick(rising if depth else rising + 2 * symmetric)
        return self.rearrange(lambda v: atom(inner(v), v), signed=False)

    def loss(self) -> Build:
        build = self.convex(int(self.random.integers(2)))
        return lambda v: cp.sum(cp.vec(build(v), order="C")[:4])  # more entries would have too many pieces

    def cost(self) -> Build:
        """It is certain, and makes the decision unique."""
        target = self.random.normal(size=SIZE) / 2
        other = self.pick(
            [
                lambda v: v.weights @ cp.abs(v.vector - target),
                lambda v: cp.quad_form(v.vector, np.eye(SIZE) + np.outer(target, target)),
                lambda v: cp.sum(cp.norm(v.matrix, 2, axis=0)) + v.shift * v.vector[0],
                lambda v: cp.sum_squares(cp.cumsum(v.vector) - v.shift) * v.weights[2],
                lambda v: cp.sum(cp.huber(v.vector - target, 0.2)),
                lambda v: -cp.sum(cp.log(2 + v.vector)),
                lambda v: cp.sigma_max(v.matrix) - cp.geo_mean(2 + v.vector),
            ]
        )
        return lambda v: 0.3 * other(v) + 0.2 * cp.sum_squares(v.vector) + 0.1 * cp.sum_squares(v.matrix)
