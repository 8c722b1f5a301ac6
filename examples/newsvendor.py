"""Ordering two products that share a store room, against demand that may not be as it was."""

import math

import torch

import drlayers as dr

torch.manual_seed(0)
demand = (torch.tensor([100.0, 40.0]) + torch.tensor([20.0, 10.0]) * torch.randn(50, 2)).clamp_min(0)

layer = dr.RobustDecision(
    dr.Wasserstein(radius=5.0, order=2, support=(0, math.inf)),
    dr.Newsvendor(holding=1.0, backorder=[4.0, 2.0]),
    dr.Constraints(lower=0, A_ub=[[1, 1]], b_ub=[150]),
)
solution = layer.solve(demand)
print(f"Order {solution.decision.round().tolist()}, at an expected cost of at most {solution.value:.1f}.")
print(f"One more unit of room would save {solution.multipliers['A_ub'].item():.2f}.")
regret = layer.robust_loss(demand.mean(0), demand) - solution.value
print(f"Ordering the mean demand would cost {regret:.1f} more in the worst case.")
