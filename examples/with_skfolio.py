"""A walk-forward test with trading costs in skfolio. It needs the extra "skfolio"."""

import numpy as np
import pandas as pd
from skfolio import Population
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.optimization import EqualWeighted

import drlayers as dr
from drlayers.skfolio import RobustOptimization

draws = np.random.default_rng(0).normal(0.001, [0.005, 0.01, 0.02], (120, 3))
returns = pd.DataFrame(draws, pd.bdate_range("2020-01-01", periods=120), ["bonds", "property", "shares"])

layer = dr.RobustPortfolio(dr.Wasserstein(0.001), dr.MeanCVaR())
models = {"robust": RobustOptimization(layer, transaction_costs=0.001 / 20), "equal": EqualWeighted()}
folds = WalkForward(test_size=20, train_size=60)
population = Population(
    [cross_val_predict(model, returns, cv=folds, portfolio_params={"name": name}) for name, model in models.items()]
)
print(population.summary().loc[["Mean", "CVaR at 95%"]])
figure = population.plot_cumulative_returns()  # figure.show() opens it
