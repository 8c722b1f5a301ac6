"""Grid search on the cross-validated loss: the baseline."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import torch
from torch import Tensor

from .._errors import InputError
from .._problem.component import Values
from .study import Learned, Trace

POINTS = (7, 4)  # for the first argument that a set lists, and for each other one


class Judge(Protocol):
    def learned(self) -> list[Learned]: ...

    def losses(self, raws: Values) -> Tensor: ...


def _axis(learned: Learned, given: Any, points: int) -> Tensor:
    """One argument's raw values, (points, P)."""
    owner, name, start, span = learned
    if start.ndim > 2:
        raise InputError(f'A grid cannot search {name}, which has more than one entry. Use method="gradient".')
    if given is not None:
        values = owner._checked(name, given).to(start).flatten()
        if not len(values):
            raise InputError(f"grid has no values for {name}.")
        return owner._encode(name, values)[:, None].expand(-1, start.shape[1])
    if span is None:
        raise InputError(f"{name} has no default range. Give its values as grid={{{name!r}: [...]}}.")
    return learned.along_span(torch.linspace(0, 1, points, dtype=start.dtype, device=start.device))


@torch.no_grad()
def search_grid(study: Judge, grid: Mapping[str, Any], tick: Callable[[Trace], None]) -> Trace:
    learned = sorted(study.learned(), key=lambda each: list(each.owner.domains).index(each.name))
    if unknown := grid.keys() - {each.name for each in learned}:
        raise InputError(f"grid names {min(unknown)!r}, which the layer does not learn.")
    axes = [_axis(each, grid.get(each.name), POINTS[min(place, 1)]) for place, each in enumerate(learned)]
    picks = torch.cartesian_prod(*(torch.arange(len(axis), device=axis.device) for axis in axes)).view(-1, len(axes))
    trace = None
    for part in picks.split(POINTS[0]):
        raws = {each.name: axis[pick] for each, axis, pick in zip(learned, axes, part.T, strict=True)}
        losses = study.losses(raws)
        trace = Trace(raws, losses) if trace is None else trace.extended(raws, losses)
        tick(trace)
    assert trace is not None
    return trace
