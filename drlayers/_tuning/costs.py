"""What a validation loss adds for the constraints' own terms: the quadratic cost, and breaches of risk limits.

Without the second, tuning would shrink the set, as a looser limit lowers the loss.
"""

import torch
from torch import Tensor

from .._layers.arguments.call import Call, match_sizes
from .._layers.base import Layer
from .._problem.units import apply_metric

# A breach of one unit of a limit's scale costs this many of the loss's. It must exceed the limit's multiplier.
BREACH_PENALTY = 10.0


@torch.no_grad()
def weigh_breaches(layer: Layer, call: Call) -> list[float]:
    """For each risk limit, the loss that one unit of breach counts as."""
    if not (layer.constraints.risk or layer.loss._is_written):
        return []
    objective, *limits = layer._find_scales(call)
    return [BREACH_PENALTY * float((objective / each).mean()) for each in limits]


def score_costs(layer: Layer, penalties: list[float], call: Call, decisions: Tensor) -> Tensor | float:
    """For decisions (B, V, D), each meeting its own sample."""
    constraints, rows = layer.constraints, (decisions, call.samples, call.weights)
    total: Tensor | float = 0.0
    if "quadratic" in call.values:
        given = match_sizes({"quadratic": call.values["quadratic"]}, constraints.domains, {"D": decisions.shape[2]})
        total = ((apply_metric(decisions, given["quadratic"]) * decisions).sum(2) * call.weights).sum(1)
    limits = (limit._bind(prefix, call.values) for prefix, limit in constraints._name_limits().items())
    breaches = [(loss.expected(values, *rows) - bound).relu() for loss, values, bound in limits]
    breaches += layer.loss._measure_breaches(call.values, *rows)
    return sum((penalty * breach for penalty, breach in zip(penalties, breaches, strict=True)), total)
