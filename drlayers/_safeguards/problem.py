"""Thresholds for building a program, before any back end sees it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Degeneracy:
    """Where a set that is degenerate, or within rounding of it, gets the nearest one that can be solved."""

    # A radius of zero leaves an interior-point method no interior. This one changes the value by less than the
    # tolerance.
    least_radius: float = 1e-9
    # Under smoothing, the least radius is this share of the gap. A smaller one would make the barrier too stiff.
    least_smoothed_radius: float = 1e-4
    # A lighter sample adds only rounding to the covariance, and may lie farther outside its bound than float64 holds.
    least_weight: float = 1e-13
    # A smaller variance, relative to the largest, is a rounding error.
    least_variance: float = 1e-22
    # So is a smaller eigenvalue of the correlations.
    least_eigenvalue: float = 1e-13
    # At γ = 1, certain coordinates use up their own bound, and the dual has no solution.
    least_gamma_with_certain: float = 1.00001
    # Rank distances that differ by less are equal. This covers a radius or weights that were given in float32.
    rank_tolerance: float = 1e-7


@dataclass(frozen=True)
class Scaling:
    """How the units of a program are chosen."""

    # Where one sample has nearly all the weight, the spread is at least this share of the unweighted one.
    least_spread: float = 0.01
    # Within one constraint, the loss may set an entry's unit this many times above what the coefficients suggest.
    loosest_tie: float = 100.0
    # Entries that must share a unit lose digits if their sizes differ by more than this.
    widest_tie: float = 1e3
    # A move of one unit changes the loss by at most this many times its own swing.
    steepest_move: float = 10.0
    # Smoothing's scale is at most this many times that of the loss's smallest part, which it must not swamp.
    smoothing_over_part: float = 5.0
    # But it is at least this share of the whole loss's scale.
    least_smoothing_scale: float = 1e-6
    # A helper variable whose atom acts on zeros gets this size.
    least_helper: float = 1e-60
    # One that may be held back by its box counts as near it from this share on. With no cost, it drifts almost as far.
    watched_helper: float = 0.9
    # The loss's unit grows until the variables need to move a piece by at most this many, however little it swings.
    longest_travel: float = 1e6
    # A piece this far below another never counts, and a larger number would cost digits.
    deepest_piece: float = 1e8
    # A risk limit's unit grows until its bound is at most this many units.
    largest_risk_bound: float = 30.0
    # A larger bound, infinity included, is solved as this one.
    farthest_risk_bound: float = 1e12


@dataclass(frozen=True)
class Rescaling:
    """How the decision's size is corrected after a solve. Each figure is a multiple of the assumed size."""

    # The bounding box lets no entry of the decision pass this.
    box: float = 100.0
    # Nor may a helper variable of cvxpy's pass this many of its own units, which leaves room for a sum of squares.
    helper_box: float = 1e6
    # A decision with a larger entry may be held back by the box.
    near_box: float = 30.0
    # The box holds a decision back if moving it would gain this many duality gaps.
    binding_gain: float = 10.0
    # A decision that is this many times smaller than assumed has lost digits to the tolerance.
    too_small: float = 1e3
    # A value that needs a shift of this size could hide a binding box in its tolerance.
    large_value: float = 1e5
    # Past the last hint, the size grows by this factor in each solve.
    growth: float = 1e3
    # A problem that is still held back at this many times the largest hint is unbounded.
    unbounded: float = 1e6
    # Constraints that no decision meets within this many times the first box are infeasible.
    infeasible: float = 1e4
    # The same two for a problem in cvxpy, whose entries grow one by one from a guess that ignores the far limits.
    endless_growth: float = 1e15
    widest_growth: float = 1e9
    # Such an entry is faint if its term in some row is this many times below the others. Smoothing hides more.
    faint: float = 1e6
    faint_when_smoothed: float = 1e4
    most_solves: int = 30


@dataclass(frozen=True)
class Presolve:
    """When inequalities count as equalities, and when constraints conflict."""

    # Constraints are met if changing their limits by this share would meet them, or by the precision they came in.
    precision: float = 1e-6
    # An inequality whose slack cannot exceed this is an equality.
    least_slack: float = 3e-8
    # Under smoothing it needs this times the root of its barrier weight, or that barrier would be too stiff.
    least_smoothed_slack: float = 3e-5
    # A likely point has its helper variables this far above what they stand for.
    helper_margin: float = 1e-4
    # A row takes part in a conflict if its dual variable is this share of the largest.
    least_dual_share: float = 1e-4
    # A risk limit's bound must exceed the least attainable one by this much, or it leaves no interior.
    least_risk_margin: float = 1e-6


DEGENERACY, SCALING, RESCALING, PRESOLVE = Degeneracy(), Scaling(), Rescaling(), Presolve()
