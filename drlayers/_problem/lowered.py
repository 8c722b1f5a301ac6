"""A problem that was written in cvxpy, once it is lowered: a layout for one vector of numbers.

A call computes that vector from its arguments. The classes here read it as a loss and constraints like any others, on a
decision that holds the user's own variables and then the *helpers*, which stand for convex atoms.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .component import Values
from .constraints import Constraints, evaluate_decision_cost
from .evidence import Evidence
from .helpers import Cones, Gauges, Helpers, Slot, add_into, gather
from .losses import Loss
from .program import Cone
from .program.maps import Map, after, dense, read_constants
from .program.sparse import Places
from .risk import BoundLimit

NUMBERS = "_numbers"


@dataclass(frozen=True, eq=False)
class Pieces:
    """The objective, or a limit."""

    pieces: Slot
    constant: Slot
    multiples: Slot | None
    thresholds: int  # of its CVaRs, which are its own last variables
    certain: bool
    by_sample: Slot | None


class Owners(NamedTuple):
    """For each row of a group, the entry of the user's constraints that it serves, or −1."""

    entries: Places
    factors: np.ndarray  # from the row's multiplier to that entry's


class Constraint(NamedTuple):
    text: str
    size: int
    shape: tuple[int, ...] | None  # of its multiplier, if it has one


@dataclass(frozen=True, eq=False)
class Lowered:
    own: int  # how many of the decision's entries are the user's
    entries: int
    losses: tuple[Pieces, ...]  # the objective, and then each limit
    named: dict[str, Slot]  # lower, upper, previous, quadratic, and the rows _eq and _ub
    cones: tuple[Cones, ...]
    gauges: Gauges | None
    evidence: Evidence
    outputs: Places  # of the returned entries in (0, decision)
    sign: int  # of the user's objective
    owners: dict[str, Owners]
    constraints: tuple[Constraint, ...]
    hides_set: bool  # whether the set's arguments are among the numbers, so that its own multipliers miss a part
    samples: Slot | None  # that take the place of the call's, and stay where they are

    def is_constant(self) -> bool:
        """Whether nothing is left to choose."""
        objective, *limits = self.losses
        return not (self.named or self.cones or limits or objective.by_sample or len(objective.pieces.pattern.places))


class LoweredLoss(Loss):
    def __init__(self, source: Pieces) -> None:
        super().__init__()
        self.source, self.auxiliary, self._is_certain = source, source.thresholds, source.certain

    def _build_map(self, values: Values, size: int, terms: bool = False) -> Map:
        return self.source.pieces.read(values[NUMBERS])

    def _list_by_sample(self, values: Values) -> Map | None:
        return self.source.by_sample and self.source.by_sample.read(values[NUMBERS])

    def has_closed_form(self) -> bool:
        return False

    def multiples(self, values: Values) -> Tensor | None:
        return self.source.multiples and self.source.multiples.values(values[NUMBERS])

    def _typical_pieces(self, values: Values, pieces: Map) -> Map:
        """A steep piece counts only in a share α of outcomes. Its threshold's rate is 1 − 1/α times the flat one's."""
        if not self.auxiliary:
            return pieces
        rates = dense(after(pieces.narrow(2, 0, 1), 3, pieces.shape[3] - self.auxiliary))
        flat, steep = rates.amax(1, keepdim=True).relu(), rates < 0
        return pieces * (flat / (flat - rates).where(steep, 1.0)).where(steep & (flat > 0), 1.0).amin(3, keepdim=True)


class _Limit(NamedTuple):
    loss: Any

    def _bind(self, prefix: str, values: Values) -> BoundLimit:
        return BoundLimit(self.loss, values, -self.loss.source.constant.values(values[NUMBERS])[:, 0])


class LoweredConstraints(Constraints):
    def __init__(self, source: Lowered) -> None:
        super().__init__()
        self.source, self.losses = source, torch.nn.ModuleList(map(LoweredLoss, source.losses[1:]))

    def _name_limits(self) -> dict[str, Any]:
        return {f"risk_{place}_": _Limit(loss) for place, loss in enumerate(self.losses)}

    def _needs_cone_solver(self) -> bool:
        return any(each.cone.value > Cone.SECOND_ORDER.value for each in self.source.cones)

    def _measure(self) -> int:
        rows = (
            slot.pattern.shape[0] for slot in (*self.source.named.values(), *(each.rows for each in self.source.cones))
        )
        return max(self.source.entries, max(rows, default=0) // 2, self.source.losses[0].pieces.pattern.shape[0] // 2)

    def _evaluate_rest(self, values: Values, decision: Tensor) -> Tensor:
        constant = self.source.losses[0].constant.values(values[NUMBERS])[:, 0]
        return constant + evaluate_decision_cost(self._lower(values)[0], decision)

    def _lower(self, values: Values) -> tuple[Values, Helpers, Evidence]:
        numbers, source, found = values[NUMBERS], self.source, dict[str, Any]()
        for name, slot in source.named.items():
            if name[0] == "_":
                found[f"A{name}"], found[f"b{name}"] = -after(rows := slot.read(numbers), 2), read_constants(rows)
            else:
                found[name] = slot.values(numbers).view(len(numbers), *slot.pattern.shape)
        return found, Helpers(numbers, source.own, source.gauges, source.cones), source.evidence

    def _present(
        self, values: Values, decision: Tensor, value: Tensor, multipliers: Values
    ) -> tuple[Tensor, Tensor, Values]:
        source = self.source
        found = {name: each for name, each in multipliers.items() if name not in source.owners and not source.hides_set}
        value = source.sign * (value + source.losses[0].constant.values(values[NUMBERS])[:, 0])
        return gather(pad(decision, (1, 0)), source.outputs), value, found | self._total_multipliers(multipliers, value)

    def _total_multipliers(self, multipliers: Values, like: Tensor) -> Values:
        """Those of the user's constraints, from those of the rows that they became."""
        source, sizes = self.source, [1, *(each.size for each in self.source.constraints)]
        totals = like.new_zeros(len(like), sum(sizes)).detach()
        for name, (entries, factors) in source.owners.items():
            own = multipliers[name] * torch.as_tensor(factors, device=like.device)
            totals = totals + add_into(own, 1 + entries, sum(sizes))
        return {
            f"constraint_{place}": own.reshape(len(own), *rule.shape)
            for place, (rule, own) in enumerate(zip(source.constraints, totals.split(sizes, 1)[1:], strict=True))
            if rule.shape is not None
        }

    def _name_rows(self, group: str, rows: Tensor | None) -> list[str]:
        source = self.source
        if group not in source.owners:
            return [rule.text for rule in source.constraints if rule.shape is None and group == "cones"]
        entries = source.owners[group].entries[slice(None) if rows is None else rows.cpu().numpy()]
        places = np.searchsorted(np.cumsum([0, *(each.size for each in source.constraints)]), entries, "right") - 1
        others = "the variables' own bounds, or what a bare constraint needs of its slope"
        return [source.constraints[place].text if place >= 0 else others for place in np.unique(places)]

    def _describe_limit(self, place: int, bound: float, least: float) -> tuple[str, str]:
        name = self._name_rows("risk", torch.tensor([place], device="cpu"))[0]
        return name, f"the best decision under the other constraints misses it by {least - bound:.3g}. Loosen it"
