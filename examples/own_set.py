"""An ambiguity set and a loss of one's own."""

from collections.abc import Iterable
from typing import ClassVar

import torch
from torch import Tensor

import drlayers as dr
from drlayers import extend


class Nearby(extend.TransportSet):
    """A Wasserstein ball in which no coordinate of a sample moves by more than `width`."""

    domains: ClassVar = {"radius": extend.AtLeast(), "width": extend.AtLeast()}

    def __init__(self, radius: extend.Numeric, width: extend.Numeric, *, learn: Iterable[str] = ()) -> None:
        super().__init__(learn, radius=radius, width=width)
        self.set_cost(order=2, norm=2)

    def attach(self, program: extend.Program, context: extend.Context) -> extend.Program:
        width = (context.values["width"] / context.units.spread)[:, None, None]
        box = extend.Box(program.samples - width, program.samples + width)
        return program.replace(transport=extend.Transport(self.scaled_radius(context), self.order, self.norm, box))


class Shortfall(extend.Loss):
    """max(target − xᵀξ, 0)."""

    domains: ClassVar = {"target": extend.Domain()}
    per_column = portfolio = True

    def __init__(self, target: extend.Numeric, *, learn: Iterable[str] = ()) -> None:
        super().__init__(learn, target=target)

    def pieces(self, values: extend.Values, size: int) -> Tensor:
        which = values["target"].new_tensor([1.0, 0.0]).expand(len(values["target"]), 2)
        return extend.portfolio_pieces(-which, size, which * values["target"][:, None])


torch.manual_seed(0)
returns = 0.01 + 0.05 * torch.randn(30, 3, dtype=torch.float64)
layer = dr.RobustPortfolio(Nearby(radius=1.0, width=0.01, learn=("width",)), Shortfall(target=0.0))
solution = layer.solve(returns)
print(solution.decision, f"The worst shortfall is {solution.value:.4f}.", sep="\n")
