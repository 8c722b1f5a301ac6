"""A network reads a state and sets the radius and Σ0. It learns from the loss of the portfolios that follow."""

import torch
from torch import Tensor, nn

import drlayers as dr

torch.manual_seed(0)
ASSETS, DAYS = 3, 32

# The state shows which asset is about to turn risky. The past window does not.
states = torch.eye(ASSETS)[torch.randint(ASSETS, (DAYS,))]
windows = 0.02 * torch.randn(DAYS, 12, ASSETS)
futures = 0.02 * torch.randn(DAYS, 20, ASSETS) * (1 + 3 * states[:, None])

network = nn.Linear(ASSETS, 1 + ASSETS)
layer = dr.RobustPortfolio(dr.LinearCRSO(0.1), dr.MeanCVaR(), smoothing=0.01, tolerance=1e-3)


def realised_loss() -> Tensor:
    log_radius, log_deviations = network(states).split([1, ASSETS], 1)
    sigma0 = torch.diag_embed((0.03 * log_deviations.exp()).square())
    weights = layer(windows, radius=0.1 * log_radius.squeeze(1).exp(), sigma0=sigma0)
    return layer.nominal_loss(weights, futures).mean()


optimiser, curve = torch.optim.Adam(network.parameters(), lr=0.1), []
for _ in range(8):
    optimiser.zero_grad()
    (loss := realised_loss()).backward()
    optimiser.step()
    curve.append(loss.item())
print(f"The realised loss went from {curve[0]:.3f} to {curve[-1]:.3f}.")
