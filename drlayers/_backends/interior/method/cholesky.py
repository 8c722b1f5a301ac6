"""Solving the Schur complement under the equalities, by Cholesky's factorisation: equation (13)."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._safeguards.interior import REGULARISATION
from ..algebra import solve_factored
from .arrow import ArrowRoot, DenseRoot


class CholeskySolver:
    def __init__(self, matrix: Tensor, own: Tensor, equalities: Tensor, border: Tensor | None = None) -> None:
        """`matrix` is the adversary's part, and is overwritten. `own` and `equalities` are the decision's, in v.

        The rows R of a `border` add RᵀR to the matrix. Each is solved as an equality that gives way to its multiplier.
        """
        count = own.shape[1]
        matrix[:, :count, : own.shape[2]].add_(own)
        self.root: ArrowRoot | DenseRoot
        if matrix.shape[2] < matrix.shape[1]:
            self.root = ArrowRoot(matrix)
        else:
            self.diagonal = matrix.diagonal(dim1=1, dim2=2)
            self.plain_diagonal = self.diagonal.clone()
            self.diagonal.mul_(1 + REGULARISATION.diagonal).add_(1e-30)
            self.root = DenseRoot(matrix)
        self.equalities, self.rows = equalities.shape[1], border
        padded = pad(
            equalities if border is None else torch.cat([equalities, border], 1), (0, matrix.shape[1] - count)
        ).mT
        self.border = self.root.solve(padded)
        coupling = self.border.mT.bmm(self.border)
        coupling.diagonal(dim1=1, dim2=2).mul_(1 + 1e-13).add_(REGULARISATION.equalities)
        if border is not None:
            coupling.diagonal(dim1=1, dim2=2)[:, self.equalities :].add_(1)
        self.coupling_root = torch.linalg.cholesky_ex(coupling).L

    def regularisation(self, count: int) -> Tensor:
        """What was added to the first entries of the diagonal."""
        return (self.diagonal - self.plain_diagonal)[:, :count]

    def solve(self, rhs: Tensor, unmet: Tensor, rough: bool = False) -> tuple[Tensor, Tensor]:
        """θ and x with M·θ − Aᵀx = rhs and A·θ = −unmet."""
        if borders := self.border.shape[2] - self.equalities:
            unmet = pad(unmet, (0, 0, 0, borders))
        half = self.root.solve(rhs)
        multipliers = solve_factored(self.coupling_root, unmet.baddbmm(self.border.mT, half, beta=-1, alpha=-1))
        change = self.root.solve_transposed(half.baddbmm(self.border, multipliers))
        if self.rows is not None:  # a stiff row magnifies the rounding in its product with θ, so that is taken out
            missed = multipliers[:, self.equalities :].baddbmm(self.rows, change[:, : self.rows.shape[2]])
            more = solve_factored(self.coupling_root, pad(-missed, (0, 0, self.equalities, 0)))
            change, multipliers = change + self.root.solve_transposed(self.border.bmm(more)), multipliers + more
        return change, multipliers[:, : self.equalities]
