"""Several candidates that descend side by side, on the same folds."""

import torch
from torch import Tensor

from .._errors import InputError
from .._problem.component import Values
from .learned import FELT, Learned, picked
from .search import Search

BETAS = (0.5, 0.7)  # a descent has a few dozen updates, so Adam's memory must be short
FADE = 0.8  # and so must that of the ranking
# An argument is on a plateau if multiplying it by e would change the loss by less than this share of its scale.
FLAT = 1e-4


class Walkers:
    def __init__(self, search: Search, starts: Values, scale: Tensor) -> None:
        self.search, self.scale = search, scale
        self.positions = {name: raw.clone() for name, raw in starts.items()}
        groups = [{"params": [self.positions[each.name]], "stride": each.stride()} for each in search.objective.learned]
        self.optimiser = torch.optim.Adam(groups, betas=BETAS, eps=1e-3 * FLAT)
        count = len(next(iter(starts.values())))
        self.alive = torch.arange(count, device=scale.device)[:, None].expand(-1, len(scale))  # (C, P)
        self.recent = scale.new_zeros(self.alive.shape)  # a fading sum of each one's losses

    def keep(self, places: Tensor) -> None:
        self.alive, self.recent = self.alive.gather(0, places), self.recent.gather(0, places)

    def keep_best(self, count: int) -> None:
        self.keep(self.recent.argsort(dim=0, stable=True)[:count])

    def move(self, picks: Tensor, rate: float) -> tuple[Values, Tensor]:
        """Update every walker on these folds. Returns where they stood, and their losses there."""
        objective = self.search.objective
        with torch.enable_grad():
            candidates = {name: raw.requires_grad_() for name, raw in picked(self.positions, self.alive).items()}
            losses = objective.cautious(candidates, picks)
            if not losses.requires_grad:
                raise InputError("The validation loss has no gradient in the learned arguments.")
            total = (losses.where(losses.isfinite(), 0.0) / self.scale).sum()
            gradients = torch.autograd.grad(total, list(candidates.values()), materialize_grads=True)
        self.search.moves.append((self.alive, candidates))
        self.search.show_progress()
        places = self.alive, torch.arange(len(self.scale), device=self.scale.device)
        for each, gradient, group in zip(objective.learned, gradients, self.optimiser.param_groups, strict=True):
            position, group["lr"] = self.positions[each.name], rate * group["stride"]
            position[places], gradient = _steered(each, position[places], gradient.nan_to_num(0, 0, 0), losses.isinf())
            position.grad = torch.zeros_like(position).index_put(places, gradient)
        self.optimiser.step()
        # A walker that once failed is steered away from there, so its losses start again from the worst one's.
        worst = self.recent.nan_to_num(posinf=-torch.inf).amax(0).nan_to_num(neginf=0.0)
        self.recent = FADE * self.recent.where(self.recent.isfinite(), worst) + losses.detach()
        return candidates, losses.detach()


def _steered(learned: Learned, position: Tensor, gradient: Tensor, failed: Tensor) -> tuple[Tensor, Tensor]:
    """A position and a gradient that lead on where the loss itself gives no direction."""
    if learned.span is not None:
        # A slack constraint tightens, and one too tight to matter loosens. Adam makes full steps of this faint pull.
        flat = gradient.abs() < FLAT
        position = position.clamp(learned.span[0], learned.loose()).where(flat, position)
        gradient = (FLAT * (position - learned.along(FELT)).sign()).where(flat, gradient)
    # What fails is most often a set so tight that it is empty.
    away = (position - learned.loose()).sign()
    return position, away.where(failed.view(*failed.shape, *[1] * (position.ndim - 2)), gradient)
