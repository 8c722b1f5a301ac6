"""Minimum variance on Ledoit and Wolf's covariance, which is what a portfolio library would give in one line."""

import torch
from torch import Tensor

import drlayers as dr


def estimate_ledoit_wolf(returns: Tensor) -> Tensor:
    """The covariance of returns (..., N, K), shrunk towards a multiple of the identity by their estimated share."""
    centred, (count, size) = returns - returns.mean(-2, keepdim=True), returns.shape[-2:]
    sample = centred.mT @ centred / count
    target = sample.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None] * torch.eye(size).to(sample)
    noise = (centred.square().sum(-1).square().mean(-1) - sample.square().sum((-2, -1))) / count
    share = (noise / (sample - target).square().sum((-2, -1))).nan_to_num(1.0).clamp(0, 1)
    return torch.lerp(sample, target, share[..., None, None])


class _WithoutMeans(torch.nn.Module):
    def forward(self, returns: Tensor, _: Tensor) -> dr.Estimate:
        return dr.Estimate(returns, center=torch.zeros_like(returns[:, 0]), covariance=estimate_ledoit_wolf(returns))


def build_minimum_variance(
    constraints: dr.Constraints | None = None, benchmark: int | None = None
) -> dr.RobustPortfolio:
    """With means of zero, the moment set's worst case is a multiple of the deviation."""
    return dr.RobustPortfolio(
        dr.Moment(1.0), dr.MeanCVaR(10, 0.2, benchmark=benchmark), constraints, estimator=_WithoutMeans()
    )
