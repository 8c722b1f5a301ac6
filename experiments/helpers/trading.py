"""Trading a strategy through a history, with costs and drifting weights."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

import drlayers as dr
from drlayers.extend import tail_mean

# From the rebalancing's number, the window of past returns, and the weights held in its assets, to new weights.
Strategy = Callable[[int, np.ndarray, np.ndarray], np.ndarray]


class Record(NamedTuple):
    returns: np.ndarray  # after costs, one for each traded period
    weights: np.ndarray  # just after each rebalancing, (rebalancings, K)
    turnover: np.ndarray  # Σ|trade| at each rebalancing
    exits: int  # how often a held asset had no return


def trade(
    returns: np.ndarray,
    first: int,
    window: int,
    hold: int,
    cost: float,
    strategy: Strategy,
    tracking: bool = False,
    observe: Callable[[float], object] = float,
) -> Record:
    """Trade the rows from `first` on. A decision sees only the `window` rows before it.

    An asset may be bought once it has a return in each of those rows. One that has no return while it is held is
    sold at its last price, and the cash waits for the next rebalancing. With `tracking`, the returns are in excess
    of the last column. `observe` gets each period's loss as soon as it is known.
    """
    held, exits = np.zeros(returns.shape[1]), 0
    gains, turnover = [], []
    weights: list[np.ndarray] = []
    for row in range(first, len(returns)):
        traded = 0.0
        if (row - first) % hold == 0:
            past, target = returns[row - window : row], np.zeros_like(held)
            if (listed := np.isfinite(past).all(0)).any():
                target[listed] = strategy(len(weights), past[:, listed], held[listed])
            traded, held = np.abs(target - held).sum(), target
            weights.append(target)
            turnover.append(traded)
        gone = np.isnan(returns[row])
        sold = np.abs(held[gone])
        exits, turnover[-1] = exits + int((sold > 1e-6).sum()), turnover[-1] + sold.sum()
        held, moves = np.where(gone, 0.0, held), np.where(gone, 0.0, returns[row])
        growth = 1 + held @ moves
        if growth <= 0:
            raise dr.InputError(
                f"A portfolio lost all its wealth in row {row + 1} of the returns, so trading ends there."
            )
        gains.append((1 - cost * (traded + sold.sum())) * growth - 1 - tracking * moves[-1])
        observe(-gains[-1])
        held = held * (1 + moves) / growth
    return Record(np.array(gains), np.array(weights), np.array(turnover), exits)


def by_layer(layer: dr.RobustDecision, device: str) -> Strategy:
    @torch.no_grad()
    def strategy(step: int, past: np.ndarray, held: np.ndarray) -> np.ndarray:
        return layer(torch.tensor(past, device=device)).cpu().numpy()

    return strategy


def spread_evenly(budget: float, size: int, tracking: bool = False) -> np.ndarray:
    return np.append(np.full(size - tracking, budget / (size - tracking)), [0.0] * tracking)


def equal_weights(budget: float = 1.0, tracking: bool = False) -> Strategy:
    return lambda _, __, held: spread_evenly(budget, len(held), tracking)


def mean_cvar(returns: np.ndarray, c: float = 10.0, alpha: float = 0.2) -> np.ndarray:
    """Of series (..., T)."""
    losses = -torch.from_numpy(returns)
    tail = tail_mean(losses, torch.full_like(losses, 1 / losses.shape[-1]), losses.new_tensor(alpha))
    return (losses.mean(-1) + c * tail).numpy()
