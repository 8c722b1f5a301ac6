"""Named constraints as rows of a `Program`, and their multipliers back under their names."""

from typing import NamedTuple

import torch
from torch import Tensor

from .program import identity
from .units import replace_zero


class Rows(NamedTuple):
    """Which of a program's rows belong to which named constraint, and what each was divided by.

    A name that starts with an underscore marks rows that serve the constraint of that name, and have no multiplier.
    """

    counts: dict[str, int]
    scales: Tensor

    @staticmethod
    def stack(named: dict[str, Tensor], none: Tensor) -> tuple[Tensor, "Rows"]:
        """Stack the rows, each with a largest coefficient of one. An infinite limit becomes the harmless 1 ≥ 0."""
        rows = torch.cat([none, *named.values()], 1)
        rows = torch.where(rows[..., :1].isinf(), identity(rows.shape[2], rows)[0], rows)
        scales = replace_zero(rows.detach()[..., 1:].abs().amax(2))
        return rows / scales[..., None], Rows({name: part.shape[1] for name, part in named.items()}, scales)

    def by_name(self, entries: Tensor) -> dict[str, Tensor]:
        own = entries[:, : self.scales.shape[1]]
        return dict(zip(self.counts, own.split(list(self.counts.values()), 1), strict=True))

    def read_multipliers(self, multipliers: Tensor, loss_unit: Tensor) -> dict[str, Tensor]:
        parts = self.by_name(multipliers[:, : self.scales.shape[1]] * loss_unit[:, None] / self.scales)
        single = ("budget", "gross", "turnover")
        return {name: part[:, 0] if name in single else part for name, part in parts.items() if name[0] != "_"}


class Layout(NamedTuple):
    equalities: Rows
    inequalities: Rows
