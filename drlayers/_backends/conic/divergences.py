"""The duals of the divergence balls, in forms that stay well scaled at small radii and small weights.

Each is in the samples' levels y, which may lie above their losses, and in z = y − η.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from ..._problem.program import Cone, Reweighting
from ..._problem.units import take_root
from .expressions import Parts, constrain


class Ball(NamedTuple):
    kind: str
    price: Any  # what one unit of the radius's scaled dual variable costs
    unit: Any  # of the radius, by which that variable is scaled
    factors: Parts  # of each sample's z
    shares: Any  # of the cost, for each sample's own variable

    @staticmethod
    def of(given: Reweighting, weights: Tensor) -> "Ball":
        (radius, kind), present = given, weights > 0
        count = present.sum(1, keepdim=True)
        # An absent sample repeats the heaviest, and costs nothing.
        supply, root = count * weights.where(present, weights.detach().amax(1, keepdim=True)), radius.sqrt()
        one, shares = torch.ones_like(radius), present.to(weights) / count
        if kind == "chi2":
            binding = radius.minimum(2 * count[:, 0] / supply.detach().amin(1))
            return Ball(kind, one, one, Parts.of(take_root(binding[:, None] * weights)), shares)
        if kind == "hellinger":
            unit = root.detach().clamp_max(1)
            return Ball(kind, radius / unit, unit, Parts.of(supply.sqrt()), shares * unit[:, None])
        return Ball(kind, radius - 1 if kind == "kl" else radius, one, Parts.of(supply.log()), shares)

    def read_price(self, dual: Tensor, radius: Tensor) -> Tensor:
        """The value's derivative in the radius, from the variable that `bound` returns."""
        return dual / (2 * radius if self.kind == "chi2" else self.unit)

    def bound(self, levels: Any, weights: Any, constraints: list[Any]) -> tuple[Any, Any]:
        """A tight upper bound on the worst mean of the levels, and the radius's dual variable."""
        count, threshold, dual = levels.size, cp.Variable(), cp.Variable()
        gaps, worst, own = levels - threshold, self.price * dual, cp.Variable(levels.size)
        if self.kind == "kl":  # η + (R − 1)·λ + Σ w·λ·exp(z/λ)
            duals = dual * np.ones(count)
            constraints.append(cp.ExpCone(gaps + self.factors.times(duals), duals, own))
            return worst + threshold + self.shares @ own, dual
        if self.kind == "chi2":  # Σ w·y + √(R·Σ w·z²)
            constraints += constrain(cp.hstack([dual, self.factors.times(gaps)]), Cone.SECOND_ORDER, 1)
        elif self.kind == "hellinger":  # Σ w·y + λ·R + Σ w·z²/(λ − z)
            room = dual - self.unit * gaps
            constraints += [dual >= 0, cp.SOC(room + own, cp.vstack([room - own, 2 * self.factors.times(gaps)]))]
            worst += self.shares @ own
        else:  # Σ w·y + R·(the levels' range)
            constraints += [gaps >= 0, gaps <= dual]
        return worst + weights @ levels, dual
