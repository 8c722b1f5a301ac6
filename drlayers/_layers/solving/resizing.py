"""Correcting the sizes of a lowered problem's entries, one by one. A wrong guess costs further solves."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._backends.settings import Settings
from ..._problem.evidence import EntrySizing
from ..._safeguards.problem import RESCALING
from ..building.assembly import Assembler
from .attempt import Attempt, solve_at_size
from .signs import is_held_by_box, is_infeasible_in_box, is_near_box


def _read_sizing(assembler: Assembler) -> EntrySizing:
    assert isinstance(assembler.sizing, EntrySizing)
    return assembler.sizing


def _is_cramped(assembler: Assembler, attempt: Attempt) -> Tensor:
    """The presolve does not see the cones that only a cone solver takes."""
    return is_infeasible_in_box(attempt) | (~attempt.converged & assembler.constraints._needs_cone_solver())


def _find_faint(assembler: Assembler, smoothed: bool) -> Tensor:
    return _read_sizing(assembler).faintness > (RESCALING.faint_when_smoothed if smoothed else RESCALING.faint)


def _is_overrated(assembler: Assembler, attempt: Attempt, sizes: Tensor) -> Tensor:
    """The objective's terms are far smaller than the sizes made them, so the tolerance has cost it digits."""
    weigh = _read_sizing(assembler).weigh
    return attempt.converged & (RESCALING.too_small * weigh(attempt.decision.detach().abs()) < weigh(sizes))


def doubt_entries(assembler: Assembler, attempt: Attempt) -> Tensor:
    """A decision of zero has no size. So unless some entry is faint, digits count from one."""
    sizing, doubtful = _read_sizing(assembler), is_near_box(attempt) | _is_cramped(assembler, attempt)
    with torch.no_grad():  # the attempt has its decision by now, and keeps that in the graph
        doubtful = doubtful | _find_faint(assembler, attempt.assembly.program.smoothing is not None).any(1)
        large = sizing.proportions[:, : sizing.helpers.own].amax(1) > RESCALING.too_small
        return doubtful | (large & _is_overrated(assembler, attempt, sizing.proportions))


def _find_dominant(assembler: Assembler, sizes: Tensor) -> Tensor:
    """The entries that the objective's size owes most to."""
    shares = _read_sizing(assembler).share_out(sizes)
    return RESCALING.too_small * shares > shares.amax(1, keepdim=True)


@torch.no_grad()
def resize_entries(assembler: Assembler, doubtful: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
    """The factor (B, D) on each entry's guess, and where the problem is unbounded.

    Faint entries start large enough to count. Those that the box holds back grow, or all do if it leaves no room. Each
    then shrinks to about its own value, but below its guess only if it makes the objective seem far too large.
    """
    sizing, faint = _read_sizing(assembler), _find_faint(assembler, bool(settings.smoothing))
    growth = (
        _round(sizing.faintness / RESCALING.box).where(faint, 1.0).clamp(1, RESCALING.endless_growth / RESCALING.growth)
    )
    least = (1 / sizing.proportions).clamp_max(1).where(~faint.any(1, keepdim=True), 1 / RESCALING.endless_growth)
    unbounded, items = torch.zeros_like(doubtful), doubtful.nonzero()[:, 0]
    for _ in range(RESCALING.most_solves):
        if not len(items):
            break
        part, own = replace(assembler, growth=growth).subset(items), growth[items]
        probe = solve_at_size(part, torch.ones_like(own[:, 0]), settings._replace(smoothing=0.0))
        cramped, held = _is_cramped(part, probe), is_held_by_box(probe, settings.tolerance)
        near = (probe.magnitudes > RESCALING.near_box) & held[:, None]
        grows = near | (cramped & ~held & (own.amin(1) < RESCALING.widest_growth))[:, None]
        unbounded[items] = (endless := (near & (own >= RESCALING.endless_growth)).any(1)) & probe.converged
        fitted = _round(own * probe.magnitudes).clamp_min(1).where(probe.converged[:, None], 1.0).minimum(own)
        sizes = own * sizing.proportions[items]
        if (overrated := _is_overrated(part, probe, sizes) & (fitted == own).all(1)).any():
            smaller = _round((own / RESCALING.too_small).maximum(least[items])).minimum(own)
            fitted = smaller.where(overrated[:, None] & _find_dominant(part, sizes), fitted)
        growth[items] = torch.where(
            grows.any(1, keepdim=True), _round(own * RESCALING.growth).where(grows, own), fitted
        )
        items = items[(grows.any(1) | ((fitted < own).any(1) & probe.converged)) & ~endless]
    return growth, unbounded


def _round(factors: Tensor) -> Tensor:
    """Smoothing is relative to the sizes. At powers of 4 they are the same for nearby inputs."""
    return 4 ** (factors.log2() / 2).round()
