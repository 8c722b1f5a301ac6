"""Solving at the decision's own size. A wrong guess costs further solves, and never the answer."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._assumptions import usually
from .._backends import conic, interior
from .._backends.settings import Settings
from .._problem.program import Answer, Plan
from .._problem.size import FENCE, Clues
from .._solution import Status
from .assembly import Assembler, Assembly
from .failures import diagnosed

# A decision with an entry of this many times its size may be held back by the fence.
NEAR_FENCE = 0.3 * FENCE
# One that is this many times smaller than its size has lost digits to the tolerance.
TOO_SMALL = 1e3
# A value that needs a shift of this many times the size could hide the fence's hold in its tolerance.
DWARFED = 1e5
# Past the last stop the size grows by this factor. At this many times the largest clue, the problem is unbounded.
STRIDE, ENDLESS = 1e3, 1e6
# Constraints that nothing meets within this many times the first fence are infeasible.
FARTHEST_FEASIBLE = 1e4
MOST_PROBES = 30


@dataclass(frozen=True)
class Attempt:
    assembly: Assembly
    answer: Answer
    plan: Plan | None  # if the assembler wants atoms

    @staticmethod
    def at(assembler: Assembler, size: Tensor, settings: Settings) -> "Attempt":
        assembly = assembler.at(size, settings.smoothing)
        program, plan = assembly.program, None
        if not len(size):
            answer = Answer.of_nothing(program)
        elif assembler.wants_atoms:
            # An interior point's multipliers are the more accurate, so use them wherever the torch back end applies.
            backend = interior if interior.takes(program) else conic
            answer, plan = backend.solve_with_plan(program, settings)
        elif settings.backend == "torch":
            answer = interior.solve(program, settings, assembler.earlier)
        else:
            units = assembly.context.units.variables[:, : assembly.entries]
            answer = conic.solve(program, settings, assembler.custom, units, assembly.size)
        if assembly.room:
            answer = answer._replace(status=answer.status.masked_fill(assembly.room.impossible, Status.INFEASIBLE))
        return Attempt(assembly, answer, plan)

    @cached_property
    def converged(self) -> Tensor:
        return self.answer.status == Status.SOLVED

    @cached_property
    def decision(self) -> Tensor:
        return self.assembly.decision(self.answer)

    def value(self) -> Tensor:
        return self.assembly.value(self.answer).where(self.converged, torch.nan)

    @cached_property
    def extent(self) -> Tensor:
        """Each entry's absolute value, (B, D)."""
        return self.decision.detach().abs().nan_to_num(0.0, 0.0, 0.0)

    def near_fence(self) -> Tensor:
        return (self.extent.amax(1) > NEAR_FENCE * self.assembly.size) & (self.answer.status != Status.INFEASIBLE)

    def held_back(self, tolerance: float) -> Tensor:
        """Where moving the fence would gain more than the gap. A decision that is free to drift gains nothing."""
        program, answer = self.assembly.program, self.answer
        gains = answer.inequality_prices[:, : program.fence] * program.inequalities[:, : program.fence, 0].detach()
        noise = answer.gap.maximum(tolerance * answer.value.detach().abs().clamp_min(1))
        return self.near_fence() & ((gains.amax(1) > 10 * noise) | (answer.status != Status.SOLVED))

    def dwarfed(self, clues: Clues) -> Tensor:
        """Where the set reaches so far beyond the data that nothing inside the fence changes the loss much."""
        return self.answer.value.detach() * clues.shift > DWARFED * self.assembly.size

    def fenced_out(self) -> Tensor:
        """Where the constraints can be met only outside the fence, if at all."""
        room = self.assembly.room
        by_limits = ~self.converged if self.assembly.program.limits else torch.zeros_like(self.converged)
        return (
            torch.where(room.impossible, room.blamed(self.assembly.layout)["_fence"], by_limits) if room else by_limits
        )

    def oversized(self, floor: Tensor) -> Tensor:
        """Smoothing keeps a decision away from zero on purpose, so only an exact one can be too small."""
        size, exact = self.assembly.size, self.assembly.program.smoothing is None
        return (TOO_SMALL * self.extent.sum(1) < size) & (size > floor) & self.converged & exact


def attempt_at_guess(assembler: Assembler, settings: Settings) -> tuple[Attempt, Tensor, Tensor]:
    """The first attempt, the size that it took, and where its answer casts doubt on that size."""
    clues = assembler.clues
    guess = least = clues.least()
    if not ("budget" in assembler.constraint_values and usually((least > 0) & (clues.loss <= TOO_SMALL * least))):
        guess = clues.guess()
        # A decision far below the loss's own size hardly changes it, and so would not be drawn to the fence.
        if not usually(~(unfelt := clues.loss > TOO_SMALL * guess)):
            guess = _Search(assembler, guess, clues.loss.where(unfelt, guess), settings).settled(unfelt.nonzero()[:, 0])
    attempt = Attempt.at(assembler, guess, settings)
    doubtful = attempt.near_fence() | attempt.dwarfed(clues) | attempt.fenced_out()
    return attempt, guess, doubtful | attempt.oversized(_floor(guess, least))


def resize(assembler: Assembler, attempt: Attempt, guess: Tensor, doubtful: Tensor, settings: Settings) -> Attempt:
    # On an empty set the iterates run off, and no size would hold them.
    empty = diagnosed(attempt.assembly.program, attempt.answer, settings) == Status.EMPTY_SET

    everything, search = torch.arange(len(guess), device=guess.device), _Search(assembler, guess, guess, settings)
    # The gap of a smoothed solve can hide the fence's hold, so there an exact one has to tell.
    again = search.move(assembler, attempt, everything) | bool(settings.smoothing)
    size = search.settled((again & doubtful & ~empty).nonzero()[:, 0]).where(doubtful & ~empty, guess)
    if (size != guess).any():
        attempt = Attempt.at(assembler, size, settings)
    status = attempt.answer.status
    status = status.masked_fill(
        attempt.held_back(settings.tolerance) & (status == Status.SOLVED), Status.NUMERICAL_TROUBLE
    )
    return replace(
        attempt, answer=attempt.answer._replace(status=status.masked_fill(search.unbounded, Status.UNBOUNDED))
    )


def _floor(guess: Tensor, least: Tensor) -> Tensor:
    """Where nothing is forced, the decision may be zero and have no size. Then its digits count from one."""
    return guess.where(least > 0, guess.clamp_max(1)).detach()


class _Search:
    """Exact solves of the doubtful problems at other sizes, until each decision is about as large as its size."""

    def __init__(self, assembler: Assembler, guess: Tensor, start: Tensor, settings: Settings) -> None:
        self.assembler, self.guess, self.settings = assembler, guess, settings._replace(smoothing=0.0)
        self.size, self.floor = start.detach().clone(), _floor(guess, assembler.clues.least())
        self.extent = guess.new_ones(len(guess), assembler.entries)
        self.unbounded = torch.zeros_like(guess, dtype=torch.bool)

    @torch.no_grad()
    def move(self, part: Assembler, probe: Attempt, items: Tensor) -> Tensor:
        """Take the next size for these items. Returns where that needs another probe."""
        size, guess, floor, clues = self.size[items], self.guess[items], self.floor[items], part.clues
        held = probe.held_back(self.settings.tolerance) | probe.dwarfed(clues)
        at_the_end = size >= ENDLESS * clues.stops.nan_to_num(posinf=0.0).amax(1).maximum(guess)
        # A wide set can put the answer beyond every clue. But an unbounded loss falls below zero in the end.
        at_the_end &= ~(probe.answer.value > 0)
        grow, widen = held & ~at_the_end, probe.fenced_out() & (size < FARTHEST_FEASIBLE * guess)
        shrink = probe.oversized(floor)
        following = torch.where(grow, clues.nearest(NEAR_FENCE * size, STRIDE * size), size)
        following = torch.where(shrink, probe.extent.sum(1).maximum(floor), following)
        self.size[items] = torch.where(widen, NEAR_FENCE * size, following)
        self.floor[items] = torch.where(grow | widen, NEAR_FENCE * size, floor)
        self.extent[items] = probe.extent
        self.unbounded[items] = held & at_the_end & (probe.answer.status == Status.SOLVED)
        return grow | widen | shrink

    def settled(self, items: Tensor) -> Tensor:
        """Probe these items, and return the sizes to solve at."""
        for _ in range(MOST_PROBES):
            if len(items):
                with torch.no_grad():
                    part = self.assembler.subset(items)
                    items = items[self.move(part, Attempt.at(part, self.size[items], self.settings), items)]
        # Smoothing is relative to the size, so that follows the limits, which vary smoothly, and not the decision.
        largest, whole = self.extent.amax(1), self.extent.sum(1)
        stop = self.assembler.clues.nearest(largest / NEAR_FENCE, torch.full_like(whole, torch.inf))
        grown = torch.where(stop <= 4 * whole, stop, 4 ** (largest.log2() / 2).round())
        larger = (self.size > self.guess) & (largest > NEAR_FENCE * self.guess)
        return torch.where(larger, grown, torch.where(self.size < self.guess, self.size, self.guess))
