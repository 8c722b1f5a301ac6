"""How large each entry of a lowered problem's decision is likely to be, whatever units it was written in.

A row with a *level* ℓ suggests the size ℓ/|a| for a variable with the coefficient a. Of several suggestions the least
counts, because a guess that is too small shows at the bounding box and is corrected. They are taken in this order:

1. Rows of several variables that a decision of zero would break, and the kinks of the losses and atoms.
2. *Ties*: rows whose level comes from variables that already have a size.
3. *Caps*: rows that only a large decision would break, the kinks of single variables, and a quadratic cost.
4. Further ties, then the objective as a tie, and last the other entries of the same cvxpy variable.
"""

from collections.abc import Callable
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._assumptions import is_assuming
from .._safeguards.problem import SCALING
from .helpers import Helpers, Slot, add_into, gather
from .program import count_terms
from .program.maps import Map, add, after, dense, read_constants
from .program.sparse import Places
from .scale_hints import ScaleHints
from .units import divide_or_zero, measure_rates, replace_zero, take_root

TIES = 2  # how many rounds of them follow each other kind


class Role(IntEnum):
    EQUALITY = 0
    INEQUALITY = 1  # at least zero
    KINK = 2
    CONE = 3


class Evidence(NamedTuple):
    """The rows that say something of the sizes. The helpers' lines come first."""

    constants: Slot  # (R,)
    coefficients: Slot  # (R, D)
    roles: Places
    pairs: Places  # for each coefficient, its variable's place in its *block*, which is one constraint or atom
    pair_columns: Places
    siblings: Places  # for each of the user's entries, its cvxpy variable


class LossRows(NamedTuple):
    """A loss's pieces in absolute values."""

    rates: Map  # (B, J, D)
    kinks: Tensor  # (B, J)
    swing: Tensor  # of the part that no entry scales, (B,)
    room: Tensor  # that a limit leaves a decision of zero, (B, 1)

    @staticmethod
    def of(pieces: Map, scales: Tensor, bound: Tensor | None) -> "LossRows":
        """For pieces that are centred on the samples, whose coordinates vary by `scales` (B, K)."""
        intercepts, swings = measure_rates(pieces, scales)
        constants = read_constants(pieces.narrow(2, 0, 1))[..., 0].unflatten(
            1, (count_terms(pieces, scales.shape[1]), -1)
        )
        kinks = (constants - constants.mean(2, keepdim=True)).abs().flatten(1) + read_constants(swings)
        excess = 0 * kinks[:, :1] if bound is None else (constants.amax(2).sum(1) - bound)[:, None]
        return LossRows(
            after(add(intercepts, swings), 2), kinks + excess.relu(), read_constants(swings).amax(1), (-excess).relu()
        )

    def press(self, levels: Tensor) -> Tensor:
        """The squared inverse of the size that these levels suggest, (B, D)."""
        products = dense((self.rates * levels[..., None]).sum(1))
        return divide_or_zero(dense((self.rates**2 * (levels > 0)[..., None]).sum(1)), products).square()

    def tie(self, sizes: Tensor) -> Tensor:
        return self.press(take_root(dense(((self.rates * sizes[:, None]) ** 2).sum(2))))


class EntrySizing:
    """It takes the place of a `Sizing`, with a size of one and each entry's own size as its proportion."""

    def __init__(
        self, evidence: Evidence, helpers: Helpers, losses: list[LossRows], ranges: Tensor, curvatures: Tensor | None
    ) -> None:
        """`ranges` (B, D) is how far its bounds let each entry go, or zero where they do not limit it."""
        self.evidence, self.helpers, self.losses, self.ranges, self.curvatures = (
            evidence,
            helpers,
            losses,
            ranges,
            curvatures,
        )
        self.rows, self.columns = evidence.coefficients.pattern.coordinates
        self.coefficients = evidence.coefficients.values(helpers.numbers).abs()

    @cached_property
    def hints(self) -> ScaleHints:
        none = torch.zeros_like(self.ranges[:, 0])
        return ScaleHints(1 + none, none, none[:, None], none, none)

    def _by_column(self, parts: Tensor, columns: Places) -> Tensor:
        return add_into(parts, columns, self.ranges.shape[1])

    def _pool(self, levels: Tensor) -> Tensor:
        """Each block's suggestion for each of its variables. A row counts as much as the variable does in it."""
        evidence, own = self.evidence, gather(levels, self.rows)
        sums = (
            add_into(self.coefficients * each, evidence.pairs, len(evidence.pair_columns))
            for each in (own, self.coefficients * (own > 0))
        )
        return divide_or_zero(*sums)

    def _press(self, levels: Tensor) -> Tensor:
        """The sum of the suggested sizes' inverse squares, (B, D)."""
        suggested = self._pool(levels)
        return self._by_column(
            divide_or_zero(torch.ones_like(suggested), suggested).square(), self.evidence.pair_columns
        )

    def _measure_levels(self, sizes: Tensor) -> Tensor:
        count = len(self.evidence.roles)
        squares = add_into((self.coefficients * gather(sizes, self.columns)).square(), self.rows, count)
        if self.helpers.gauges:
            lines = self.helpers.measure_lines_by_helpers(sizes)
            squares = squares + pad(lines, (0, count - lines.shape[1]))
        return take_root(squares)

    def _tie(self, sizes: Tensor) -> Tensor:
        return sum((limit.tie(sizes) for limit in self.losses[1:]), self._press(self._measure_levels(sizes)))

    def spread_from(self, known: Tensor) -> Tensor:
        """Every entry's size, (B, D), given the first ones'. The rest are tied to those, or else are as large."""
        helpers, sizes = self.helpers, pad(known, (0, self.ranges.shape[1] - known.shape[1]))
        for _ in range(2 * TIES * (helpers.own > known.shape[1])):
            pressure = self._tie(sizes := sizes.maximum(helpers.measure(sizes, least=0.0)))
            sizes = sizes.where(sizes > 0, replace_zero(pressure).rsqrt() * (pressure > 0))
        return helpers.measure(sizes.where(sizes > 0, known[:, :1]))

    def _list_terms(self, sizes: Tensor) -> Tensor:
        terms = dense(self.losses[0].rates.amax(1)) * sizes
        return terms if self.curvatures is None else terms + self.curvatures * sizes.square()

    def weigh(self, sizes: Tensor) -> Tensor:
        """About how large the objective's terms are in all, (B,), if the user's entries have these sizes."""
        return self.losses[0].swing + self._list_terms(self.helpers.measure(sizes)).sum(1)

    def share_out(self, sizes: Tensor) -> Tensor:
        """The part of that which each of the user's entries is the cause of, (B, D)."""
        return self.helpers.hand_back(self._list_terms(sizes := self.helpers.measure(sizes)), sizes)

    @cached_property
    def faintness(self) -> Tensor:
        """How many times larger each of the user's entries must be to count in every row that has it, (B, D).

        One that hardly counts somewhere could be held back by its box without a sign. Its own bounds would excuse it.
        """
        sizes, objective, own = self.proportions.detach(), self.losses[0], self.helpers.own
        needed = self._by_column(self._pool(self._measure_levels(sizes)), self.evidence.pair_columns)
        for limit in self.losses[1:]:
            needed = needed + take_root(divide_or_zero(torch.ones_like(sizes), limit.tie(sizes)))
        needed = needed + divide_or_zero(self.weigh(sizes)[:, None].expand_as(sizes), dense(objective.rates.amax(1)))
        needed = needed.minimum(self.ranges).where(self.ranges > 0, needed)
        return pad((needed / sizes)[:, :own].detach(), (0, sizes.shape[1] - own), value=1.0).clamp_min(1)

    @cached_property
    def proportions(self) -> Tensor:
        evidence, helpers, (objective, *limits) = self.evidence, self.helpers, self.losses
        constants, roles = evidence.constants.values(helpers.numbers), evidence.roles
        single, kink = np.bincount(self.rows, minlength=len(roles)) == 1, roles == Role.KINK

        def keep(levels: Tensor, rows: np.ndarray) -> Tensor:
            return levels * torch.as_tensor(rows * 1.0, device=levels.device)

        broken = keep(constants.abs(), kink | (roles == Role.EQUALITY)) + keep(
            (-constants).relu(), roles == Role.INEQUALITY
        )
        room = keep(constants.abs(), roles == Role.CONE) + keep(constants.relu(), roles == Role.INEQUALITY)
        floors = take_root(self._by_column(self._pool(keep(broken, single & ~kink)).square(), evidence.pair_columns))
        caps = self._by_column(divide_or_zero(self.coefficients, gather(room, self.rows)).square(), self.columns)
        caps = sum((limit.press(limit.room.expand_as(limit.kinks)) for limit in limits), caps)
        if self.curvatures is not None:
            caps = caps + divide_or_zero(self.curvatures, dense(objective.rates.sum(1))).square()
        weaker = caps + self._press(keep(broken, single & kink))

        def settle(sizes: Tensor, pressure: Tensor, others: Tensor | float = 0.0) -> Tensor:
            """Size the entries that have none yet, where there is pressure on them."""
            found = replace_zero(pressure + others).rsqrt().maximum(floors)
            found = found.minimum(self.ranges).where(self.ranges > 0, found)
            sizes = sizes.where((sizes > 0) | (pressure == 0), found)
            return sizes.maximum(helpers.measure(sizes, least=0.0))

        driven = sum((each.press(each.kinks) for each in self.losses), self._press(keep(broken, ~single)))
        sizes = settle(torch.zeros_like(floors), driven, caps / SCALING.loosest_tie**2)
        steps: list[Callable[[Tensor], Tensor]] = [lambda sizes: settle(sizes, self._tie(sizes), weaker)] * TIES
        steps += [
            lambda sizes: settle(sizes, weaker + divide_or_zero((weaker == 0).to(weaker), floors).square()),
            *steps,
        ]
        for step in (*steps, lambda sizes: settle(sizes, objective.tie(sizes))):
            if is_assuming() or not sizes[:, : helpers.own].all():
                sizes = step(sizes)
        own, count = sizes[:, : helpers.own], int(evidence.siblings[-1]) + 1
        means = divide_or_zero(*(add_into(each, evidence.siblings, count) for each in (own, (own > 0).to(own))))
        own = own.where(own > 0, replace_zero(gather(means, evidence.siblings)))
        return helpers.measure(pad(own, (0, sizes.shape[1] - helpers.own)))
