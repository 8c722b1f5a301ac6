# The paper's simulated market.
name: market
rho: null # the correlation. null is 0.97 where the main job learns across a history, and else 0.7
assets: 10
samples: 40
degrees: null # of freedom, for Student-t returns
