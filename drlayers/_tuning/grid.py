"""Grid search: the baseline."""

from typing import Any

import torch
from torch import Tensor

from .._errors import InputError
from .learned import Learned
from .search import Search

POINTS = (7, 4)  # for the first argument that a set lists, and for each other one
PROBLEMS = 64  # in one batch, about
DEEPEST = -3  # how many ranges below its own the grid may go


def _build_axis(learned: Learned, given: Any, points: int, bottom: int) -> Tensor:
    """One argument's raw values, (points, P)."""
    name, _, owner, start, span, argument = learned
    if owner is None or start.ndim > 2:
        raise InputError(f'A grid cannot search {name}, which has more than one entry. Use method="gradient".')
    if given is not None:
        values = owner._check_value(argument, given).to(start).flatten()
        if not len(values):
            raise InputError(f"grid has no values for {name}.")
        return owner._encode(argument, values)[:, None].expand(-1, start.shape[1])
    if span is None:
        raise InputError(f"{name} has no default range. Give its values as grid={{{name!r}: [...]}}.")
    return torch.cat([learned.interpolate_range(bottom + point / (points - 1)) for point in range(points)])


@torch.no_grad()
def search_grid(search: Search) -> None:
    objective, learned, folds = search.objective, search.objective.learned, search.objective.all_folds()
    if unknown := (grid := search.options.grid).keys() - {each.name for each in learned}:
        raise InputError(f"grid names {min(unknown)!r}, which the layer does not learn.")
    bottom = 0
    # If every setting fails, the grid goes on beyond the ranges: below to meet a limit, and above for an empty set.
    while DEEPEST <= bottom <= 1:
        axes = [
            _build_axis(each, grid.get(each.name), POINTS[min(place, 1)], bottom) for place, each in enumerate(learned)
        ]
        points = torch.cartesian_prod(*(torch.arange(len(axis), device=axis.device) for axis in axes))
        if search.caution and not bottom:
            objective.measure_from(search.reference, search.caution)
        objective.bar.total = objective.solves + len(folds) * len(points)
        too_wide = []
        for part in points.view(-1, len(axes)).split(max(1, min(POINTS[0], PROBLEMS // len(folds)))):
            candidates = {each.name: axis[places] for each, axis, places in zip(learned, axes, part.T, strict=True)}
            search.record(candidates, objective(candidates, folds))
            too_wide.append(objective.too_wide)
            if search.time_spent() > 1:
                return
        if grid or not (unsolved := ~search.losses.isfinite().any(0)).any():
            return
        bottom += -1 if bottom < 0 or (not bottom and torch.cat(too_wide)[0, unsolved].any()) else 1
