"""Solving a call in parts: to fit the memory, or to cut the padding off its windows."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._backends.settings import Settings
from ..._problem.constraints import Constraints
from ..._problem.domains import Domain
from ..._records import concatenate, map_tensors, select
from ..arguments.call import Call
from .outcome import Result

# These constraints have a multiplier for each row, and the others one for each entry.
_ROW_AXES = {"A_eq": "E", "A_ub": "U", "risk": "L"}


def solve_in_parts(solve: Callable[[Call, Any], Result], call: Call, earlier: Any, size: int) -> Result:
    """Only one part's graph exists at a time, so a backward pass solves each part again."""
    from torch.utils.checkpoint import checkpoint  # in an older torch it imports sympy

    places = torch.arange(len(call.samples), device=call.samples.device).split(size)
    parts = [checkpoint(solve, call.subset(items), select(earlier, items), use_reentrant=False) for items in places]
    alike = len({map_tensors(lambda tensor: tensor.shape[1:], part.state) for part in parts}) == 1
    return concatenate(parts if alike else [part._replace(state=None) for part in parts])


def find_present(call: Call, settings: Settings, constraints: Constraints) -> dict[str, Tensor]:
    """For each axis with padding that the back end would feel, the entries that count."""
    present = {"N": call.weights > 0} if settings.backend != "torch" and not call.weights.all() else {}
    if call.absent is not None and not constraints.custom and not call.absent.all(1).any():
        present |= dict.fromkeys("KD", ~call.absent)
    return present


def solve_unpadded(
    solve: Callable[[Call], Result], call: Call, domains: dict[str, Domain], present: dict[str, Tensor]
) -> Result:
    """An exact answer ignores absent samples and assets, but a smoothed one would feel their barriers.

    `present` tells for the axes N, K and D which entries count, (B, size). Windows of one size share a solve.
    """
    counts = torch.stack([each.sum(1) for each in present.values()], 1)
    parts, places = [], []
    for sizes in counts.unique(dim=0):
        items = (counts == sizes).all(1).nonzero()[:, 0]
        kept = {axis: each[items].nonzero()[:, 1].view(len(items), -1) for axis, each in present.items()}
        parts.append(_solve_part(solve, call.subset(items), domains, kept))
        places.append(items)
    return select(concatenate(parts), torch.cat(places).argsort())


def _solve_part(
    solve: Callable[[Call], Result], call: Call, domains: dict[str, Domain], kept: dict[str, Tensor]
) -> Result:
    def index(tensor: Tensor, dim: int, axis: str) -> Tensor:
        places = kept[axis].to(tensor.device).view(len(tensor), *[1] * (dim - 1), -1, *[1] * (tensor.ndim - dim - 1))
        return places.expand(*tensor.shape[:dim], -1, *tensor.shape[dim + 1 :])

    def narrow(tensor: Tensor, axes: str) -> Tensor:
        for dim, axis in enumerate(axes, 1):
            tensor = tensor.gather(dim, index(tensor, dim, axis)) if axis in kept else tensor
        return tensor

    def widen(tensor: Tensor, axes: str) -> Tensor:
        for dim, axis in enumerate(axes[: tensor.ndim - 1], 1):
            if axis in kept:
                shape = *tensor.shape[:dim], call.samples.shape[1 if axis == "N" else 2], *tensor.shape[dim + 1 :]
                tensor = tensor.new_zeros(shape).scatter(dim, index(tensor, dim, axis), tensor)
        return tensor

    values, cost = {name: narrow(value, domains.get(name, Domain()).axes) for name, value in call.values.items()}, None
    if "D" in kept and "previous" in values and call.absent is not None:  # what is held of an absent asset is sold
        sold = call.values["previous"].abs() * call.absent
        values |= {"turnover": values["turnover"] - sold.sum(1)} if "turnover" in values else {}
        cost = (call.values["cost"] * sold).sum(1) if "cost" in values else None
    samples, weights = narrow(call.samples, "NK"), narrow(call.weights, "N")
    absent = None if "K" in kept else call.absent
    found = solve(call._replace(samples=samples, weights=weights, values=values, absent=absent))
    axes = {name: domain.axes for name, domain in domains.items()} | _ROW_AXES
    return found._replace(
        decision=widen(found.decision, "D"),
        value=found.value if cost is None else found.value + cost,
        multipliers=tuple((name, widen(multiplier, axes.get(name, ""))) for name, multiplier in found.multipliers),
        state=None,
    )
