"""What a validation loss adds for the constraints' own terms: the quadratic cost, and breaches of risk limits.

Without the second, tuning would shrink the set, as a looser limit lowers the loss.
"""

import torch
from torch import Tensor

from .._layers.arguments.call import Call, match_sizes
from .._layers.building.assembly import Assembler
from .._layers.layer import RobustDecision
from .._problem.constraints import Constraints
from .._problem.units import apply_metric

# A breach of one unit of a limit's scale costs this many of the loss's. It must exceed the limit's multiplier.
BREACH_PENALTY = 10.0


@torch.no_grad()
def find_scales(layer: RobustDecision, call: Call) -> list[Tensor]:
    """Of the objective and of each risk limit's loss, (B,), on rows that may have gaps."""
    model = layer.ambiguity, layer.loss, layer.constraints
    values = {name: each for name, each in call.values.items() if name not in ("previous", "cost", "turnover")}
    return Assembler(call._replace(samples=call.samples.nan_to_num(0.0), values=values), *model).find_scales()


def weigh_breaches(layer: RobustDecision, call: Call) -> list[float]:
    """For each risk limit, the loss that one unit of breach counts as."""
    if not layer.constraints.risk:
        return []
    objective, *limits = find_scales(layer, call)
    return [BREACH_PENALTY * float((objective / each).mean()) for each in limits]


def score_costs(constraints: Constraints, penalties: list[float], call: Call, decisions: Tensor) -> Tensor | float:
    """For decisions (B, V, D), each meeting its own sample."""
    total: Tensor | float = 0.0
    if "quadratic" in call.values:
        given = match_sizes({"quadratic": call.values["quadratic"]}, constraints.domains, {"D": decisions.shape[2]})
        total = ((apply_metric(decisions, given["quadratic"]) * decisions).sum(2) * call.weights).sum(1)
    for penalty, (prefix, limit) in zip(penalties, constraints._name_limits().items(), strict=True):
        loss, values, bound = limit._bind(prefix, call.values)
        total = total + penalty * (loss.expected(values, decisions, call.samples, call.weights) - bound).relu()
    return total
