"""Linear-CRSO's decisions on a grid of radii and γ, with the constraints that bind."""

import copy
from typing import NamedTuple

import torch
from torch import Tensor

import drlayers as dr

TOLERANCE = 1e-6
# A constraint is slack if multiplying its argument by e would raise the value by less than this share of the spread.
SLACK = 2e-4


class Surface(NamedTuple):
    decisions: Tensor  # (radii, gammas, windows, K)
    binds: Tensor  # for the radius and for the bound, (radii, gammas, windows, 2)


def compute_surface(layer: dr.RobustDecision, windows: Tensor, radii: Tensor, gammas: Tensor) -> Surface:
    """For rising radii and γ. A slack constraint stays slack as it is loosened, so most points need no solve."""
    exact, shape = copy.copy(layer), (len(radii), len(gammas), len(windows))
    exact.smoothing, exact.tolerance = 0.0, TOLERANCE
    decisions, binds = windows.new_zeros(*shape, windows.shape[2]), windows.new_ones(*shape, 2, dtype=torch.bool)
    known, least = binds[..., 0].logical_not(), SLACK * windows.std(1).mean(1)
    rows, columns = torch.meshgrid(*(torch.arange(size, device=windows.device) for size in shape[:2]), indexing="ij")
    for diagonal in range(len(radii) + len(gammas) - 1):
        due = (rows + columns == diagonal)[..., None]
        row, column, window = at = (due & ~known).nonzero(as_tuple=True)
        arguments = radii[row].requires_grad_(), gammas[column].requires_grad_()
        with torch.enable_grad():
            solution = exact.solve(windows[window], radius=arguments[0], gamma=arguments[1])
            slopes = torch.autograd.grad(solution.value.sum(), arguments, materialize_grads=True)
        decisions[at] = solution.decision.detach()
        binds[at] = torch.stack(slopes, 1) * torch.stack(arguments, 1) > least[window, None]
        for axis in (0, 1):
            heirs = (due & ~binds[..., axis]).roll(1, axis) & (rows + columns == diagonal + 1)[..., None]
            decisions[heirs], binds[heirs] = decisions.roll(1, axis)[heirs], binds.roll(1, axis)[heirs]
            known |= heirs
    return Surface(decisions, binds)
