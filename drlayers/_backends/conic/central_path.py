"""Smoothing: from a cone solver's optimum, Newton's method walks back to the central point at a given gap.

The point solves, with the slack s = matrix·x + constant + δ·(z − z₀),

    cost + ε·(x − x₀) = matrixᵀz          z = barrier·s⁻¹

The regularisations ε and δ, about the optimum (x₀, z₀), make it exist where a variable is free to drift or a cone has
no interior.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._safeguards.conic import CENTRAL_PATH
from ..._solution import Status
from .barriers import build_barriers
from .derivative import OptimalityConditions
from .scalings import join_scalings
from .solvers import Array, ConeProgram, ConeSolution


class Smoothing(NamedTuple):
    gap: float
    rows: slice  # the decision's inequalities
    row_weight: float


class _Walk:
    def __init__(self, program: ConeProgram, optimum: ConeSolution, smoothing: Smoothing) -> None:
        self.program, self.barriers, self.first = program, build_barriers(program.cones), program.cones.zero
        rows = smoothing.rows
        degree = sum(each.degree * each.shape[0] for each in self.barriers) - (rows.stop - rows.start)
        self.barrier = np.full(len(program.constant), (1 - CENTRAL_PATH.decision_share) * smoothing.gap / degree)
        self.barrier[rows] = CENTRAL_PATH.decision_share * smoothing.gap * smoothing.row_weight
        self.proximal = min(CENTRAL_PATH.primal_regularisation, CENTRAL_PATH.regularisation_share * self.barrier.min())
        self.near = False  # whether the steps are small enough to need an exact solve
        self.anchor, self.primal, self.rest = optimum.primal, optimum.primal, optimum.dual
        pairs = [
            each.centred(s, z, mu[:, :1]) for each, s, z, mu in self._groups(optimum.slack, optimum.dual, self.barrier)
        ]
        slacks, duals = zip(*pairs, strict=True)
        self.slack, self.dual = self._joined(0 * optimum.slack, slacks), self._joined(optimum.dual, duals)
        self.pinned = np.zeros(len(self.slack), dtype=bool)  # inequalities that are held as equalities

    def _groups(self, *vectors: Array) -> list[tuple]:
        ends = self.first + np.cumsum([np.prod(each.shape) for each in self.barriers])
        return [
            (each, *(vector[end - np.prod(each.shape) : end].reshape(each.shape) for vector in vectors))
            for each, end in zip(self.barriers, ends, strict=True)
        ]

    def _joined(self, equalities: Array, groups: tuple[Array, ...] | list[Array]) -> Array:
        return np.concatenate([equalities[: self.first], *(group.ravel() for group in groups)])

    def step(self) -> float:
        """One damped Newton step. Returns the full step's size."""
        program, free = self.program, ~self.pinned
        slack, dual = np.where(free, self.slack, 1.0), np.where(free, self.dual, 1.0)
        groups = self._groups(slack, dual, self.barrier)
        equalities = np.ones((self.first, 1, 1)), np.zeros((self.first, 1))
        rotation, scaling = join_scalings([equalities, *(each.scalings(s, z, mu[:, :1]) for each, s, z, mu in groups)])
        scaling = scaling * free
        self.conditions = OptimalityConditions(
            program.matrix,
            rotation,
            scaling + CENTRAL_PATH.dual_regularisation,
            self.proximal,
            CENTRAL_PATH.shift,
        )

        aim = self.barrier * self._joined(slack, [each.inverse(s) for each, s, *_ in groups]) - dual
        centring = scaling * (rotation @ aim)  # the slack's step while the dual stands still
        excess = (
            program.matrix @ self.primal
            + program.constant
            + CENTRAL_PATH.dual_regularisation * (self.dual - self.rest)
            - self.slack
        )
        rhs = program.matrix.T @ self.dual - program.cost - self.proximal * (self.primal - self.anchor)
        solve = self.conditions.exact if self.near else self.conditions.rough
        primal_step, rotated = np.split(solve(np.append(rhs, centring - rotation @ excess)), [len(rhs)])
        dual_step, slack_step = -(rotation.T @ rotated), rotation.T @ (centring + scaling * rotated)

        steps = self._groups(slack, slack_step, dual, dual_step * free)
        shrinking = max(each.rate(*parts) for each, *parts in steps)
        length = 0.9 / max(shrinking, 0.9)
        self.primal = self.primal + length * primal_step
        self.slack, self.dual = self.slack + length * slack_step, self.dual + length * dual_step
        energy = (rotation @ slack_step) ** 2 / scaling.clip(1e-300) + scaling * rotated**2
        return float(np.sqrt((energy / self.barrier).max()))

    def converge(self, limit: int) -> int | None:
        """The number of steps that it took, or None."""
        previous = np.inf
        for count in range(1, limit + 1):
            size = self.step()
            if (
                size < CENTRAL_PATH.accuracy or 0.5 * previous < size < 1e3 * CENTRAL_PATH.accuracy
            ):  # the rest is rounding
                return count
            previous, self.near = size, self.near or size < 1
        return None

    def pin(self) -> None:
        """Hold the inequalities whose slack is only the regularisation's, and take out what that let through."""
        orthant = slice(self.first, self.first + self.program.cones.nonneg)
        self.pinned[orthant] |= (CENTRAL_PATH.dual_regularisation * (self.dual - self.rest) > 0.1 * self.slack)[orthant]
        self.slack, self.rest = np.where(self.pinned, 0.0, self.slack), self.dual


Adjoint = Callable[[Array], tuple[Array, Array]]


def find_central_point(
    program: ConeProgram, optimum: ConeSolution, smoothing: Smoothing, limit: int
) -> tuple[ConeSolution, Adjoint]:
    """The smoothed solution, and its adjoint."""
    walk = _Walk(program._replace(matrix=sparse.csr_array(program.matrix)), optimum, smoothing)
    first = walk.converge(limit)
    walk.pin()
    second = first and walk.converge(limit)
    status = Status.SOLVED if second else Status.OUT_OF_ITERATIONS
    iterations = optimum.iterations + (first or limit) + (second or 0)
    adjoint = partial(walk.conditions.adjoint, walk.conditions.exact)
    return ConeSolution(walk.primal, walk.slack, walk.dual, status, iterations), adjoint
