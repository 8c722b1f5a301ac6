"""A robust portfolio from a table of returns, with its radius and γ tuned by cross-validation."""

import numpy as np
import pandas as pd

import drlayers as dr

# For your own prices: returns = dr.read_returns("prices.csv").dropna()
draws = np.random.default_rng(0).normal([0.003, 0.006, 0.008], [0.01, 0.03, 0.05], (36, 3))
returns = pd.DataFrame(draws, columns=["bonds", "property", "shares"])

ambiguity = dr.LinearCRSO(radius=0.01, gamma=1.2, learn=("radius", "gamma"))
layer = dr.RobustPortfolio(ambiguity, dr.MeanCVaR(c=10, alpha=0.2), dr.Constraints(upper=0.7))
dr.tune(layer, returns, folds=3, steps=3)

solution = layer.solve(returns)
print(ambiguity, solution.to_pandas().round(3), sep="\n")
print(f"Loss on these returns {layer.nominal_loss(solution.decision, returns):.4f}, at worst {solution.value:.4f}")
