"""Stocking four stores, which can ship to each other once the demand is known."""

import cvxpy as cp
import torch

import drlayers as dr
from drlayers.cvxpy import Recourse, RobustLayer, Uncertain, expectation

torch.manual_seed(0)
STORES, SHIPPING, LOST_SALE = 4, 0.1, 10.0
past, future = (20 * (0.5 * torch.randn(2, 200, STORES)).exp()).unbind()

demand, stock = Uncertain(STORES), cp.Variable(STORES, nonneg=True)
shipped, lost = Recourse((STORES, STORES), nonneg=True), Recourse(STORES, nonneg=True)
cost = cp.sum(stock) + expectation(SHIPPING * cp.sum(shipped) + LOST_SALE * cp.sum(lost))
served = stock + cp.sum(shipped, axis=0) - cp.sum(shipped, axis=1) + lost >= demand
layer = RobustLayer(cp.Problem(cp.Minimize(cost), [served]), dr.Empirical())

plans = {"each store alone": past.quantile(1 - 1 / LOST_SALE, dim=0), "with shipments in mind": layer(past)[0]}
costs = {name: layer.nominal_loss(plan, future).item() for name, plan in plans.items()}
for name, plan in plans.items():
    print(f"Planning {name} stocks {plan.sum():.0f}, and costs {costs[name]:.1f} on new days.")
