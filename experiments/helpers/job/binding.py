"""Which constraints shape a portfolio."""

from typing import Any

from torch import Tensor

import drlayers as dr


def find_binding(
    layer: dr.RobustPortfolio, returns: Tensor, solution: dr.Solution, names: list[str], tracking: bool
) -> dict[str, Any]:
    """An ambiguity set's argument binds if loosening it a little raises the worst case."""
    scale, binding = 1e-6 * max(abs(float(solution.value)), float(returns.std())), {}
    least_steps = {
        "radius": 1e-3 * float(returns.std()),
        "gamma": 0,
        "mean_radius": 1e-3,
        "rank_radius": 1 / len(returns),
    }
    for name, value in layer.ambiguity.arguments().items():
        if name in least_steps:
            looser: dict[str, Any] = {name: 1.05 * value + least_steps[name]}
            warm_start = solution if solution.backend == "torch" else None
            binding[name] = bool(layer.solve(returns, warm_start=warm_start, **looser).value - solution.value > scale)
    limits: dict[str, Any] = {}
    for name in ("lower", "upper"):
        if name in solution.multipliers:
            bound = getattr(layer.constraints, name)
            at_bound = (solution.decision - (0 if bound is None else bound)).abs() < 1e-5
            at_bound[-1] &= not tracking
            limits[name] = [asset for asset, there in zip(names, at_bound.tolist(), strict=True) if there]
    if "gross" in solution.multipliers:
        limits["gross"] = bool(solution.decision.abs().sum() > layer.constraints.gross - 1e-5)
    return binding | limits
