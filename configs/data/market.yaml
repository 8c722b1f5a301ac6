# The paper's simulated market.
name: market
rho: 0.7
assets: 10
samples: 40
degrees: null # of freedom, for Student-t returns
