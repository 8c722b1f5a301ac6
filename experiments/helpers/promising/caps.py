"""The most mean return under a cap on the CVaR, by the ball and by simple rules. Each has one *caution* to set."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import drlayers as dr
from drlayers.extend import AmbiguitySet

from ..baselines import build_minimum_variance
from ..intervals import bound_cvar
from ..market import Market
from .bounds import TOLERANCE, Windows

USUAL_RADIUS = 0.005  # as a share of the returns' spread
MARGINS, HALVINGS = (1 / 8, 32.0), 11


def allow_cash(size: int, cap: float, alpha: float, budget: Any = 1.0) -> dict[str, Any]:
    """The arguments of `Constraints` for a cap. What is not invested is cash, so that it can always be met."""
    most = {} if budget == "free" else {"A_ub": torch.ones(1, size), "b_ub": budget}
    return {"budget": "free", "risk": dr.RiskLimit(dr.CVaR(alpha), cap), **most}


class Rule(NamedTuple):
    decide: Callable[[Tensor, Tensor, Tensor], Tensor]  # from windows (..., N, K), caps and cautions (...) to weights
    start: float  # the caution that one would guess
    layer: Callable[[float], dr.RobustPortfolio] | None = None  # for a cap, if the caution is its radius


def list_rules(size: int, alpha: float) -> dict[str, Rule]:
    def build(ambiguity: AmbiguitySet, cap: float = 1.0) -> dr.RobustPortfolio:
        constraints = dr.Constraints(**allow_cash(size, cap, alpha))
        return dr.RobustPortfolio(ambiguity, dr.MeanCVaR(c=0), constraints, tolerance=TOLERANCE)

    def build_ball(cap: float = 1.0) -> dr.RobustPortfolio:
        return build(dr.Wasserstein(USUAL_RADIUS, relative=True), cap)

    def target_volatility(choose: Callable[[Tensor], Tensor]) -> Rule:
        """As if the returns were normal, with a mean of zero."""

        def decide(past: Tensor, caps: Tensor, margins: Tensor) -> Tensor:
            weights = choose(past)
            risks = Market(0.0).unit_tail(alpha) * (past @ weights[..., None])[..., 0].std(-1)
            return weights * (caps / margins / risks).clamp_max(1)[..., None]

        return Rule(decide, 1.0)

    ball, average = build_ball(), build(dr.Empirical())
    return {
        "ball": Rule(lambda past, caps, radii: ball(past, risk_bound=caps, radius=radii), USUAL_RADIUS, build_ball),
        "average": Rule(lambda past, caps, margins: average(past, risk_bound=caps / margins), 1.0),
        "equal": target_volatility(lambda past: torch.full_like(past[..., 0, :], 1 / size)),
        "minimum_variance": target_volatility(build_minimum_variance()),
    }


def walk(rule: Rule, windows: Windows, caps: Tensor, cautions: Tensor) -> Tensor:
    """The losses (C, T) under each of C caps, with its own fixed caution."""
    weights = rule.decide(windows.past, caps[:, None], cautions[:, None])
    return -torch.einsum("cfk,fhk->cfh", weights, windows.future).flatten(1)


def walk_online(rule: Rule, windows: Windows, caps: Tensor, cautions: Tensor, alpha: float) -> Tensor:
    """The same, with cautions that follow the realised risk from these starts."""
    online, losses = dr.OnlineRadius(caps, alpha, cautions), []
    for past, future in zip(*windows, strict=True):
        for each in -future @ rule.decide(past, caps, online.radius.to(caps)).T:
            losses.append(each)
            online.update(each)
    return torch.stack(losses, 1)


def calibrate_margins(rule: Rule, windows: Windows, caps: Tensor, alpha: float, confidence: float, seed: int) -> Tensor:
    """By bisection, with the bootstrap that `dr.calibrate` has."""
    low, high = (torch.full_like(caps, math.log(each)) for each in MARGINS)
    for _ in range(HALVINGS):
        losses = walk(rule, windows, caps, (middle := (low + high) / 2).exp()).cpu().numpy()
        block = max(windows.future.shape[1], round(losses.shape[1] ** (1 / 3)))
        risks = [bound_cvar(each, alpha, confidence, block, np.random.default_rng(seed)) for each in losses]
        enough = caps.new_tensor(risks) <= caps
        low, high = low.where(enough, middle), middle.where(enough, high)
    return high.exp()
