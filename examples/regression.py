"""Robust regression: the adversary may move the features, but not the labels."""

import cvxpy as cp
import torch

import drlayers as dr
from drlayers.cvxpy import RobustLayer, Uncertain, expectation

torch.manual_seed(0)
FEATURES = 20
truth, features = torch.zeros(FEATURES), torch.randn(3000, FEATURES)
truth[:3] = 1
rows = torch.cat([features, features @ truth[:, None] + torch.randn(3000, 1)], 1)  # the label comes last
training, test = rows[:900].view(30, 30, -1), rows[900:]  # thirty data sets of thirty rows

row, coefficients = Uncertain(FEATURES + 1), cp.Variable(FEATURES)
problem = cp.Problem(cp.Minimize(expectation(cp.abs(row[:-1] @ coefficients - row[-1]))))

# Moves that are measured in the max norm act as an ℓ1 penalty on the coefficients.
errors = {}
for name, ambiguity in {"plain": dr.Empirical(), "robust": dr.Wasserstein(0.15, norm=torch.inf, certain=-1)}.items():
    layer = RobustLayer(problem, ambiguity)
    errors[name] = layer.nominal_loss(layer(training), test).mean().item()
    print(f"The {name} fit has a mean absolute error of {errors[name]:.2f} on new rows.")
