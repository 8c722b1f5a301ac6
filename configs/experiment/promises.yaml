name: promises
confidence: 0.9
files: [] # real histories with a cap on the CVaR of one period, as in [{path: prices.csv, cap: 0.02, name: Dow}]
multiples: [0.5, 1.0, 1.5] # of each cap
alpha: 0.1 # the share of periods in the capped CVaR
window: 52
hold: 4
rhos: [0.5, 0.7, 0.9, 0.97, 0.99] # of the simulated markets, on which the bounds are compared
histories: 6 # of each market
windows: 99 # in each history
fresh: 400 # windows on which the bounds are scored
steps: 20 # of learning γ
