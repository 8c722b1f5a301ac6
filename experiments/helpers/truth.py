"""The true loss of portfolios on a simulated market, under any loss and constraints."""

import numpy as np
import torch
from torch import Tensor

import drlayers as dr

from .building import Config, build_layer
from .market import Market

DRAWS = 5000  # for a loss without a closed form


class Truth:
    """*Regret* is a portfolio's true loss, less that of the best portfolio that the constraints allow."""

    def __init__(self, config: Config, market: Market, random: np.random.Generator) -> None:
        self.market, self.alpha, self.c = market, config["loss"].get("alpha"), config["loss"].get("c")
        if self.alpha is None:
            self.layer, self.samples = build_layer(config, dr.Empirical()), market.sample(DRAWS, random)
        else:
            # A moment set's worst CVaR is the mean plus a multiple of the deviation, and so is the market's true one.
            mean, covariance = market.moments()
            share = market.unit_tail(self.alpha) ** 2 * self.alpha / (1 - self.alpha) if self.alpha < 1 else 1.0
            self.layer = build_layer(config, dr.Moment(center=mean, sigma0=share * covariance))
            self.samples = market.sample(2, random)
        self.samples, self.layer.smoothing = self.samples.to(config["device"]), 0.0
        with torch.no_grad():
            self.least = self.layer.solve(self.samples).value.item()

    @torch.no_grad()
    def losses(self, weights: Tensor) -> np.ndarray:
        """Of portfolios (..., K)."""
        if self.alpha is None:
            parts = (self.layer.nominal_loss(part, self.samples) for part in weights.flatten(0, -2).split(200))
            return torch.cat(list(parts)).view(weights.shape[:-1]).cpu().numpy()
        of_mean, c = (0.0, 1.0) if self.c is None else (1.0, self.c)
        portfolios = weights.cpu().numpy()
        return self.market.true_loss(portfolios, c, self.alpha) - (1 - of_mean) * self.market.true_loss(
            portfolios, 0, 1
        )
