"""A box for each sample."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from ...._problem.program import Box, Plan, Program
from ..expressions import Parts
from .base import Adversary, Array, Points, repeat_as_rows


class Wall(NamedTuple):
    """Each distance to a wall as a ratio distance/size of two finite numbers, so that it may be infinite."""

    distance: Parts
    size: Parts

    @staticmethod
    def of(edge: Tensor, samples: Tensor, sign: int) -> "Wall":
        distant = edge.isinf()
        distance = sign * (edge.masked_fill(distant, 0.0) - samples)
        size = (1 + distance.detach().abs()).reciprocal()
        return Wall(Parts.of(torch.where(distant, 1.0, distance * size)), Parts.of(size * ~distant))


class Boxes(NamedTuple):
    up: Wall
    down: Wall

    @classmethod
    def of(cls, region: Any, samples: Tensor) -> "Boxes":
        return cls(Wall.of(region.upper, samples, 1), Wall.of(region.lower, samples, -1))

    def add_dual(self) -> tuple[Any, Any]:
        return None, 0

    def gain(self, adversary: Adversary, slopes: Any) -> tuple[Any, list[Any]]:
        """The most that each row of slopes gains by a move in its box, and the constraints of the two walls."""
        left, gain = cp.Variable(slopes.size), cp.Variable(slopes.size)
        # A coordinate's own options are one-sided, and their near wall implies this.
        if slopes.shape[1] == adversary.samples.shape[1]:
            adversary.constraints.append(gain >= 0)
        walls = [
            wall.size.times(gain) >= sign * wall.distance.times(left) for wall, sign in ((self.up, 1), (self.down, -1))
        ]
        adversary.constraints.extend(walls)
        left_rows, gain_rows = (cp.reshape(part, slopes.shape, order="C") for part in (left, gain))
        return cp.sum(gain_rows, axis=1) + adversary.fee(slopes - left_rows), walls

    def bound(self, adversary: Adversary, headroom: Any, slope: Any) -> list[Any]:
        gain, _ = self.gain(adversary, repeat_as_rows(slope, adversary.samples.shape[0]))
        adversary.constraints.append(headroom - adversary.samples @ slope >= gain)
        return []

    def plan(self, program: Program, multipliers: list[list[Tensor]]) -> Plan:
        raise NotImplementedError("The torch back end finds this region's plan.")

    @staticmethod
    def points(region: Box, weights: Array) -> Points:
        lower, upper = (edge[0].numpy() for edge in region)
        points = cp.Variable(lower.shape)
        walls = ((points, lower), (-points, -upper))
        rules = [side[finite] >= edge[finite] for side, edge in walls if (finite := np.isfinite(edge)).any()]
        return Points(points, rules, (lower, upper))
