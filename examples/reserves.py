"""Three generators share two wind farms' forecast errors by an affine rule, within reserves that they buy ahead."""

import cvxpy as cp
import numpy as np
import torch

import drlayers as dr
from drlayers.cvxpy import RobustLayer, Uncertain, cvar, expectation

torch.manual_seed(0)
PRICES, CAPACITIES, LOAD = np.array([10.0, 16.0, 25.0]), np.array([40.0, 30.0, 30.0]), 70.0
errors = 3 * torch.randn(5320, 2) + 2 * torch.randn(5320, 1)
past, future = errors[:320].view(40, 8, 2), errors[320:]  # forty histories, of only eight hours each

error, load = Uncertain(2), cp.Parameter()
output, reserves, rule = cp.Variable(3), cp.Variable(3, nonneg=True), cp.Variable((3, 2))
response = rule @ error
problem = cp.Problem(
    cp.Minimize(expectation(PRICES @ (output + response)) + 0.3 * PRICES @ reserves + cp.sum_squares(rule)),
    [
        cp.sum(output + response) + cp.sum(error) == load,  # whatever the wind does
        cvar(cp.max(cp.abs(response) - reserves), 0.1) <= 0,  # so the reserves suffice in 90% of hours
        reserves <= output,
        output + reserves <= CAPACITIES,
    ],
)

shares_short = {}
for name, ambiguity in {"sample average": dr.Empirical(), "robust": dr.Wasserstein(0.3)}.items():
    held, rules = RobustLayer(problem, ambiguity, [load], [reserves, rule])(past, LOAD)
    shares_short[name] = ((future @ rules.mT).abs() > held[:, None] + 1e-4).any(2).float().mean().item()
    print(f"The {name} reserves fall short in {shares_short[name]:.0%} of new hours.")
