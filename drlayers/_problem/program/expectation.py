"""A worst expected loss: the objective, or what a limit holds at or below zero.

    cost·(1, v) + sup over μ of E_μ[ max_j (1, ξ)ᵀ pieces_j (1, v) ]

A loss may also be a sum of K such maxima, its *terms*, each in its own coordinate. The pieces of one term then follow
those of another, and each has one slope.
"""

from typing import NamedTuple

from torch import Tensor

from .maps import Map, insert_variables, read_constants
from .regions import Transport


class Reweighting(NamedTuple):
    """An adversary that changes the samples' probabilities from w to p, with Σ w·φ(p/w) at most the radius."""

    radius: Tensor  # (B,)
    kind: str  # which names φ


class Expectation(NamedTuple):
    cost: Map  # (B, 1, width)
    pieces: Map  # (B, J, 1 + K, width)
    samples: Tensor  # (B, N, K)
    weights: Tensor  # (B, N), summing to one
    transport: Transport | None = None  # without it, the samples stay where they are
    certain: Tensor | None = None  # (B, K), one where a moment bound's adversary may not move the samples
    multiples: Tensor | None = None  # (B, J), if the slopes are these multiples of one
    reweighting: Reweighting | None = None  # of samples that stay where they are
    by_sample: Map | None = None  # (B, N, width), which each sample then adds to its loss

    @property
    def terms(self) -> int:
        return count_terms(self.pieces, self.samples.shape[2])

    def depths(self) -> Tensor:
        constants = read_constants(self.pieces.narrow(2, 0, 1)).detach().unflatten(1, (self.terms, -1))
        return (1 + constants.amax(2, keepdim=True) - constants).flatten(1, 2)

    def insert_variables(self, first: int, count: int) -> "Expectation":
        cost, pieces = (insert_variables(rows, first, count) for rows in (self.cost, self.pieces))
        by_sample = None if self.by_sample is None else insert_variables(self.by_sample, first, count)
        return self._replace(cost=cost, pieces=pieces, by_sample=by_sample)


def count_terms(pieces: Map, size: int) -> int:
    """One, or `size` for a sum over that many coordinates."""
    return size // (pieces.shape[2] - 1)


def spread_over_pieces(vector: Tensor, pieces: Map) -> Tensor:
    """From an entry for each coordinate, (B, K), those that each piece has a slope in, (B, J, K or 1)."""
    terms = count_terms(pieces, vector.shape[1])
    return vector.unflatten(1, (terms, 1, -1)).expand(-1, -1, pieces.shape[1] // terms, -1).flatten(1, 2)
