"""The least radius at which a margin is at or above zero. The margin may be flat, or rise and fall."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

PRECISION = 1e-3  # of the radius, relative to itself
SCANNED_AT_ONCE = 4
MOST_ROUNDS = 40


class Point(NamedTuple):
    radius: float
    margin: float  # −∞ where decisions are missing
    slope: float
    too_wide: bool = False  # no decision meets the limits here, and so none does at a larger radius
    detail: Any = None

    def ends_search(self) -> bool:
        return self.margin >= 0 or self.too_wide

    def find_root(self) -> float:
        """Of its tangent, or NaN if that does not rise."""
        return self.radius - self.margin / self.slope if self.slope > 0 else math.nan


Evaluate = Callable[[Sequence[float]], list[Point]]


def find_least(evaluate: Evaluate, radii: Sequence[float]) -> list[Point]:
    """Every point that was tried, by rising radius. The first that ends the search is the answer."""
    points: list[Point] = []
    waiting, peaks = list(radii), 0
    for _ in range(MOST_ROUNDS + len(radii)):
        first = next((place for place, each in enumerate(points) if each.ends_search()), len(points))
        if peaks < MOST_ROUNDS // 2 and (
            tried := [*filter(None, (_find_peak(*pair) for pair in pairwise(points[:first])))]
        ):
            peaks += 1
        elif first == len(points):
            tried, waiting = waiting[:SCANNED_AT_ONCE], waiting[SCANNED_AT_ONCE:]
        else:
            tried = _narrow(points[first - 1], points[first]) if first else []
        if not tried:
            break
        points = sorted([*points, *evaluate(tried)], key=lambda each: each.radius)
    return points


def _find_peak(left: Point, right: Point) -> float | None:
    """Where two tangents say that the margin passes zero between two radii at which it falls short."""
    if not left.slope > 0 > right.slope or right.radius - left.radius < 10 * PRECISION * right.radius:
        return None
    rise = right.margin - left.margin - right.slope * (right.radius - left.radius)
    step = rise / (left.slope - right.slope)
    return (
        left.radius + step if left.margin + left.slope * step >= 0 and 0 < step < right.radius - left.radius else None
    )


def _narrow(short: Point, enough: Point) -> list[float]:
    """Both sides of Newton's guess, which close the bracket if it is good. The middle halves it in any case."""
    low, high = short.radius, enough.radius
    if high - low <= PRECISION * high:
        return []
    guesses = (each.find_root() for each in sorted((short, enough), key=lambda each: abs(each.margin)))
    guess = next((each for each in guesses if low < each < high), math.nan)
    near = (guess * (1 + sign * 0.4 * PRECISION) for sign in (-1, 1))
    return sorted({(low + high) / 2, *(each for each in near if low < each < high)})
