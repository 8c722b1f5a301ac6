"""The adversary's plan on a menu of boxes, read from the dual's multipliers."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._problem.program import BoxMenu, Plan, Program
from .dual import walls

NEGLIGIBLE_MASS = 1e-7  # as a share of one sample's


def menu_plan(program: Program, outputs: dict[str, Tensor]) -> Plan:
    menu = program.transport and program.transport.region
    assert isinstance(menu, BoxMenu)
    samples = program.samples[:, :, None]
    rooms = {name: ratio.flatten(1) for name, ratio in walls(samples, menu.lower, menu.upper).items()}
    atoms, masses = [], []
    for piece in range(program.pieces.shape[1]):
        mass = outputs[f"mass {piece}"].reshape(menu.fees.shape).clamp_min(1e-300)
        move = outputs[f"up {piece}"] * rooms["up_room"] - outputs[f"down {piece}"] * rooms["down_room"]
        points = (samples + move.reshape(menu.lower.shape) / mass).clamp(menu.lower, menu.upper)
        piece_atoms, piece_masses = _coupled(points, mass)
        atoms.append(piece_atoms)
        masses.append(piece_masses)
    points, mass = torch.cat(atoms, 2), torch.cat(masses, 2)
    mass = mass / mass.sum(2, keepdim=True)

    # An interior point leaves a trace of mass on every option. Keep the atoms that carry mass or go far with it.
    importance = mass * (1 + (points - samples).norm(dim=3)) * (program.weights[..., None] > 0)
    kept = importance.topk(max(1, int((importance > NEGLIGIBLE_MASS).sum(2).max())), 2).indices
    return Plan(points.gather(2, kept[..., None].expand(-1, -1, -1, points.shape[3])), mass.gather(2, kept))


def _coupled(points: Tensor, masses: Tensor) -> tuple[Tensor, Tensor]:
    """Join the coordinates' own distributions over options into one, quantile by quantile.

    Both costs and the piece are sums over coordinates, so any joining has the same costs and value.
    """
    if masses.shape[3] == 1:
        return points, masses[..., 0]
    whole = masses.sum(2, keepdim=True)
    quantiles = (masses / whole).cumsum(2)
    cuts = pad(quantiles.flatten(2).sort(2).values, (1, 0))
    middles = ((cuts[..., 1:] + cuts[..., :-1]) / 2)[:, :, None].expand(-1, -1, masses.shape[3], -1)
    options = torch.searchsorted(quantiles.mT.contiguous(), middles.contiguous()).clamp_max(masses.shape[2] - 1)
    return points.gather(2, options.mT), cuts.diff(dim=2) * whole.mean(3)
