"""Whether memory stays flat while a layer trains, on each back end and route."""

import gc
import os
from pathlib import Path
from typing import Any

import torch

import drlayers as dr

STATUS = Path("/proc/self/statm")
# Bytes for each step. The allocator's own drift is far below this, and one small factorisation far above.
MOST_GROWTH = 10_000
ROUTES: dict[str, dict[str, Any]] = {
    "native": {},
    "tensor": {"native": False},
    "matrix_free": {"newton": "matrix_free"},
    "clarabel": {"backend": "cvxpylayers"},
    "scs": {"backend": "cvxpylayers", "solver": "scs", "tolerance": 1e-6},
}


def _resident_bytes() -> int:
    gc.collect()
    return int(STATUS.read_text(encoding="ascii").split()[1]) * os.sysconf("SC_PAGE_SIZE")


def measure_growth(route: str, smoothing: float, steps: int, device: str) -> float:
    """The bytes that stay behind for each training step, once a tenth as many have filled the caches."""
    ambiguity, generator = dr.LinearCRSO(0.01, 1.3, learn=("radius", "gamma")), torch.Generator().manual_seed(0)
    layer = dr.RobustPortfolio(ambiguity, dr.MeanCVaR(), smoothing=smoothing, on_failure="mask", **ROUTES[route])
    optimiser, marks = torch.optim.Adam(layer.to(device).parameters(), 1e-3), []
    for count in (max(2, steps // 10), steps):
        for _ in range(count):
            returns = 0.03 * torch.randn(13, 3, generator=generator, dtype=torch.float64).to(device)
            optimiser.zero_grad()
            (-layer(returns[1:]) @ returns[0]).backward()
            optimiser.step()
        marks.append(_resident_bytes())
    return (marks[1] - marks[0]) / steps
