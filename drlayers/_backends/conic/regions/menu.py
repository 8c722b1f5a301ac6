"""A menu of boxes for each sample, each at a fee."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from ...._problem.program import BoxMenu, Plan, Program
from ..expressions import Parts
from .base import Adversary, Array, Points, repeat_as_rows
from .boxes import Boxes


class Menu(NamedTuple):
    boxes: Boxes
    fees: Parts
    allowance: Any
    options: int  # boxes for each sample
    groups: int  # one, or K where each coordinate picks for itself and so is a box of its own

    @classmethod
    def of(cls, region: BoxMenu, samples: Tensor) -> "Menu":
        return cls(
            Boxes.of(region, samples[:, :, None]), Parts.of(region.fees), region.allowance, *region.fees.shape[2:]
        )

    def add_dual(self) -> tuple[Any, Any]:
        dual = cp.Variable()
        return dual, dual * self.allowance

    def bound(self, adversary: Adversary, headroom: Any, slope: Any) -> list[Any]:
        (count, size), dual = adversary.samples.shape, adversary.region_dual
        # Each sample has its own copy of the slope. Columns that span every box would make the ordering take seconds.
        best, copies = cp.Variable((count, self.groups)), cp.Variable((count, size))
        owners, boxes = np.repeat(np.arange(count), self.options), count * self.options * self.groups
        covered = headroom - adversary.samples @ slope >= cp.sum(best, axis=1)
        adversary.constraints.extend([dual >= 0, covered, copies == repeat_as_rows(slope, count)])
        gain, walls = self.boxes.gain(adversary, cp.reshape(copies[owners], (boxes, size // self.groups), order="C"))
        picks = cp.vec(best[owners], order="C") >= gain - self.fees.times(dual * np.ones(boxes))
        adversary.constraints.append(picks)
        return [picks, *walls]

    def plan(self, program: Program, multipliers: list[list[Tensor]]) -> Plan:
        assert program.transport
        menu: Any = program.transport.region
        samples = program.samples[:, :, None]
        (up_room, down_room) = (torch.cat(wall.distance.parts, 1) for wall in self.boxes)
        by_piece = []
        for picks, up, down in multipliers:
            picked = picks.reshape(menu.fees.shape).clamp_min(1e-300)
            move = (up * up_room - down * down_room).reshape(menu.lower.shape) / picked
            by_piece.append(Plan.of_coordinates((samples + move).clamp(menu.lower, menu.upper), picked))
        return Plan.of_options(by_piece, program.samples, program.weights)

    @staticmethod
    def points(region: BoxMenu, weights: Array) -> Points:
        raise NotImplementedError("One point a sample on a menu is no convex set.")
