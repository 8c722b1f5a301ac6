"""The iterations that a warm start saves after a change in the samples."""

import torch

from .timing import SETS, Case, draw, solve

CHANGES = (0.001, 0.01, 0.1)  # as shares of the returns' deviation


def count_warm_iterations(seed: int) -> list[list[str | float]]:
    """For each set and smoothing, the mean iterations from the usual start, and then warm after each change."""
    rows: list[list[str | float]] = []
    for name in list(SETS)[:3]:
        returns, radii, gammas = draw(case := Case("torch", name, 64), seed)
        noise = returns.std() * torch.randn(returns.shape, generator=torch.Generator().manual_seed(seed))
        for smoothing in (0.0, 0.01):
            cold = solve(case, returns, radii, gammas, smoothing=smoothing)
            warm = [
                solve(case, returns + change * noise, radii, gammas, cold, smoothing=smoothing) for change in CHANGES
            ]
            rows.append(
                [name, smoothing, *(round(each.iterations.double().mean().item(), 1) for each in (cold, *warm))]
            )
    return rows
