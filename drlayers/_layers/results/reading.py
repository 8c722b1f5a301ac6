"""The decision, the value and the multipliers."""

import torch
from torch import Tensor

from ..._problem.program import Answer
from ..._problem.risk import RiskLimit
from ..building.assembly import Assembly
from ..building.statement import Model


def read_decision(assembly: Assembly, answer: Answer) -> Tensor:
    if assembly.fixed is not None:
        return assembly.fixed
    decision = answer.variables[:, : assembly.entries] * assembly.context.units.variables[:, : assembly.entries]
    # The solvers may pass a bound by their tolerance. Mend the number, and leave its gradient alone.
    values, exact = assembly.context.values, decision.detach()
    if "lower" in values:
        exact = exact.maximum(values["lower"].detach())
    if "upper" in values:
        exact = exact.minimum(values["upper"].detach())
    decision = exact + (decision - decision.detach())
    return decision.where(values["_unheld"].sum(1) == 0, 0.0) if "_unheld" in values else decision


def read_value(assembly: Assembly, answer: Answer) -> Tensor:
    return answer.value * assembly.context.units.loss + assembly.offset


def read_multipliers(assembly: Assembly, answer: Answer, model: Model) -> dict[str, Tensor]:
    """By name and in natural units. Those of the set's arguments count their effect on every risk limit too."""
    (objective, *limits), unit = assembly.parts, assembly.context.units.loss
    own, risks = answer._replace(variables=answer.variables[:, : objective.program.variables]), []
    found = model.ambiguity.prices(objective.program, own, objective.context) if objective.hedged else {}
    for place, ((program, context, _), duals) in enumerate(zip(limits, answer.limit_duals, strict=True)):
        private = assembly.program._read(f"risk_{place}", answer.variables)
        variables = torch.cat([answer.variables[:, : assembly.entries], private], 1)
        own = answer._replace(variables=variables, transport_price=duals.radius, region_price=duals.region)
        risks.append(duals.multiplier * unit / context.units.loss)
        for name, dual in model.ambiguity.prices(program, own, context).items():
            found[name] = found.get(name, 0.0) + risks[-1].view(-1, *[1] * (dual.ndim - 1)) * dual
    if risks:
        found["risk"] = risks[0] if isinstance(model.constraints.risk, RiskLimit) else torch.stack(risks, 1)
    rows = answer._read_duals(assembly.constrained)
    rows = assembly.presolved.postsolve(rows, assembly.constrained) if assembly.presolved else rows
    return found | {name: place.read_multiplier(rows, unit) for name, place in assembly.layout.items()}
