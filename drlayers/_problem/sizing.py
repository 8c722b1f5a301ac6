"""What a problem says of its decision before it is solved: the entries' proportions, and hints to their common size.

Each entry may come in a unit of its own. Its *gauge* says how strongly one unit of it acts on the loss or on a
constraint, whichever feels it most, and its *proportion* is the inverse of that. An entry is then taken to be about as
large as its proportion times the decision's size.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from .._errors import warn
from .._safeguards.problem import SCALING
from .component import Values
from .constraints import Constraints, read_diagonal
from .program import Program
from .program.maps import Map, join
from .rows import SUMS, Layout
from .scale_hints import LossRates, ScaleHints
from .units import Units, divide_or_zero, replace_zero, soften_largest


class ConeRows(Protocol):
    """A user's own cvxpy constraints on the decision."""

    @property
    def forced(self) -> float:
        """The least ℓ1 norm of a decision that meets them."""

    @property
    def breakpoints(self) -> tuple[float, ...]:
        """The sizes at which they might begin to bind."""

    @property
    def involved(self) -> tuple[bool, ...]:
        """The decision's entries that they act on."""

    def attach(self, program: Program, units: Units, size: Tensor) -> tuple[Program, Layout]:
        """For a decision of about this size, (B,)."""


@dataclass(frozen=True)
class Sizing:
    loss: LossRates
    limits: list[tuple[LossRates, Tensor]]  # each risk limit's loss and bound
    amounts: Tensor | None  # how large each column of the data gets, if the decision has an entry for each, (B, D)
    portfolio: bool  # whether the entries are holdings
    constraints: Constraints
    values: Values  # the constraints'
    custom: ConeRows | None
    fixed: Tensor | None  # the decision, if it is given

    @cached_property
    def proportions(self) -> Tensor:
        """(B, D)"""
        loss, values, ones = self.loss, self.values, torch.ones_like(self.loss.entries)
        summed = self.custom is not None or not values.keys().isdisjoint(SUMS)
        if summed and self.portfolio:
            return ones
        rest = loss.swing + loss.kinks
        rates = loss.entries + values["cost"] if "cost" in values else loss.entries
        if self.amounts is not None:  # a decision that only shifts the loss, as an order does, is of the data's kind
            rates = torch.where(loss.shifts_only[:, None], divide_or_zero(rest[:, None], self.amounts), rates)
        rows = self.constraints._list_rows(values, ones, rest)
        for limit, bound in self.limits:
            room = (limit.swing + limit.kinks + (limit.highest - bound).nan_to_num(0.0, 0.0, 0.0).abs())[:, None]
            rows.append(((limit.entries * bound.isfinite()[:, None])[:, None], room))
        proportions = _balance(rates, rest, self.constraints._measure_ranges(values, 0 * ones), rows)
        if self.custom and any(self.custom.involved):
            proportions = _tie(
                proportions, ones.new_tensor(self.custom.involved) > 0, (rates > 0) & (rest > 0)[:, None]
            )
        # Where the loss has no size of its own, a sum is the best sign that the entries are in one unit.
        return proportions.where((rest > 0)[:, None], 1.0) if summed else proportions

    @cached_property
    def hints(self) -> ScaleHints:
        loss, values, proportions = self.loss, self.values, self.proportions
        budget, forced, breakpoints = self.constraints._find_size_hints(values, proportions)
        if self.fixed is not None:
            forced = (self.fixed.detach().abs() / proportions).sum(1)
        own = loss.find_size(loss.swing + loss.kinks, proportions)
        if self.amounts is not None:  # a nearer box limits an order's drift
            own = own.where(~loss.shifts_only, soften_largest(self.amounts / proportions, 1) / 10)
        more = [own]
        if self.custom:
            forced = forced.clamp_min(self.custom.forced)
            more += [torch.full_like(own, each) for each in self.custom.breakpoints]
        if "quadratic" in values:  # about where it outgrows what the loss can gain
            curvatures = read_diagonal(values["quadratic"]) * proportions.square()
            more.append(divide_or_zero((loss.entries * proportions).mean(1), curvatures.mean(1)))
        for limit, bound in self.limits:  # it forces a size, or stops a growing decision
            excess = limit.find_size((limit.highest - bound).nan_to_num(0.0, 0.0, 0.0), proportions)
            forced, more = forced.maximum(excess), [*more, (-excess).relu()]
        breakpoints = torch.cat([breakpoints, torch.stack(more, 1)], 1)
        # A decision that only shifts the loss has units of its own, so a large guess is harmless.
        shift = loss.find_size(loss.swing, proportions).detach() * loss.shifts_only
        return ScaleHints(budget.maximum(own * loss.shifts_only), forced, breakpoints, own, shift)


def _balance(rates: Tensor, rest: Tensor, ranges: Tensor, rows: Sequence[tuple[Map, Tensor]]) -> Tensor:
    """The proportions (B, D). Every argument is an absolute value.

    `rates` (B, D) is the loss from one unit of each entry, and `rest` (B,) the part of the loss that no entry scales.
    `ranges` (B, D) is how far the bounds let each entry go, or zero where they do not limit it. Each of the `rows`
    holds some constraints' coefficients (B, R, D) and their limits (B, R).
    """
    strongest = soften_largest(rates, 1)[:, None]
    own = divide_or_zero(rest[:, None], strongest)  # the size at which the decision matches the rest of the loss
    sized, tightness = own > 0, divide_or_zero(torch.ones_like(ranges), ranges)
    # A loss without such a size has rates that may be mere prices. Then the bounds and rows count as they are written.
    reference = own.where(sized, divide_or_zero(torch.ones_like(own), soften_largest(tightness, 1)[:, None]))
    gauges = soften_largest(torch.stack([divide_or_zero(rates, strongest), reference * tightness], 2), 2)
    if rows:
        coefficients, limits = join([row for row, _ in rows], 1), torch.cat([limit for _, limit in rows], 1)
        scales = torch.stack([_measure_rows(coefficients, gauges * sized), divide_or_zero(limits, own)], 2)
        tied = divide_or_zero(coefficients, soften_largest(scales, 2)[..., None])
        gauges = soften_largest(join([gauges[:, None], tied], 1), 1)
    return 1 / replace_zero(gauges)


def _measure_rows(coefficients: Map, gauges: Tensor) -> Tensor:
    """Each row's size, (B, R), at a decision of size one whose entries have these gauges, or zero for unknown ones.

    A gauge may be tiny by chance, as a price may. So a row is never far larger than its strongest entry would make it.
    """
    leading = soften_largest(coefficients.detach().sign() * gauges[:, None], 2)
    as_written = soften_largest(coefficients, 2) / replace_zero(leading)
    gauged = soften_largest(divide_or_zero(coefficients, gauges[:, None]), 2)
    return gauged.minimum(SCALING.loosest_tie * as_written).where(leading > 0, as_written)


def _tie(proportions: Tensor, involved: Tensor, known: Tensor) -> Tensor:
    """With a proportion of one for the entries that cvxpy's constraints act on, as those are rescaled as a whole."""
    proportions = proportions * soften_largest(involved / proportions, 1)[:, None]
    if (apart := involved & known & (proportions > SCALING.widest_tie)).any():
        warn(
            "custom constraints act on entries of the decision whose sizes may differ by a factor of "
            f"{proportions[apart].max():.0g}, so the answer may be inexact. Put those entries in like units, or use "
            "lower, upper, A_eq and A_ub."
        )
    return proportions.masked_fill(involved, 1.0)
