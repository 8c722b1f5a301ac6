"""Bounds on the next rows' loss, from a layer's value or from a simple rule with a margin."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

import drlayers as dr
from drlayers.extend import AmbiguitySet

GAMMA = 1.3  # enough room for the value to become a bound, and little more
START, TOLERANCE = 0.03, 1e-5
SETS: dict[str, Callable[..., AmbiguitySet]] = {
    "linear_crso": partial(dr.LinearCRSO, START, GAMMA, relative=True),
    "ball": partial(dr.Wasserstein, START, relative=True),
}


class Windows(NamedTuple):
    past: Tensor  # (F, N, K)
    future: Tensor  # the rows that follow each, (F, H, K)

    @classmethod
    def cut(cls, rows: Tensor, window: int, hold: int) -> "Windows":
        return cls(*rows.unfold(0, window + hold, hold).mT.split([window, hold], 1))


class Bounded(NamedTuple):
    bounds: Tensor  # (F,)
    losses: Tensor  # on the rows that follow, (F,)

    def describe(self) -> dict[str, float]:
        """A window without a decision counts as a breach."""
        means = {"bound": self.bounds.nanmean().item(), "loss": self.losses.nanmean().item()}
        return means | {"held": (self.bounds >= self.losses).double().mean().item(), "windows": len(self.bounds)}


def bound_by_value(layer: dr.RobustDecision, windows: Windows) -> Bounded:
    """An asset needs a whole window to be held, and is sold at its last price."""
    found = windows.past.new_full((2, len(windows.past)), torch.nan)
    patterns, kinds = windows.past.isfinite().all(1).unique(dim=0, return_inverse=True)
    for kind, listed in enumerate(patterns):
        if listed.any():
            past, future = (part[kinds == kind][..., listed] for part in windows)
            solution = layer.solve(past)
            losses = layer.nominal_loss(solution.decision.nan_to_num(0.0), future.nan_to_num(0.0))
            found[:, kinds == kind] = torch.stack([solution.value, losses]).where(solution.converged, torch.nan)
    return Bounded(*found)


def add_margin(known: Bounded, fresh: Bounded, confidence: float) -> Bounded:
    """The least margin that made enough of the known bounds hold, by the same rank as `dr.calibrate`'s."""
    rank = math.ceil((len(known.bounds) + 1) * confidence - 1e-9)
    return Bounded(fresh.bounds + (known.losses - known.bounds).kthvalue(rank).values, fresh.losses)


def learn_tightest(layer: dr.RobustPortfolio, windows: Windows, confidence: float, steps: int) -> None:
    """Descend the pinball loss, which is least where the value is as low a quantile of the next loss as it can be."""
    optimiser = torch.optim.Adam(layer.parameters(), 0.3, betas=(0.7, 0.99))
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.1, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        bounds, losses = bound_by_value(layer, windows)
        (bounds + (losses - bounds).relu() / (1 - confidence)).nanmean().backward()
        optimiser.step()
        schedule.step()
