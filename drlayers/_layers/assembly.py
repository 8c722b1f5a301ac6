"""From a call's arguments to a `Program`, and from a back end's `Answer` to natural units."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._backends import conic
from .._problem.ambiguity.base import AmbiguitySet, Context
from .._problem.component import Values
from .._problem.constraints import Constraints
from .._problem.domains import Domain
from .._problem.losses import Loss
from .._problem.program import Answer, ConeRows, Program
from .._problem.rows import Layout
from .._problem.size import Clues, loss_size
from .._problem.units import Units, centred, in_metric, mean_of, spread_of
from .._records import select
from .call import Call, sized
from .room import Room, room_of

# Smoothing's scale is at most this many times that of the loss's smallest part, and at least this share of the whole.
PARTS_APART, LEAST_SHARE = 5.0, 1e-6
# A piece this many times the loss's scale below another never counts, and a larger number would cost digits.
DEEPEST_PIECE = 1e8


class Model(NamedTuple):
    ambiguity: AmbiguitySet
    loss: Loss
    constraints: Constraints


class Assembly(NamedTuple):
    program: Program
    context: Context
    layout: Layout
    room: Room | None
    entries: int  # of the decision
    size: Tensor  # that the decision was taken to have, (B,)
    offset: Tensor  # the loss's constant, which the program leaves out, (B,)
    fixed: Tensor | None

    def decision(self, answer: Answer) -> Tensor:
        if self.fixed is not None:
            return self.fixed
        decision = answer.variables[:, : self.entries] * self.context.units.variables[:, : self.entries]
        # The solvers may pass a bound by their tolerance. Mend the number, and leave its gradient alone.
        values, exact = self.context.values, decision.detach()
        if "lower" in values:
            exact = exact.maximum(values["lower"].detach())
        if "upper" in values:
            exact = exact.minimum(values["upper"].detach())
        return exact + (decision - decision.detach())

    def value(self, answer: Answer) -> Tensor:
        return answer.value * self.context.units.loss + self.offset

    def prices(self, answer: Answer) -> dict[str, Tensor]:
        """The multipliers of the named constraints."""
        answer = self.room.restored(answer, self.program.fence) if self.room else answer
        (equalities, inequalities), unit = self.layout, self.context.units.loss
        return equalities.prices(answer.equality_prices, unit) | inequalities.prices(answer.inequality_prices, unit)


@dataclass(frozen=True)
class Assembler:
    """Builds a call's program for any size of the decision."""

    call: Call
    ambiguity: AmbiguitySet
    loss: Loss
    constraints: Constraints
    wants_atoms: bool = False
    fixed: Tensor | None = None  # hold the decision here, (B, D), and leave the constraints out
    earlier: Any = None  # the solver's state to start from

    def subset(self, items: Tensor) -> "Assembler":
        fixed, earlier = select((self.fixed, self.earlier), items)
        return replace(self, call=self.call.subset(items), fixed=fixed, earlier=earlier)

    @cached_property
    def pieces(self) -> Tensor:
        return self.loss.pieces(self.call.values, self.call.samples.shape[2])

    @cached_property
    def entries(self) -> int:
        return self.pieces.shape[3] - 1 - self.loss.auxiliary

    @cached_property
    def limits(self) -> Values:
        if self.fixed is not None:
            sized({"weights": self.fixed}, {"weights": Domain("D")}, {"D": self.entries})
            return {}
        domains = self.constraints.domains
        limits = sized(
            {name: self.call.values[name] for name in domains if name in self.call.values}, domains, {"D": self.entries}
        )
        self.constraints._check(limits)
        return limits

    @cached_property
    def custom(self) -> ConeRows | None:
        rules = self.constraints.custom
        return conic.rows_of(rules, self.entries) if rules and self.fixed is None else None

    @cached_property
    def origin(self) -> Tensor:
        call = self.call
        return call.values["center"] if "center" in call.values else mean_of(call.samples, call.weights)

    @cached_property
    def spread(self) -> Tensor:
        return spread_of(self.call.samples, self.call.weights)

    @cached_property
    def clues(self) -> Clues:
        budget, forced, stops = self.constraints._sizes(self.limits, torch.zeros_like(self.spread[:, None]))
        if self.fixed is not None:
            forced = self.fixed.detach().abs().sum(1)
        if self.custom:
            forced = forced.clamp_min(self.custom.forced)
            stops = torch.cat([stops, stops.new_tensor(self.custom.stops).expand(len(stops), -1)], 1)
        pieces = centred(self.pieces[..., : 1 + self.entries], self.origin)
        own = loss_size(pieces, self.spread)
        # A decision that only shifts the loss, as an order does, has units of its own, so a large guess is harmless.
        shifts_only = (pieces[:, :, 1:, 1:] == 0).flatten(1).all(1)
        if self.loss.per_column:  # then it is an amount of the data's own kind, and a nearer fence limits its drift
            own = own.where(~shifts_only, self.call.samples.abs().amax((1, 2)) / 10)
        stops = torch.cat([stops, own[:, None]], 1)
        return Clues(budget.maximum(own * shifts_only), forced, stops, own, self.spread.detach() * shifts_only)

    def at(self, size: Tensor, smoothing: float = 0.0) -> Assembly:
        call, entries, limits = self.call, self.entries, self.limits
        units, gap = Units.of(self.pieces, self.origin, self.spread, size, self.loss.steepness(call.values)), None
        if (metric := self.ambiguity._metric(call.values)) is not None:
            units = units._replace(metric=metric, spread=spread_of(in_metric(call.samples, metric), call.weights))
        if smoothing:
            share = self._smoothed_share(units)
            # The back ends hold the gap fixed, so its derivative enters through the loss's unit.
            units, gap = units._replace(loss=units.loss * share / share.detach()), smoothing * share.detach()
        else:
            # A relative radius is a multiple of the spread, so there even an exact answer depends on that.
            spread = units.spread if getattr(self.ambiguity, "relative", False) else units.spread.detach()
            units, size = units.detached()._replace(spread=spread), size.detach()
        pieces, offset = _without_offset(self.pieces, units.loss)
        program = units.program(pieces, call.samples, call.weights)._replace(smoothing=gap)
        unit = units.variables[:, :entries]
        if self.fixed is not None:
            program = _held_at(program, self.fixed / unit)
        program, layout = self.constraints.attach(program, limits, units, entries, size)
        likely = (0.99 * limits.get("previous", 0) + 0.01 * size[:, None] / entries) / unit
        room = room_of(program, layout, pad(likely.detach(), (0, program.variables - entries)), call.rounding)
        context = Context(
            call.values | limits,
            call.samples,
            units,
            call.require,
            self.wants_atoms,
            smoothing,
            self.loss.multiples(call.values),
            call.absent,
            call.rounding,
        )
        program = self.ambiguity.attach(room.opened(program) if room else program, context)
        return Assembly(program, context, layout, room, entries, size.detach(), offset, self.fixed)

    def trading_cost(self, decision: Tensor) -> Tensor | float:
        sized({"decision": decision}, {"decision": Domain("D")}, {"D": self.entries})
        if "cost" not in self.call.values:
            return 0.0
        return (self.limits["cost"] * (decision - self.limits["previous"]).abs()).sum(1)

    def _smoothed_share(self, units: Units) -> Tensor:
        least = self.loss.least_scale(self.call.values, self.call.samples, self.call.weights)
        if least is None:
            return torch.ones_like(units.loss)
        return ((PARTS_APART * least).minimum(units.loss) / units.loss).clamp_min(LEAST_SHARE)


def _without_offset(pieces: Tensor, loss_unit: Tensor) -> tuple[Tensor, Tensor]:
    """Take the highest constant off every piece. It would pass for the loss's size, and loosen the tolerance."""
    constants = pieces[:, :, 0, 0]
    offset, lowered = constants.detach().amax(1), pieces.clone()
    lowered[:, :, 0, 0] = (constants - offset[:, None]).maximum(-DEEPEST_PIECE * loss_unit.detach()[:, None])
    return lowered, offset


def _held_at(program: Program, decision: Tensor) -> Program:
    """Move the decision's part of each piece into the constants, so that its variables no longer matter."""
    constant, chosen, rest = program.pieces.split([1, decision.shape[1], program.variables - decision.shape[1]], 3)
    return program._replace(pieces=torch.cat([constant + chosen @ decision[:, None, :, None], 0 * chosen, rest], 3))
