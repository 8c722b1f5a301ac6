"""Thresholds of the `cvxpylayers` back end."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ConeSolvers:
    """How the user's `tolerance` and `max_iterations` reach each solver."""

    # Gradients gain from every digit, so Clarabel and Moreau aim this far below the tolerance. They often stall on a
    # degenerate problem, so an answer up to this far above the tolerance counts as solved.
    leeway: float = 100.0
    # Under a risk limit, a solve fails if its residuals could move the value by this many roots of the tolerance.
    residual_gain: float = 10.0
    # The exponential cone loses a smaller Kullback-Leibler radius in rounding. The chi-squared ball that stands in for
    # it changes the value by less than this share of the loss's range.
    least_entropy: float = 1e-7
    # SCS has one tolerance, and stops as soon as it meets it.
    scs_leeway: float = 10.0
    # SCS gets this many iterations for each of `max_iterations`, as a first-order method's are that much cheaper.
    scs_iterations: int = 2000


@dataclass(frozen=True)
class Adjoint:
    """The derivative of an exact solution.

    These duals are degenerate: many blocks pin the same entries of Λ. A solver leaves their null spaces slightly askew,
    and the exact Jacobian there has a curvature that the problem lacks, which can put a gradient off by a quarter.
    """

    # A shift of the diagonal hides that curvature.
    shift: float = 1e-6
    # A few refinements, and no more, then take out the bias that the shift adds.
    refinements: int = 3
    # At a central point, a solve that leaves a larger relative residual is repeated with pivots.
    accuracy: float = 1e-7
    # A pivot stays on the diagonal if it is at least this share of its column's largest entry.
    least_pivot: float = 1e-6
    # If this share of the incoming gradient is left as a residual, the user is warned.
    unreliable_residual: float = 1e-2


@dataclass(frozen=True)
class CentralPath:
    """The walk from a cone solver's optimum to the smoothed solution."""

    # These make the central point exist where a variable is free to drift, or a cone has no interior.
    primal_regularisation: float = 1e-11
    dual_regularisation: float = 1e-10
    # The first is at most this share of the barrier parameter, which is about the curvature along a tie.
    regularisation_share: float = 1e-4
    # The shift of the factorisation, which is only a preconditioner here.
    shift: float = 1e-9
    # The decision's own inequalities take this share of the gap. The adversary's many cones share the rest.
    decision_share: float = 0.25
    # The last step's size, relative to the distance to each boundary.
    accuracy: float = 1e-7


CONE_SOLVERS, ADJOINT, CENTRAL_PATH = ConeSolvers(), Adjoint(), CentralPath()
