"""Thresholds of the interior-point method, which docs/internals/solver.md derives."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Stepping:
    """How an iteration chooses its target on the central path, and its step length."""

    # Within this factor of the final gap, a step only centres.
    centring_zone: float = 2.0
    # Mehrotra's centring parameter σ is at least this.
    least_centring: float = 1e-3
    # A step goes this share of the way to the boundary: the first if the predictor is blocked at once, and the sum of
    # both if it is not blocked at all.
    step_fraction: float = 0.9
    extra_step_fraction: float = 0.09
    # After a step shorter than one over this, the predictor's length is discounted in proportion.
    short_step_discount: float = 5.0
    # A step this short, with a residual above this, has stalled. The next one aims at this many times the gap.
    stalled_step: float = 0.03
    stalled_residual: float = 1e-5
    backtrack: float = 10.0
    # With this many variables, and a residual that shows the solve has hardly begun, so short a predictor is enough.
    many_variables: int = 64
    starting_residual: float = 0.3
    # But not past this gap for each variable. Where widening has not helped by then, it never would.
    widest_gap: float = 10.0
    # Fixed samples that together weigh under this share of the barrier cannot bend the Newton step, and each would
    # stop it at its own kink. So steps pass over them. With a larger share they can cycle across a kink that matters.
    light_sample: float = 1e-3
    # A light sample is centred anew if a step leaves it less than this share of a slack or a mass.
    recentre_below: float = 0.01
    # A moving sample's share of the barrier is at least this much of an equal share. A far lighter one, which the
    # Newton step would ignore, could lie far outside the moment bound and block every step.
    least_barrier_weight: float = 0.3


@dataclass(frozen=True)
class Focusing:
    """How an exact solve shares the barrier between many samples."""

    # Up to this many, equal shares take about as few iterations, and each costs less.
    most_equal_samples: int = 256
    # Every sample keeps this much of an equal share, so that its slacks stay above rounding.
    least_share: float = 0.03
    # A sample's squared move counts as at least this much of a typical one, as the next may be larger.
    least_move: float = 0.1
    # This keeps the shares defined where no sample has a kink.
    least_nearness: float = 1e-30


@dataclass(frozen=True)
class Termination:
    """When a solve ends, besides the user's tolerance."""

    # How far from the central path it may end. A gradient's relative error is of this size or less.
    centrality: float = 1e-3
    # A smoothing below this share of the value would be lost in rounding.
    least_gap: float = 1e-8
    # A solve that fails within this factor of the tolerance has the status ALMOST_SOLVED.
    almost_solved: float = 100.0
    # Limits are infeasible once a multiplier passes this, while the dual objective leads the primal by that factor. A
    # bound that could still be met would have about one over this to spare, which leaves no interior.
    hopeless_multiplier: float = 1e6
    hopeless_lead: float = 100.0


@dataclass(frozen=True)
class Starting:
    """Where a solve starts, and when it starts again."""

    # The start breaks a risk limit by about its adversary's whole gap. Steps stall unless the barrier and the limit's
    # slack start this many times larger.
    limit_headroom: float = 10.0
    # A solve that fails after this many iterations was not just cut short. Its start was probably too small for the
    # solution, so it starts once more, with a barrier this many times larger than the farthest limit's distance.
    restart_after: int = 100
    restart_barrier: float = 10.0
    # A warm start moves towards the usual start by this many times its residual, and at least by that share.
    warm_blend: float = 0.2
    least_warm_blend: float = 1e-9
    # A warm start that has not finished by then gives way to the usual one.
    warm_iterations: int = 50


@dataclass(frozen=True)
class Regularisation:
    """What keeps the constraints' interior open, and the Newton matrix definite."""

    # Inequalities are loosened by this, which is below the tolerance, so that two bounds may meet.
    inequality_margin: float = 1e-10
    # A box is at least this wide. Far from the origin it needs that share of its distance, as the large dual variables
    # of its two walls must cancel.
    least_box_width: float = 1e-9
    least_box_share: float = 1e-7
    # A fee counts as at most this many allowances, so that a trace of mass may take any option.
    most_fee: float = 1e10
    # The equalities' weight in the Schur complement. It only keeps that definite, and equation (13) enforces them.
    augmentation: float = 1.0
    # The diagonal is raised by this share, so that a direction without curvature does not stop the factorisation.
    diagonal: float = 1e-15
    # If it fails all the same, the diagonal is raised by each of these in turn.
    retries: tuple[float, ...] = tuple(1e-15 * 30.0**power for power in range(1, 8))
    # An equality yields this much to a change in its multiplier, so that redundant or all-zero rows need no care.
    equalities: float = 1e-11
    # Each pass of orthonormalising raises its Gram matrix's diagonal by this share, so that dependent columns factor.
    gram_shifts: tuple[float, ...] = (1e-13, 1e-13, 0.0)
    # A pinned coordinate's d in equation (4), times the block's mass and the coordinate's mean square.
    # A larger one adds rounding to exact gradients, and a smaller one stalls more solves.
    pin_stiffness: float = 1e10
    # A pinned coordinate counts as at least this large.
    least_pinned_size: float = 1e-6


@dataclass(frozen=True)
class Differentiation:
    """How the backward pass solves its linear system."""

    # Below this gap, rounding in the Newton matrix spoils gradients. A tighter solve takes them from a second one.
    least_gap: float = 1e-9
    # The Newton steps that the backward pass differentiates through.
    steps: int = 2
    # If those leave more than this share of the incoming gradient as a residual, it takes more.
    residual: float = 1e-5
    careful_steps: int = 16
    # If this share is left even so, the user is warned.
    unreliable_residual: float = 1e-3


@dataclass(frozen=True)
class MatrixFree:
    """Conjugate gradients and their preconditioners. Errors are relative, in the matrix's own norm."""

    # The next iteration sees what a step leaves. Nothing mends a gradient, and there stiff rows magnify the error.
    predictor_accuracy: float = 3e-2
    corrector_accuracy: float = 3e-3
    gradient_accuracy: float = 1e-9
    # A gradient whose solve gives up with a larger error raises a `SolverError`.
    worst_gradient: float = 1e-5
    # A solve gives up when its squared error has grown this much, or has not fallen for this many steps.
    divergence: float = 1e8
    stalled_steps: int = 150
    most_steps: int = 3000
    # Past this many steps for each digit, the high-rank preconditioner takes over, with a core of so few directions.
    steps_per_digit: int = 15
    least_directions: int = 3
    # A direction is stiff if its curvature is this many times the median, or that many times the barrier's.
    stiff_over_median: float = 8.0
    stiff_over_barrier: float = 100.0
    # The high-rank preconditioner leaves out a projection row that adds less than this share to its base.
    least_row_share: float = 0.1
    # Where the moment bound's slack halves a step, a chord of this share of the step is tried too.
    shorter_chord: float = 0.7


@dataclass(frozen=True)
class Relaxing:
    """Proving that one of Linear-CRSO's two constraints is slack."""

    # A constraint is slack only with this share of it to spare, which is far more than the dual variables' error.
    spare: float = 1e-4
    # How far from orthonormal the basis of Σ0's range may be.
    basis_error: float = 1e-11
    # The rounds of a search for a worst case. It gives up sooner if its pace would not get there.
    most_rounds: int = 30
    # The rest affect only how soon one is found. Without the moment bound: mirror descent's step on the shares.
    share_step: float = 0.5
    # Without the radius: ADMM's penalty, over the geometric mean of the cost's curvatures, and its over-relaxation.
    penalty: float = 10.0
    over_relaxation: float = 1.6
    # Mirror descent's step on the masses, and the Newton steps that match their sums.
    mass_step: float = 0.3
    matching_steps: int = 8


STEPPING, TERMINATION, STARTING, REGULARISATION = Stepping(), Termination(), Starting(), Regularisation()
FOCUSING, DIFFERENTIATION, MATRIX_FREE, RELAXING = Focusing(), Differentiation(), MatrixFree(), Relaxing()
