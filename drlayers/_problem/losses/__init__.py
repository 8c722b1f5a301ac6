"""The losses. Stored pickles name them under this module."""

from .affine import PiecewiseAffine
from .base import Loss, tail_mean
from .portfolio import CVaR, MeanCVaR, PiecewiseUtility, TailLoss, portfolio_pieces
from .sums import Newsvendor, SumOfMaxima

__all__ = [
    "CVaR",
    "Loss",
    "MeanCVaR",
    "Newsvendor",
    "PiecewiseAffine",
    "PiecewiseUtility",
    "SumOfMaxima",
    "TailLoss",
    "portfolio_pieces",
    "tail_mean",
]
