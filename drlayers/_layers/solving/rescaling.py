"""Correcting the decision's assumed size. A wrong guess costs further solves, and never the answer.

A solve runs inside a bounding box around the assumed size. Where `signs` shows that this size was wrong,
`_SizeSearch` solves again at other sizes until no sign is left.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..._assumptions import usually
from ..._backends.settings import Settings
from ..._safeguards.problem import RESCALING
from ..._solution import Status
from ..building.assembly import Assembler
from .attempt import Attempt, solve_at_size
from .failures import diagnose
from .resizing import doubt_entries, resize_entries
from .signs import is_held_by_box, is_infeasible_in_box, is_near_box, is_too_small, value_exceeds_scale


def solve_at_guess(assembler: Assembler, settings: Settings) -> tuple[Attempt, Tensor, Tensor]:
    """The first attempt, the size that it assumed, and where its answer casts doubt on that size."""
    hints, least = assembler.hints, assembler.hints.find_least()
    if assembler.lowered:
        attempt = solve_at_size(assembler, least, settings)
        return attempt, least, doubt_entries(assembler, attempt)
    has_budget = "budget" in assembler.constraint_values
    guess = least
    if not (has_budget and usually((least > 0) & (hints.loss <= RESCALING.too_small * least))):
        guess = _probe_at_loss_size(assembler, hints.guess(), settings)
    attempt = solve_at_size(assembler, guess, settings)
    doubtful = is_near_box(attempt) | value_exceeds_scale(attempt, hints) | is_infeasible_in_box(attempt)
    return attempt, guess, doubtful | is_too_small(attempt, _find_floor(guess, least))


def _probe_at_loss_size(assembler: Assembler, guess: Tensor, settings: Settings) -> Tensor:
    """A decision far below the loss's own size hardly changes the loss, so it would show none of the signs."""
    own = assembler.hints.loss
    if usually(~(far_below := own > RESCALING.too_small * guess)):
        return guess
    return _SizeSearch(assembler, guess, own.where(far_below, guess), settings).finish(far_below.nonzero()[:, 0])


def rescale(assembler: Assembler, attempt: Attempt, guess: Tensor, doubtful: Tensor, settings: Settings) -> Attempt:
    """Find the size of each doubtful problem, and solve the batch at those sizes."""
    # On an empty set the iterates run off, and no size would hold them.
    doubtful = doubtful & (diagnose(attempt.assembly.program, attempt.answer, settings) != Status.EMPTY_SET)
    if assembler.lowered:
        growth, unbounded = resize_entries(assembler, doubtful, settings)
        if (growth != 1).any():
            attempt = solve_at_size(replace(assembler, growth=growth), guess, settings)
    else:
        search = _SizeSearch(assembler, guess, guess, settings)
        again = search.update(assembler, attempt, torch.arange(len(guess), device=guess.device))
        again |= bool(settings.smoothing)  # a smoothed solve's gap can hide a binding box, so an exact one has to tell
        size, unbounded = search.finish((again & doubtful).nonzero()[:, 0]).where(doubtful, guess), search.unbounded
        if (size != guess).any():
            attempt = solve_at_size(assembler, size, settings)
    still_held = is_held_by_box(attempt, settings.tolerance) & attempt.converged
    status = attempt.answer.status.masked_fill(still_held, Status.NUMERICAL_TROUBLE)
    status = status.masked_fill(unbounded, Status.UNBOUNDED)
    return replace(attempt, answer=attempt.answer._replace(status=status))


def _find_floor(guess: Tensor, least: Tensor) -> Tensor:
    """Where nothing is forced, the decision may be zero and have no size. Then its digits count from one."""
    return guess.where(least > 0, guess.clamp_max(1)).detach()


class _SizeSearch:
    """Exact solves of the doubtful problems at other sizes, until each decision is about as large as its size."""

    def __init__(self, assembler: Assembler, guess: Tensor, start: Tensor, settings: Settings) -> None:
        self.assembler, self.guess, self.settings = assembler, guess, settings._replace(smoothing=0.0)
        self.size, self.floor = start.detach().clone(), _find_floor(guess, assembler.hints.find_least())
        self.magnitudes = guess.new_ones(len(guess), assembler.entries)
        self.unbounded = torch.zeros_like(guess, dtype=torch.bool)

    @torch.no_grad()
    def update(self, part: Assembler, probe: Attempt, items: Tensor) -> Tensor:
        """Choose the next size for these items. Returns where that size needs another solve."""
        size, guess, floor, hints = self.size[items], self.guess[items], self.floor[items], part.hints
        held = is_held_by_box(probe, self.settings.tolerance) | value_exceeds_scale(probe, hints)
        beyond_hints = size >= RESCALING.unbounded * hints.breakpoints.nan_to_num(posinf=0.0).amax(1).maximum(guess)
        # A wide set can put the answer beyond every hint. But an unbounded loss falls below zero in the end.
        unbounded = held & beyond_hints & ~(probe.answer.value > 0)
        grow, shrink = held & ~unbounded, is_too_small(probe, floor)
        widen, edge = is_infeasible_in_box(probe) & (size < RESCALING.infeasible * guess), RESCALING.near_box * size
        following = torch.where(grow, hints.find_next(edge, RESCALING.growth * size), size)
        following = torch.where(shrink, probe.magnitudes.sum(1).maximum(floor), following)
        self.size[items], self.floor[items] = torch.where(widen, edge, following), edge.where(grow | widen, floor)
        self.magnitudes[items], self.unbounded[items] = probe.magnitudes, unbounded & probe.converged
        return grow | widen | shrink

    def finish(self, items: Tensor) -> Tensor:
        """Solve these items until their sizes hold, and return every problem's size."""
        for _ in range(RESCALING.most_solves):
            if len(items):
                with torch.no_grad():
                    part = self.assembler.subset(items)
                    items = items[self.update(part, solve_at_size(part, self.size[items], self.settings), items)]
        grown = (self.size > self.guess) & (self.magnitudes.amax(1) > RESCALING.near_box * self.guess)
        return torch.where(grown, self._snap_to_hint(), torch.where(self.size < self.guess, self.size, self.guess))

    def _snap_to_hint(self) -> Tensor:
        """Smoothing is relative to the size, so that must vary smoothly: it is a limit, or the guess times 4ⁿ."""
        largest, whole = self.magnitudes.amax(1), self.magnitudes.sum(1)
        limit = self.assembler.hints.find_next(largest / RESCALING.near_box, torch.full_like(whole, torch.inf))
        return torch.where(
            limit <= 4 * whole, limit, self.guess * 4 ** ((largest / self.guess.detach()).log2() / 2).round()
        )
