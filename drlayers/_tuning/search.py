"""What the descent and the grid share: their options, their clock, and the record of what they tried."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._problem.component import Values
from .._types import Numeric
from .learned import join_candidates, pick_candidates
from .objective import Objective


@dataclass(frozen=True)
class Options:
    """Those of a `Tuner` that a search reads."""

    seed: int
    steps: int
    step_size: float
    starts: int
    patience: int
    grid: Mapping[str, Numeric]
    seconds: float | None


@dataclass
class Search:
    objective: Objective
    options: Options
    reference: Values  # the candidate that caution measures from
    caution: float
    began: float = field(default_factory=time.monotonic)
    tried: Values = field(default_factory=dict)  # on all the folds, each (T, P, ...)
    losses: Tensor = field(init=False)  # (T, P). NaN where a set had stopped, and inf where a solve failed.
    moves: list[tuple[Tensor, Values]] = field(default_factory=list)  # a descent's runs (C, P), and where they stood
    remark: str = ""

    def time_spent(self) -> float:
        """As a share of the budget."""
        return (time.monotonic() - self.began) / (self.options.seconds or math.inf)

    def record(self, candidates: Values, losses: Tensor) -> None:
        self.losses = torch.cat([self.losses, losses]) if self.tried else losses
        self.tried = join_candidates(self.tried, candidates) if self.tried else join_candidates(candidates)

    def lowest(self) -> torch.return_types.min:
        return self.losses.nan_to_num(torch.inf, torch.inf).min(0)

    def best(self) -> Values:
        return pick_candidates(self.tried, self.lowest().indices[None])

    def paths_of(self, index: int) -> list[Values]:
        """Where each run of one set went. The one that reached the result comes first."""
        runs = torch.cat([who[:, index] for who, _ in self.moves])
        places = join_candidates(*(at for _, at in self.moves))
        paths = [{name: raw[runs == each, index] for name, raw in places.items()} for each in runs.unique()]
        name, result = next(iter(self.best().items()))
        return sorted(paths, key=lambda path: not any(map(result[0, index].equal, path[name])))

    def summary(self, index: int) -> str:
        objective, best = self.objective, self.best()
        count = len(objective.folds.training) if objective.rolling else objective.weights[index].numel()
        evidence = f"{count} {'window' if objective.rolling else 'sample'}{'s' * (count != 1)}"
        if not all(best[name][0, index].allclose(raw[0, index], atol=0.05) for name, raw in self.reference.items()):
            return f"{'Learned across' if objective.rolling else 'Cross-validated on'} {evidence}.{self.remark}"
        own = all(each.start.equal(self.reference[each.name]) for each in objective.learned)
        reference = "the starting values" if own else "the middle of the search ranges"
        outcome = "keep those values" if own else "are set to that middle"
        return f"On {evidence}, nothing did clearly better than {reference}, so the parameters {outcome}.{self.remark}"
