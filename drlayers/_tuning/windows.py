"""A history as windows with the outcomes that followed them, and a layer's realised loss on runs of those."""

import copy
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError
from .._layers.call import Call
from .._layers.gathering import gathered
from .._layers.layer import RobustDecision
from .._problem.component import Values
from .._problem.devices import precise
from .._problem.labels import Argument, Axis
from .._problem.losses import Loss
from .._problem.units import in_metric, spread_of
from .._solution import Solution
from .validation import Score


@dataclass
class Windows:
    """A *run* is a range of consecutive windows, which are solved in one batch."""

    layer: RobustDecision
    yardstick: Loss  # the loss as it was at the start, as a learned argument of it could lower its own score
    score: Score
    arguments: dict[str, Any]
    columns: tuple[Axis, ...]  # the labels, if there are any
    past: Tensor  # (W, N, K)
    future: Tensor  # (W, H, K)
    weights: Tensor  # of the rows of both, (W, N + H)
    listed: Tensor  # the assets with a whole window, (W, K)
    solves: int = 0
    held: dict[int, Tensor] = field(default_factory=dict)  # each window's latest decision, where trading counts
    latest: dict[range, Solution] = field(default_factory=dict)

    @staticmethod
    def of(
        layer: RobustDecision, history: Any, row_weights: Any, window: int, hold: int, score: Score, arguments: Any
    ) -> "Windows":
        name, given = layer._data_name, Argument.of(layer._data_name, history)
        if given.tensor.ndim != 2 or len(given.tensor) < window + hold:
            raise InputError(
                f"With window={window} and hold={hold}, {name} must be one history (T, K) of at least "
                f"{window + hold} rows, but has shape {tuple(given.tensor.shape)}."
            )
        rows, gaps = given.tensor.detach(), given.tensor.isnan()
        # A call on the whole history checks it and the arguments, and finds the weights and the device.
        whole = Argument(rows.masked_fill(gaps, 0.0) if layer.loss.portfolio else rows, given.labels, given.placed)
        call = layer._call(whole, row_weights, arguments)
        if call.shape:
            raise InputError("tune learns one setting for a history, so no argument may be batched.")
        rows = rows.to(call.device)
        first = (len(rows) - window - hold) % hold
        spans, weights = (each[first:].unfold(0, window + hold, hold) for each in (rows, call.weights[0].to(rows)))
        past, future = spans.mT.split([window, hold], 1)
        listed = (past.isfinite() | (weights[:, :window, None] == 0)).all(1)
        kept = listed.any(1) & (weights[:, :window].sum(1) > 0) & (weights[:, window:].sum(1) > 0)
        if not kept.any():
            raise InputError(f"No asset has a value in each of {window} consecutive rows. Shorten the window.")
        # An asset that stops trading is sold at its last price.
        parts = past[kept], future[kept].nan_to_num(0.0), weights[kept], listed[kept]
        return Windows(layer, copy.deepcopy(layer.loss), score, arguments, given.labels[-1:], *parts)

    def __len__(self) -> int:
        return len(self.past)

    @torch.no_grad()
    def spreads(self, seen: bool = False) -> Tensor:
        """Each window's, (W,). With `seen` it is as the set sees it, behind any estimator and metric."""
        past = self._labelled(self.past.where(self.listed[:, None], 0.0))
        call = self.layer._call(past, self.weights[:, : self.past.shape[1]], self.arguments)
        if not seen:
            return spread_of(call.samples, call.weights)
        call = self.layer._seen(call)
        return spread_of(in_metric(call.samples, self.layer.ambiguity._metric(call.values)), call.weights)

    def steepness(self) -> float:
        found = self.layer.loss.steepness(self._values())
        return 1.0 if found is None else float(found.detach())

    def _labelled(self, samples: Tensor) -> Argument:
        return Argument(samples, self.columns, placed=True)

    def _values(self) -> Values:
        """The layer's arguments for one window, with their defaults and in the order of the columns."""
        return self.layer._call(self._labelled(self.past[0].nan_to_num(0.0)), None, self.arguments).values

    def _solve(self, run: range, previous: Tensor | None, values: Values) -> Solution:
        at, arguments = slice(run.start, run.stop), dict(self.arguments)
        if not self.listed[at].all():
            for name, end in (("lower", -torch.inf), ("upper", torch.inf)):
                bound = values[name].to(self.past) if name in values else end
                arguments[name] = torch.where(self.listed[at], bound, 0.0)
        if "cost" in values or "turnover" in values:
            free = previous is None and "previous" not in values
            arguments |= (
                {"cost": None, "turnover": None} if free else {} if previous is None else {"previous": previous}
            )
        weights, earlier = self.weights[at, : self.past.shape[1]], self.latest.get(run)
        solution = self.layer.solve(self._labelled(self.past[at]), weights, warm_start=earlier, **arguments)
        if solution.backend == "torch":
            self.latest[run] = replace(solution, decision=solution.decision.detach(), value=solution.value.detach())
        self.solves += len(run)
        return solution

    def loss(self, run: range, in_turn: bool = False) -> Tensor:
        """The realised loss of a run's decisions, with their trading costs, or infinity if none was solved.

        Where trading counts, each window starts from the latest decision of the one before. `in_turn` makes that this
        very setting's decision, at the price of one call for each window.
        """
        values = self._values()
        if "cost" not in values and "turnover" not in values:
            solutions = [self._solve(run, None, values)]
        elif in_turn or any(index not in self.held for index in run):
            solutions = []
            for index in run:
                before = None if in_turn and index == run.start else self.held.get(index - 1)
                solutions.append(self._solve(range(index, index + 1), before, values))
                self._hold(index, solutions[-1])
        else:
            before = torch.stack([self.held.get(index - 1, self.held[index]) for index in run])
            solutions = [self._solve(run, before, values)]
            self._hold(run.start, solutions[0])
        decisions = precise(torch.cat([each.decision for each in solutions]))
        solved = torch.cat([each.converged for each in solutions]).to(decisions.device)
        if not solved.any():
            return decisions.new_tensor(torch.inf)

        at, hold = slice(run.start, run.stop), self.future.shape[1]
        kept = solved.to(self.future.device)
        outcomes, weights = self.future[at][kept].flatten(0, 1), self.weights[at, -hold:][kept].flatten()
        with torch.no_grad():
            own = {name: value for name, value in self.arguments.items() if name in self.layer.loss.domains}
            call = Call.of("samples", self._labelled(outcomes), weights, *gathered([self.yardstick], own))
        loss = self.score(call.values, decisions[solved].repeat_interleave(hold, 0)[None], call.samples, call.weights)[
            0
        ]
        if "cost" in values and solved.sum() > 1:
            loss = loss + (values["cost"].detach() * decisions[solved].diff(dim=0).abs()).sum(1).mean()
        return loss

    def _hold(self, first: int, solution: Solution) -> None:
        for index, (decision, solved) in enumerate(
            zip(solution.decision.detach(), solution.converged, strict=True), first
        ):
            self.held[index] = decision if solved else self.held.get(index - 1, decision)
