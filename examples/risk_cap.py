"""The best return that keeps a cap on the risk, with cash as the safe asset."""

import torch

import drlayers as dr

torch.manual_seed(0)
CAP = 0.01  # on the mean of the worst tenth of losses
history = torch.cat([0.01 + 0.03 * torch.randn(5000, 6), torch.full((5000, 1), 0.001)], 1)  # six stocks, and cash
past, future = history[:900].view(30, 30, 7), history[900:]  # thirty windows of thirty returns

limit = dr.Constraints(risk=dr.RiskLimit(dr.CVaR(0.1), CAP))
judge, risks = dr.RobustPortfolio(dr.Empirical(), dr.CVaR(0.1)), {}
for name, ambiguity in {"sample average": dr.Empirical(), "robust": dr.Wasserstein(0.003, certain=-1)}.items():
    solution = dr.RobustPortfolio(ambiguity, dr.MeanCVaR(c=0), limit).solve(past)
    risks[name] = judge.nominal_loss(solution.decision, future).mean().item()
    print(f"The {name} portfolio holds {solution.decision[:, -1].mean():.0%} in cash. True risk: {risks[name]:.2%}.")
print(f"A unit more of risk would add {solution.multipliers['risk'].mean():.2f} to the worst-case return.")
