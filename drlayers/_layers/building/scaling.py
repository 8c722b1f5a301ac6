"""Choosing the units in which everything in a problem is about one in size."""

from functools import cached_property

import torch
from torch import Tensor

from ..._problem.ambiguity.base import Axes
from ..._problem.component import Values
from ..._problem.evidence import EntrySizing, LossRows
from ..._problem.losses import Loss
from ..._problem.program import Map, spread_over_pieces
from ..._problem.program.maps import dense
from ..._problem.scale_hints import LossRates, ScaleHints
from ..._problem.sizing import Sizing
from ..._problem.units import (
    Units,
    centre_pieces,
    choose_units,
    compute_deviations,
    compute_mean,
    measure_exposures,
    replace_zero,
)
from ..._safeguards.problem import SCALING
from .by_sample import widen_scale
from .statement import Statement


class ScaledStatement(Statement):
    """The samples' units are fixed. Those of the losses and the variables follow the decision's size."""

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
    def hints(self) -> ScaleHints:
        return self.sizing.hints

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

    def _find_smoothed_share(self, units: Units) -> Tensor:
        least = self.objective[0].least_scale(self.objective[1], self.call.samples, self.call.weights)
        if least is None:
            return torch.ones_like(units.loss)
        return ((SCALING.smoothing_over_part * least).minimum(units.loss) / units.loss).clamp_min(
            SCALING.least_smoothing_scale
        )
