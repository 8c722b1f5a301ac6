"""From a call's arguments to a `Program`, in units that make everything about one in size."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._backends.settings import Settings
from ..._errors import InputError
from ..._problem.ambiguity.base import SMOOTHING, AmbiguitySet, Axes, Context
from ..._problem.ambiguity.second_moment import collapse_samples
from ..._problem.columns import list_benchmarks
from ..._problem.component import Values
from ..._problem.constraints import Constraints, evaluate_decision_cost, read_diagonal
from ..._problem.domains import Domain
from ..._problem.evidence import EntrySizing, Evidence, LossRows
from ..._problem.helpers import Helpers
from ..._problem.losses import Loss
from ..._problem.program import Cone, Map, Program, count_terms, spread_over_pieces
from ..._problem.program.maps import by_column, dense, evaluate, read_constants, with_constants
from ..._problem.risk import BoundLimit
from ..._problem.rows import Layout
from ..._problem.scale_hints import LossRates, ScaleHints
from ..._problem.sizing import ConeRows, Sizing
from ..._problem.units import (
    Units,
    centre_pieces,
    choose_units,
    compute_deviations,
    compute_mean,
    measure_exposures,
    replace_zero,
)
from ..._records import select
from ..._safeguards.problem import PRESOLVE, SCALING
from ..arguments.call import Call, match_sizes
from .by_sample import spread_mean, widen_scale
from .presolve import Presolved, presolve


class Model(NamedTuple):
    ambiguity: AmbiguitySet
    loss: Loss
    constraints: Constraints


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
    least_of: int | None = None  # minimise this risk limit's loss instead, under the limits before it
    growth: Tensor | None = None  # a factor on each entry's size, for a lowered problem, (B, D)

    def subset(self, items: Tensor) -> "Assembler":
        fixed, earlier, growth = select((self.fixed, self.earlier, self.growth), items)
        return replace(self, call=self.call.subset(items), fixed=fixed, earlier=earlier, growth=growth)

    @cached_property
    def all_limits(self) -> list[BoundLimit]:
        named = self.constraints._name_limits() if self.fixed is None else {}
        return [limit._bind(prefix, self.call.values) for prefix, limit in named.items()]

    @cached_property
    def objective(self) -> tuple[Loss, Values]:
        return (self.loss, self.call.values) if self.least_of is None else self.all_limits[self.least_of][:2]

    @cached_property
    def pieces(self) -> Map:
        return self._find_pieces(*self.objective)

    @cached_property
    def entries(self) -> int:
        return self.pieces.shape[3] - 1 - self.objective[0].auxiliary

    @cached_property
    def limits(self) -> list[tuple[BoundLimit, Map]]:
        """The risk limits in force, each with its pieces."""
        limits = [(limit, self._find_pieces(limit.loss, limit.values)) for limit in self.all_limits[: self.least_of]]
        for limit, pieces in limits:
            if (entries := pieces.shape[3] - 1 - limit.loss.auxiliary) != self.entries:
                raise InputError(
                    f"A RiskLimit's loss is of a decision with {entries} entries, but the layer's has {self.entries}."
                )
        return limits

    def _find_pieces(self, loss: Loss, values: Values) -> Map:
        pieces = loss._build_map(values, self.call.samples.shape[2], self.ambiguity._separates(self.call.values))
        if self.fixed is None and (benchmarks := list_benchmarks(self.call.values)):
            # A benchmark is never held, and may be an amount of money, which would swamp the entries that are.
            unheld = torch.stack(benchmarks).detach().sum(0) > 0
            held = pad((~unheld).to(self.call.samples), (1, loss.auxiliary), value=1.0)
            pieces = pieces * by_column(held, pieces) if held.shape[1] == pieces.shape[3] else pieces
        return pieces

    @cached_property
    def lowered(self) -> tuple[Values, Helpers, Evidence] | None:
        return self.constraints._lower(self.call.values) if self.fixed is None else None

    @property
    def helpers(self) -> Helpers | None:
        return self.lowered[1] if self.lowered else None

    @cached_property
    def curvatures(self) -> Tensor | None:
        return read_diagonal(self.constraint_values["quadratic"]) if "quadratic" in self.constraint_values else None

    @cached_property
    def constraint_values(self) -> Values:
        if self.fixed is not None:
            match_sizes({"weights": self.fixed}, {"weights": Domain("D")}, {"D": self.entries})
            return {}
        values = (
            dict(self.lowered[0])
            if self.lowered
            else _collect_constraint_values(self.call, self.constraints, self.entries)
        )
        if self.least_of is not None:
            values = {name: value for name, value in values.items() if name not in ("cost", "quadratic")}
        if benchmarks := list_benchmarks(self.call.values):  # equalities hold these at zero, whatever the bounds say
            values["_unheld"] = torch.stack(benchmarks, 1).detach()
            for name, end in (("lower", -torch.inf), ("upper", torch.inf)):
                if name in values:
                    values[name] = values[name].masked_fill(values["_unheld"].sum(1) > 0, end)
        return values

    @cached_property
    def custom(self) -> ConeRows | None:
        if not (rules := self.constraints.custom) or self.fixed is not None:
            return None
        from .custom import CustomRows  # cvxpy takes seconds to import

        return CustomRows.of(rules, self.entries)

    @cached_property
    def origin(self) -> Tensor:
        call = self.call
        return call.values["center"] if "center" in call.values else compute_mean(call.samples, call.weights)

    @cached_property
    def deviations(self) -> Tensor:
        return compute_deviations(self.call.samples, self.call.weights)

    @cached_property
    def axes(self) -> Axes:
        return self.ambiguity._choose_axes(self.call.values, self.call.samples, self.call.weights, self.deviations)

    @cached_property
    def sizing(self) -> Sizing | EntrySizing:
        def centre(pieces: Map) -> Map:
            return centre_pieces(pieces.narrow(3, 0, 1 + self.entries), self.origin)

        def rates(pieces: Map) -> LossRates:
            return LossRates.of(centre(pieces), self.axes.scales)

        if self.lowered:
            (values, helpers, evidence), nothing = self.lowered, self.origin.new_zeros(len(self.origin), self.entries)
            losses = [(self.pieces, None), *((pieces, limit.bound) for limit, pieces in self.limits)]
            rows = [LossRows.of(centre(pieces), self.axes.scales, bound) for pieces, bound in losses]
            return EntrySizing(
                evidence, helpers, rows, self.constraints._measure_ranges(values, nothing), self.curvatures
            )
        limits = [(rates(pieces), limit.bound) for limit, pieces in self.limits]
        amounts = self.call.samples.abs().amax(1) + self.axes.scales if self.objective[0].per_column else None
        return Sizing(
            rates(self.pieces),
            limits,
            amounts,
            self.objective[0].portfolio,
            self.constraints,
            self.constraint_values,
            self.custom,
            self.fixed,
        )

    @cached_property
    def move_unit(self) -> Tensor:
        """The spread, unless a narrow coordinate that moved so far would swamp the rest of the loss."""
        _, spread, scales, ease = self.axes
        if getattr(self.ambiguity, "relative", False):
            return spread
        exposures = measure_exposures(self.pieces, self.hints.guess()[:, None] * self.sizing.proportions).detach()
        swing, steepest = (
            (exposures * spread_over_pieces(each.detach(), self.pieces)).amax((1, 2))
            for each in (scales, ease * torch.ones_like(scales))
        )
        reach = SCALING.steepest_move * swing / replace_zero(steepest)
        return spread.where((reach >= spread) | (reach == 0) | (steepest == 0), reach)

    @property
    def writes_rows(self) -> bool:
        return self.ambiguity._writes_rows(self.call.values, self.wants_atoms) and not self.objective[0]._is_certain

    @property
    def hints(self) -> ScaleHints:
        return self.sizing.hints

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

    def find_scales(self) -> list[Tensor]:
        """Of the objective and of each risk limit's loss, (B,), at the first guess of the decision's size."""
        losses = [(*self.objective, self.pieces), *((*limit[:2], pieces) for limit, pieces in self.limits)]
        return [self._find_units(*each, self._size_entries(self.hints.guess()), 0.0).loss for each in losses]

    def _size_entries(self, size: Tensor) -> Tensor:
        sizes = size[:, None] * self.sizing.proportions
        if not self.helpers or self.growth is None:
            return sizes
        grown = self.helpers.measure(sizes * self.growth)
        return torch.cat([grown[:, : (own := self.helpers.own)], (grown * self.growth)[:, own:]], 1)

    def _find_units(
        self, loss: Loss, values: Values, pieces: Map, sizes: Tensor, smoothing: float, curvatures: Tensor | None = None
    ) -> Units:
        typical = centre_pieces(loss._typical_pieces(values, pieces), self.origin)
        scale, variables = choose_units(typical, self.deviations, sizes, loss.steepness(values), curvatures)
        if helpers := self.helpers:
            if helpers.gauges:  # their cost may dwarf the swing, as it does at a decision that hardly feels the outcome
                costs = dense(typical.narrow(2, 0, 1).abs().amax(1))[:, 0, 1 : 1 + self.entries] * sizes
                scale = scale.maximum(costs[:, helpers.own :].amax(1) / SCALING.longest_travel)
            # A tiny weight in the objective says nothing of a variable's size.
            own = variables[:, : self.entries].minimum(sizes)
            if helpers.gauges and isinstance(sizing := self.sizing, EntrySizing):  # a helper's size ignores its bounds
                own = own.minimum(sizing.ranges).where(sizing.ranges > 0, own)
            variables = torch.cat([own, variables[:, self.entries :]], 1)
        if (rows := loss._list_by_sample(values)) is not None:
            scale = widen_scale(scale, pieces, rows, self.call.weights, sizes)
        units = Units(self.origin, spread := self.move_unit, scale, variables, self.axes.metric)
        if smoothing:
            return units
        # A relative radius is a multiple of the spread, so there even an exact answer depends on that.
        return units.detached()._replace(
            spread=spread if getattr(self.ambiguity, "relative", False) else spread.detach()
        )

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

    def _find_smoothed_share(self, units: Units) -> Tensor:
        least = self.objective[0].least_scale(self.objective[1], self.call.samples, self.call.weights)
        if least is None:
            return torch.ones_like(units.loss)
        return ((SCALING.smoothing_over_part * least).minimum(units.loss) / units.loss).clamp_min(
            SCALING.least_smoothing_scale
        )


def evaluate_costs(model: Model, call: Call, decision: Tensor) -> Tensor | float:
    """The trading cost and the quadratic cost of a given decision."""
    entries = model.loss._count_entries(call.values, call.samples.shape[2])
    match_sizes({"decision": decision}, {"decision": Domain("D")}, {"D": entries})
    if call.values.keys().isdisjoint(("cost", "quadratic")):
        return 0.0
    return evaluate_decision_cost(_collect_constraint_values(call, model.constraints, entries), decision)


def _collect_constraint_values(call: Call, constraints: Constraints, entries: int) -> Values:
    domains = constraints.domains
    values = match_sizes({name: call.values[name] for name in domains if name in call.values}, domains, {"D": entries})
    constraints._check(values)
    return values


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
