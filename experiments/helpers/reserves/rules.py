"""Ways to size reserves. All but the constant ones start from one network, fitted by maximum likelihood."""

import copy
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor, nn

import drlayers as dr
from drlayers.extend import AmbiguitySet, tail_mean

from .grid import ALPHA, IMPORT, ZONES, Grid, Hours

UNITS, SCENARIOS, MANY_SCENARIOS, MOST_CONSTANT = 32, 40, 400, 2000
BATCH, RATE = 64, 3e-3
AS_TRAINED = torch.tensor(1.0)
BREACH_PRICE = 10.0  # in training, of a minibatch's CVaR of the shortfall above zero


class Rule(Protocol):
    def __call__(self, features: Tensor, caution: Tensor = ..., /) -> Tensor:
        """The reserves. `caution` multiplies a layer's radius, or else the network's scales."""


class Scales(nn.Module):
    """The size of each zone's next error."""

    def __init__(self, features: int, start: Tensor) -> None:
        super().__init__()
        self.start, self.hidden, self.out = start, nn.Linear(features, UNITS), nn.Linear(UNITS, ZONES)
        nn.init.zeros_(self.out.weight)
        nn.init.zeros_(self.out.bias)
        self.to(start)

    def forward(self, features: Tensor) -> Tensor:
        return self.start * self.out(self.hidden(features).tanh()).exp()


def _descend(groups: list[dict], loss: Callable[[Hours], Tensor], hours: Hours, steps: int) -> None:
    optimiser = torch.optim.Adam(groups, RATE)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.1, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        loss(hours.take(torch.randperm(len(hours.errors))[:BATCH])).backward()
        nn.utils.clip_grad_norm_([each for group in optimiser.param_groups for each in group["params"]], 5.0)
        optimiser.step()
        schedule.step()


def fit_scales(hours: Hours) -> Scales:
    """A normal likelihood. The last quarter of the hours says when to stop."""
    network, first = Scales(hours.features.shape[1], hours.errors.std(0)), 3 * len(hours.errors) // 4

    def surprise(some: Hours) -> Tensor:
        scales = network(some.features)
        return (scales.log() + (some.errors / scales).square() / 2).mean()

    optimiser, states = torch.optim.Adam(network.parameters(), RATE), []
    for _ in range(300):
        states.append((surprise(hours.take(slice(first, None))).item(), copy.deepcopy(network.state_dict())))
        optimiser.zero_grad()
        surprise(hours.take(slice(first))).backward()
        optimiser.step()
    network.load_state_dict(min(states, key=lambda each: each[0])[1])
    return network


def _training_loss(grid: Grid, rule: Rule) -> Callable[[Hours], Tensor]:
    """The same with a layer and without: the cost, and any breach of the limit."""

    def loss(some: Hours) -> Tensor:
        reserves = rule(some.features)
        cost, shortfall = grid.cost(reserves, some.errors).mean(), grid.shortfall(reserves, some.errors)
        tail = tail_mean(shortfall, torch.full_like(shortfall, 1 / len(shortfall)), shortfall.new_tensor(ALPHA))
        return cost + BREACH_PRICE * tail.relu() if grid.limited else cost

    return loss


@torch.no_grad()
def _standardised(network: Scales, hours: Hours, count: int) -> Tensor:
    some = hours.take(torch.randperm(len(hours.errors))[:count])
    return some.errors / network(some.features)


def constant(grid: Grid, hours: Hours) -> Rule:
    scenarios = hours.errors[torch.randperm(len(hours.errors))[:MOST_CONSTANT]] if grid.limited else hours.errors
    reserves = grid.decide(grid.build_layer(dr.Empirical(), smoothing=0.0), scenarios)
    return lambda features, caution=AS_TRAINED: caution * reserves.expand(len(features), -1)


def gaussian(grid: Grid, hours: Hours, network: Scales) -> Rule:
    """Normal errors, with an equal share of the 5% for each zone and for their total."""
    quantile = -torch.special.ndtri(torch.tensor(ALPHA / (ZONES + 1)))
    correlations = _standardised(network, hours, len(hours.errors)).T.corrcoef()

    def rule(features: Tensor, caution: Tensor = AS_TRAINED) -> Tensor:
        scales = caution * network(features)
        own = (quantile * scales - IMPORT * grid.deviations).relu()
        missing = (quantile * (scales @ correlations * scales).sum(1).sqrt() - own.sum(1)).relu()
        return (own + missing[:, None] / ZONES).minimum(grid.capacities)

    return rule


def predict_then_optimise(grid: Grid, hours: Hours, network: Scales) -> Rule:
    layer, shapes = grid.build_layer(dr.Empirical()), _standardised(network, hours, MANY_SCENARIOS)
    return lambda features, caution=AS_TRAINED: grid.decide(layer, (caution * network(features))[:, None] * shapes)


def without_layer(grid: Grid, hours: Hours, network: Scales, steps: int) -> Rule:
    """The outputs are the reserves, cut off at the capacities."""
    network = copy.deepcopy(network)
    multiple = nn.Parameter(grid.deviations.new_tensor(3.5 if grid.limited else 1.8).log())

    def rule(features: Tensor, caution: Tensor = AS_TRAINED) -> Tensor:
        return (caution * multiple.exp() * network(features)).minimum(grid.capacities)

    groups: list[dict] = [{"params": network.parameters()}, {"params": [multiple], "lr": 10 * RATE}]
    _descend(groups, _training_loss(grid, rule), hours, steps)
    return rule


def through_layer(grid: Grid, hours: Hours, network: Scales, steps: int, ambiguity: AmbiguitySet) -> Rule:
    """The outputs scale past errors into scenarios, and the set's own numbers are learned too."""
    layer = grid.build_layer(ambiguity)
    shapes = _standardised(network, hours, SCENARIOS)
    network = copy.deepcopy(network)

    def rule(features: Tensor, caution: Tensor = AS_TRAINED) -> Tensor:
        radius = caution * ambiguity.arguments()["radius"]
        return grid.decide(layer, network(features)[:, None] * shapes, radius=radius)

    groups: list[dict] = [{"params": network.parameters()}, {"params": layer.parameters(), "lr": 10 * RATE}]
    _descend(groups, _training_loss(grid, rule), hours, steps)
    return rule


@torch.no_grad()
def follow_online(grid: Grid, rule: Rule, hours: Hours, step: float) -> Tensor:
    """The rule's reserves hour by hour, with a caution that follows the share of the earlier hours that fell short."""
    online, reserves = dr.OnlineRadius(ALPHA, start=1.0, step=step), []
    for features, errors in zip(hours.features.split(1), hours.errors, strict=True):
        reserves.append(rule(features, online.radius)[0])
        online.update(float(grid.shortfall(reserves[-1], errors) > 0))
    return torch.stack(reserves)
