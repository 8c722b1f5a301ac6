"""The worst case of a concave quadratic loss. One point a sample is exact, so the primal is a small convex program."""

import cvxpy as cp
import numpy as np

from ..._errors import EmptySetError, SolverError
from ..._problem.program import Program
from .regions import REGIONS


def find_nearest_points(program: Program, root: np.ndarray, origin: np.ndarray, place: str) -> np.ndarray:
    """The points that minimise E‖(origin + ξ)·root‖² in the set of a program with one item, on the CPU."""
    transport = program.transport
    assert transport
    samples, weights, region = program.samples[0].numpy(), program.weights[0].numpy(), transport.region
    points, constraints, limits = REGIONS[type(region)].points(region, weights)
    if program.certain is not None:
        constraints.append((points - samples)[:, program.certain[0].numpy() > 0] == 0)
    scale = np.sqrt(weights)[:, None]
    lengths = cp.multiply(weights ** (1 / transport.order), cp.norm(points - samples, transport.norm, axis=1))
    constraints.append(cp.norm(lengths, transport.order) <= float(transport.radius))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.multiply(scale, (points + origin[None]) @ root))), constraints)
    try:
        problem.solve(cp.CLARABEL, canon_backend="SCIPY")
    except cp.SolverError as error:
        raise SolverError(f"The worst case was not found{place}: {error}") from None
    if problem.status == cp.INFEASIBLE:
        raise EmptySetError(f"The ambiguity set is empty{place}. Enlarge sigma0 or radius.")
    if problem.status != cp.OPTIMAL:
        raise SolverError(f"The worst case was not found{place}: Clarabel ended as {problem.status}.")
    return points.value.clip(*limits)
