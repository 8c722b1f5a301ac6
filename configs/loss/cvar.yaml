name: CVaR
alpha: 0.05
