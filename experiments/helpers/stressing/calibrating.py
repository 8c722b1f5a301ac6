"""Calibrating a problem in awkward units on a heavy-tailed history. Plain solves then recount the windows."""

from typing import Any

import numpy as np
import torch

import drlayers as dr

from ..promising.bounds import Windows, bound_by_value
from . import units

WINDOW, HOLD, WINDOWS, CONFIDENCE, NEEDED = 16, 8, 14, 0.8, 12
OUTCOMES = ("least", "refused", "disagree", "failed")


def check(seed: int, index: int, device: str = "cpu", **options: Any) -> str:
    """One of the OUTCOMES. A refusal is right if no radius on a coarse grid is enough either."""
    random, with_radius = np.random.default_rng([seed, index, 6]), units.SETS.index("Wasserstein")
    problem = units.draw(seed, len(units.SETS) * (index // 3) + with_radius + index % 3)
    rows, count = problem.samples(), WINDOW + HOLD * WINDOWS
    noise = 0.3 * rows.std(0) * random.standard_t(3, (count, rows.shape[1]))
    history = torch.tensor(rows[random.integers(len(rows), size=count)] + noise, device=device)
    layer = problem.layer(on_failure="mask", **options).to(device)
    guess = layer.ambiguity.radius.item()

    @torch.no_grad()
    def is_enough(radius: float) -> bool:
        layer.ambiguity.radius = radius
        bounds, losses = bound_by_value(layer, Windows.cut(history, WINDOW, HOLD))
        return int((bounds >= losses).sum()) >= NEEDED

    try:
        radius = dr.calibrate(layer, history, window=WINDOW, hold=HOLD, confidence=CONFIDENCE, promise="value").radius
    except dr.InputError:
        return "disagree" if any(is_enough(guess * 3.0**power) for power in range(-3, 6)) else "refused"
    except dr.SolverError:
        return "failed"
    smaller = [share * radius for share in (0.99, 0.5, 0.1) if radius > 1e-4 * guess]
    return "least" if is_enough(1.0001 * radius) and not any(map(is_enough, smaller)) else "disagree"
