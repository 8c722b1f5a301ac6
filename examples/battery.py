"""Charging a battery through a day, against prices that may not be as they were. Fast trading wears it out."""

import math

import torch

import drlayers as dr

torch.manual_seed(0)
HOURS, CAPACITY = 24, 4.0
usual = 50 - 20 * torch.cos(2 * math.pi * torch.arange(HOURS) / HOURS)
prices = usual + 12 * torch.randn(30, 10, HOURS)  # thirty histories, of only ten days each

# The decision is what to buy in each hour, and its running sum is the charge. The loss is the bill.
bill, charge = dr.PiecewiseAffine(slope=torch.eye(HOURS)[None]), torch.ones(HOURS, HOURS).tril()
battery = dr.Constraints(
    lower=-1, upper=1, A_ub=torch.cat([charge, -charge]), b_ub=[CAPACITY] * HOURS + [0] * HOURS, quadratic=2.0
)
true_costs = {}
for name, ambiguity in {"sample average": dr.Empirical(), "robust": dr.Wasserstein(15.0)}.items():
    layer = dr.RobustDecision(ambiguity, bill, battery)
    true_costs[name] = layer.nominal_loss(layer(prices), usual[None]).mean().item()
    print(f"The {name} plan earns {-true_costs[name]:.1f} a day, after wear.")
