"""Calling Clarabel, SCS and Moreau on one cone program, and reading how each ended."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._errors import InputError
from ..._safeguards.conic import CONE_SOLVERS
from ..._solution import Status
from ..settings import Settings

Array = NDArray[np.float64]

SMALL = 2_000  # rows


class Cones(NamedTuple):
    """How many there are of each kind, or their sizes or powers, in the order that SCS lists them."""

    zero: int
    nonneg: int
    soc: tuple[int, ...]
    psd: tuple[int, ...]
    exp: int
    p3d: tuple[float, ...]

    @staticmethod
    def of(dims: Any) -> "Cones":
        return Cones(dims.zero, dims.nonneg, tuple(dims.soc), tuple(dims.psd), dims.exp, tuple(dims.p3d))


class ConeProgram(NamedTuple):
    """Minimise cost·x with matrix·x + constant in the cones."""

    cost: Array
    matrix: Any
    constant: Array
    cones: Cones


class ConeSolution(NamedTuple):
    primal: Array
    slack: Array
    dual: Array
    status: Status
    iterations: int

    @property
    def gap(self) -> float:
        return abs(float(self.slack @ self.dual))


_TOLERANCES = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
_STATUSES = {
    "Solved": Status.SOLVED,
    "AlmostSolved": Status.SOLVED,
    "PrimalInfeasible": Status.INFEASIBLE,
    "AlmostPrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
    "AlmostDualInfeasible": Status.UNBOUNDED,
    "MaxIterations": Status.OUT_OF_ITERATIONS,
}


def run(program: ConeProgram, settings: Settings) -> ConeSolution:
    if settings.solver == "scs":
        return _run_scs(program, settings)
    # A solver that chases a tight aim can spoil a good iterate, so after trouble it tries again with a looser one
    # and shorter steps.
    for aim, step in ((1 / CONE_SOLVERS.leeway, 0.99), (1.0, 0.9), (CONE_SOLVERS.leeway, 0.7)):
        tolerances = dict.fromkeys(_TOLERANCES, aim * settings.tolerance)
        tolerances |= {f"reduced_{name}": CONE_SOLVERS.leeway * settings.tolerance for name in _TOLERANCES}
        options = tolerances | {"max_step_fraction": step}
        if settings.solver == "clarabel":
            solution = _run_clarabel(program, settings, options)
            loose = solution.gap > settings.tolerance * max(1.0, abs(float(program.cost @ solution.primal)))
            if solution.status == Status.SOLVED and loose and len(program.constant) < SMALL:
                # It stalled within the leeway. Shorter steps often get further, and here they cost little.
                again = _run_clarabel(program, settings, options | {"max_step_fraction": 0.8 * step})
                solution = again if again.status == Status.SOLVED and again.gap < solution.gap else solution
        else:
            solution = _run_moreau(program, settings, options)
        if solution.status != Status.NUMERICAL_TROUBLE:
            break
    return solution


def gains_from_residuals(program: ConeProgram, solution: ConeSolution, tolerance: float) -> bool:
    """A solver allows residuals relative to its largest variable, and a large multiplier turns them into value."""
    if solution.status != Status.SOLVED:
        return False
    gain = abs(solution.dual) @ abs(program.matrix @ solution.primal + program.constant - solution.slack)
    value = max(1.0, abs(float(program.cost @ solution.primal)))
    return bool(gain > CONE_SOLVERS.residual_gain * tolerance**0.5 * value)


def _reorder_for_clarabel(program: ConeProgram) -> tuple[tuple[Any, ...], NDArray[np.intp]]:
    """Clarabel's arguments P, q, A and b, and the order that puts its rows back. It lists a matrix differently."""
    cones, order = program.cones, np.arange(len(program.constant))
    start = cones.zero + cones.nonneg + sum(cones.soc)
    for size in cones.psd:
        columns, rows = np.triu_indices(size)
        order[start : start + len(rows)] = start + np.lexsort((columns, rows))
        start += len(rows)
    quadratic = sparse.csc_matrix((len(program.cost),) * 2)
    matrix = sparse.csc_matrix(-(program.matrix[order] if cones.psd else program.matrix))
    matrix.sort_indices()
    return (quadratic, program.cost, matrix, program.constant[order]), np.argsort(order)


def _read(result: Any, back: NDArray[np.intp], status: object, iterations: int) -> ConeSolution:
    outcome = _STATUSES.get(str(status), Status.NUMERICAL_TROUBLE)
    return ConeSolution(np.array(result.x), np.array(result.s)[back], np.array(result.z)[back], outcome, iterations)


def _run_clarabel(program: ConeProgram, settings: Settings, given: dict[str, float]) -> ConeSolution:
    import clarabel

    dims = program.cones
    cones = [clarabel.ZeroConeT(dims.zero), clarabel.NonnegativeConeT(dims.nonneg)]
    cones += [*map(clarabel.SecondOrderConeT, dims.soc), *map(clarabel.PSDTriangleConeT, dims.psd)]
    cones += [*[clarabel.ExponentialConeT()] * dims.exp, *map(clarabel.PowerConeT, dims.p3d)]
    options = clarabel.DefaultSettings()
    # A decomposed matrix's dual is filled in arbitrarily, and the derivative needs the central one.
    options.chordal_decomposition_enable = False
    options.verbose, options.max_iter = settings.verbose, settings.max_iterations
    for name, value in given.items():
        setattr(options, name, value)
    arguments, back = _reorder_for_clarabel(program)
    result = clarabel.DefaultSolver(*arguments, cones, options).solve()
    return _read(result, back, result.status, result.iterations)


def _run_moreau(program: ConeProgram, settings: Settings, given: dict[str, float]) -> ConeSolution:
    try:
        import moreau
    except ImportError:
        raise InputError('solver="moreau" needs the extra "moreau": pip install ".[moreau]" in the project.') from None

    dims = program.cones
    if dims.psd:
        raise InputError('solver="moreau" does not take semidefinite cones, which LinearCRSO and Moment need.')
    cones = moreau.Cones(
        num_zero_cones=dims.zero,
        num_nonneg_cones=dims.nonneg,
        so_cone_dims=list(dims.soc),
        num_exp_cones=dims.exp,
        power_alphas=list(dims.p3d),
    )
    method = moreau.IPMSettings(**given)
    options = moreau.Settings(
        solver="ipm", max_iter=settings.max_iterations, ipm_settings=method, device="cpu", verbose=settings.verbose
    )
    arguments, back = _reorder_for_clarabel(program)
    solver = moreau.Solver(*arguments, cones, options)
    result = solver.solve()
    return _read(result, back, solver.info.status.name, solver.info.iterations)


def _run_scs(program: ConeProgram, settings: Settings) -> ConeSolution:
    import scs

    dims = program.cones
    cones = {"z": dims.zero, "l": dims.nonneg, "q": [*dims.soc], "s": [*dims.psd], "ep": dims.exp, "p": [*dims.p3d]}
    data = {"A": sparse.csc_matrix(-program.matrix), "b": program.constant, "c": program.cost}
    accuracy = CONE_SOLVERS.scs_leeway * settings.tolerance
    limit = CONE_SOLVERS.scs_iterations * settings.max_iterations
    result = scs.solve(data, cones, verbose=settings.verbose, eps_abs=accuracy, eps_rel=accuracy, max_iters=limit)
    if result["info"]["status_val"] == scs.SIGINT:  # SCS catches Ctrl-C itself, and returns
        raise KeyboardInterrupt
    statuses = {1: Status.SOLVED, 2: Status.OUT_OF_ITERATIONS, -1: Status.UNBOUNDED, -2: Status.INFEASIBLE}
    status = statuses.get(result["info"]["status_val"], Status.NUMERICAL_TROUBLE)
    return ConeSolution(result["x"], result["s"], result["y"], status, result["info"]["iter"])
