"""Ways to split rows into folds. A fold has rows to fit a decision to, and rows to score that decision on."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .._errors import InputError

SPLITS = ("kfold", "holdout", "walk_forward")
HELD_OUT = 0.3  # as in the paper


class Folds(NamedTuple):
    """The training sets are padded to one length, so that all folds solve in one batch."""

    training: Tensor  # row indices, (F, T)
    present: Tensor  # false on the padding, (F, T)
    validation: Tensor  # the rows that are scored, (V,)
    owner: Tensor  # the fold that scores each, (V,)

    def latest(self, count: int) -> "Folds":
        owner = self.owner - (len(self.training) - count)
        return Folds(self.training[-count:], self.present[-count:], self.validation[owner >= 0], owner[owner >= 0])


def drop_overlaps(folds: Folds) -> Folds:
    """Of rolling folds, the latest ones that share no row."""
    window, hold, ends = folds.training.shape[1], len(folds.owner) // len(folds.training), list[int]()
    for last in folds.training[:, -1].flip(0).tolist():
        ends += [last + 1] * (not ends or last + 1 + hold + window <= ends[-1])
    return make_rolling_folds(folds.owner.new_tensor(ends[::-1]), window, hold)


def make_folds(split: str, count: int, folds: int, seed: int, device: torch.device) -> Folds:
    needed = {"kfold": max(folds, 3), "holdout": 5, "walk_forward": max(2 * folds, 4)}[split]
    if count < needed:
        raise InputError(f"split={split!r} with folds={folds} needs at least {needed} samples, but there are {count}.")
    order = torch.randperm(count, generator=torch.Generator().manual_seed(seed), device="cpu")
    if split == "walk_forward":
        # The later half is validated block by block, each with a decision fitted to all that came before it.
        order = order.sort().values
        held = list(order[count // 2 :].tensor_split(folds))
        training = [order[: int(block[0])] for block in held]
    else:
        held = list(order.tensor_split(folds)) if split == "kfold" else [order[: round(HELD_OUT * count)]]
        training = [order[~torch.isin(order, block)] for block in held]
    padded = pad_sequence(training, batch_first=True, padding_value=-1)
    owner = torch.cat([torch.full_like(block, fold) for fold, block in enumerate(held)])
    return Folds(*(part.to(device) for part in (padded.clamp_min(0), padded >= 0, torch.cat(held), owner)))


def make_rolling_folds(ends: Tensor, window: int, hold: int) -> Folds:
    """A fold for each of these rows, with the `window` rows before it to fit and the `hold` rows from it to score."""
    training, scored = (ends[:, None] + torch.arange(-window, hold, device=ends.device)).split([window, hold], 1)
    owner = torch.arange(len(ends), device=ends.device).repeat_interleave(hold)
    return Folds(training, torch.ones_like(training, dtype=torch.bool), scored.flatten(), owner)
