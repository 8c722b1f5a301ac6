"""Charging a battery through a day, against prices that may not be as they were. Fast trading wears it out."""

import math

import cvxpy as cp
import torch

import drlayers as dr
from drlayers.cvxpy import RobustLayer, Uncertain, expectation

torch.manual_seed(0)
HOURS, CAPACITY = 24, 4.0
usual = 50 - 20 * torch.cos(2 * math.pi * torch.arange(HOURS) / HOURS)
prices = usual + 12 * torch.randn(30, 10, HOURS)  # thirty histories, of only ten days each

price, bought = Uncertain(HOURS), cp.Variable(HOURS, bounds=[-1, 1])
charge, wear = cp.cumsum(bought), 2 * cp.sum_squares(bought)
problem = cp.Problem(cp.Minimize(expectation(price @ bought) + wear), [charge >= 0, charge <= CAPACITY])

true_costs = {}
for name, ambiguity in {"sample average": dr.Empirical(), "robust": dr.Wasserstein(15.0)}.items():
    layer = RobustLayer(problem, ambiguity)
    true_costs[name] = layer.nominal_loss(layer(prices), usual[None]).mean().item()
    print(f"The {name} plan earns {-true_costs[name]:.1f} a day, after wear.")
