"""From a scaled statement to a `Program`: the loss, then the constraints, then the set's adversary."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._backends.settings import Settings
from ..._errors import InputError
from ..._problem.ambiguity.base import SMOOTHING, AmbiguitySet, Context
from ..._problem.ambiguity.second_moment import collapse_samples
from ..._problem.component import Values
from ..._problem.helpers import Helpers
from ..._problem.losses import Loss
from ..._problem.program import Cone, Map, Program, count_terms
from ..._problem.program.maps import by_column, evaluate, read_constants, with_constants
from ..._problem.risk import BoundLimit
from ..._problem.rows import Layout
from ..._problem.units import (
    Units,
)
from ..._safeguards.problem import PRESOLVE, SCALING
from .by_sample import spread_mean
from .presolve import Presolved, presolve
from .scaling import ScaledStatement


class Attached(NamedTuple):
    """The objective or a risk limit, as the set left it."""

    program: Program
    context: Context
    hedged: bool = True  # a certain loss needs no adversary


class Assembly(NamedTuple):
    program: Program
    context: Context
    constrained: Program  # as the set was given it
    layout: Layout
    presolved: Presolved | None
    entries: int  # of the decision
    size: Tensor  # that the decision was taken to have, (B,)
    proportions: Tensor  # each entry's multiple of that size, (B, D)
    offset: Tensor  # the loss's constant, which the program leaves out, (B,)
    fixed: Tensor | None
    parts: list[Attached]  # the objective, and then each risk limit


class Assembler(ScaledStatement):
    """Builds a call's program for any size of the decision."""

    def assemble(self, size: Tensor, settings: Settings) -> Assembly:
        call, entries, values, smoothing = self.call, self.entries, self.constraint_values, settings.smoothing
        sizes = self._size_entries(size)
        sizes, proportions = sizes if smoothing else sizes.detach(), self.sizing.proportions
        units, gap = self._find_units(*self.objective, self.pieces, sizes, smoothing, self.curvatures), None
        if smoothing:
            share = self._find_smoothed_share(units)
            # The back ends hold the gap fixed, so its derivative enters through the loss's unit.
            units = units._replace(loss=units.loss * share / share.detach())
            gap = call.values.get(SMOOTHING, smoothing) * share.detach()
        pieces, offset = _remove_offset(self.pieces, units)
        program = self._scale_loss(*self.objective, pieces, units)._replace(smoothing=gap)
        unit = units.variables[:, :entries]
        if self.fixed is not None:
            program = _fix_decision(program, self.fixed / unit)
        boxes, lift = sizes, None
        if helpers := self.helpers:
            boxes, watched = helpers.bound(sizes, self.growth)
            proportions, lift = watched / size[:, None], partial(_lift_helpers, helpers, unit)
        program, layout = self.constraints.attach(program, values, units, entries, boxes)
        if helpers:
            program = helpers.attach(program, unit, sizes)
        if self.custom:
            program, own_layout = self.custom.attach(program, units, size)
            layout |= own_layout
        likely = (0.99 * values.get("previous", 0) + 0.01 * sizes / entries) / unit
        likely = pad(likely.detach(), (0, program.variables - entries))
        presolved = presolve(program, likely, call.rounding, settings, lift)
        constrained = presolved.apply(program) if presolved else program
        # A user's set may replace the cones, so it is not shown those of the constraints.
        linear = tuple(constrained._list_groups(Cone.ZERO, Cone.NONNEGATIVE))
        parts = [self._attach(constrained._replace(groups=linear), *self.objective, units, smoothing)]
        if self.wants_atoms and not self.writes_rows:
            _require_distribution(constrained, parts[0].program, self.ambiguity)
        cones = (group for group in constrained.groups if group.cone not in (Cone.ZERO, Cone.NONNEGATIVE))
        program = parts[0].program._replace(groups=(*cones, *parts[0].program.groups))
        for place, (limit, pieces) in enumerate(self.limits):
            own_program, own_units = self._scale_limit(limit, pieces, unit, sizes, smoothing)
            parts.append(self._attach(own_program._replace(smoothing=gap), *limit[:2], own_units, smoothing))
            program = program._with_limit(f"risk_{place}", parts[-1].program, entries)
        sized = entries, size.detach(), proportions.detach()
        return Assembly(program, parts[0].context, constrained, layout, presolved, *sized, offset, self.fixed, parts)

    def _scale_limit(
        self, limit: BoundLimit, pieces: Map, decision_unit: Tensor, sizes: Tensor, smoothing: float
    ) -> tuple[Program, Units]:
        """The sample average of a limit's loss, less its bound."""
        units = self._find_units(limit.loss, limit.values, pieces, sizes, smoothing)
        pieces, offset = _remove_offset(pieces, units)
        bound = (limit.bound - offset).minimum(SCALING.farthest_risk_bound * units.loss.detach())
        growth = (bound.abs() / (SCALING.largest_risk_bound * units.loss)).detach().clamp_min(1)
        variables = torch.cat([decision_unit, units.variables[:, self.entries :] * growth[:, None]], 1)
        units = units._replace(loss=units.loss * growth, variables=variables)
        return self._scale_loss(*limit[:2], pieces, units)._with_cost((-bound / units.loss)[:, None, None]), units

    def _scale_loss(self, loss: Loss, values: Values, pieces: Map, units: Units) -> Program:
        program, rows = units.program(pieces, self.call.samples, self.call.weights), loss._list_by_sample(values)
        return program if rows is None else spread_mean(program, rows, units)

    def _attach(self, program: Program, loss: Loss, values: Values, units: Units, smoothing: float) -> Attached:
        call = self.call
        context = Context(
            call.values | self.constraint_values,
            call.samples,
            units,
            call.require,
            self.wants_atoms,
            smoothing,
            loss.multiples(values),
            call.absent,
            call.rounding,
            call.weights,
        )
        # A given moment bound may leave the set empty, which only the objective's adversary would show.
        if loss._is_certain and not (self.limits and call.values.keys() & {"sigma0", "center"}):
            return Attached(collapse_samples(program) if not self.wants_atoms else program, context, False)
        return Attached(self.ambiguity.attach(program, context), context)


def _require_distribution(given: Program, attached: Program, ambiguity: AmbiguitySet) -> None:
    """A set that writes its worst case as rows and costs leaves no distribution to read."""
    before, now = given.objective, attached.objective
    if not now.transport and (now.cost is not before.cost or now.pieces is not before.pieces):
        raise InputError(
            f"worst_case cannot be found under {type(ambiguity).__name__}, whose attach changes the loss and moves no "
            "samples. When context.wants_atoms is true, it must set a Transport, or change only samples and weights."
        )


def _lift_helpers(helpers: Helpers, unit: Tensor, point: Tensor) -> Tensor:
    entries, others = point[:, : unit.shape[1]], point[:, unit.shape[1] :]
    return torch.cat([helpers.lift(entries * unit, PRESOLVE.helper_margin * unit) / unit, others], 1)


def _remove_offset(pieces: Map, units: Units) -> tuple[Map, Tensor]:
    """Take each term's highest constant off its pieces. It would pass for the loss's size, and loosen the tolerance."""
    constants = read_constants(pieces)
    own = constants[..., 0].unflatten(1, (count_terms(pieces, units.origin.shape[1]), -1))
    offsets = own.detach().amax(2, keepdim=True)
    lowered = (own - offsets).flatten(1).maximum(-SCALING.deepest_piece * units.loss.detach()[:, None])
    return with_constants(pieces, torch.cat([lowered[..., None], constants[..., 1:]], 2)), offsets.sum((1, 2))


def _fix_decision(program: Program, decision: Tensor) -> Program:
    """Move the decision's part of each piece into the constants, so that its variables no longer matter."""
    objective, width = program.objective, 1 + decision.shape[1]
    others = pad(decision.new_ones(len(decision), objective.pieces.shape[3] - width), (width, 0))

    def fix(rows: Map) -> Map:
        return with_constants(rows * by_column(others, rows), evaluate(rows.narrow(-1, 0, width), decision))

    by_sample = None if objective.by_sample is None else fix(objective.by_sample)
    return program._replace(pieces=fix(objective.pieces), by_sample=by_sample)
