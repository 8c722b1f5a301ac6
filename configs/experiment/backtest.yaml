name: backtest
periods: 48 # the latest periods to trade, or null for all after the first window
hold: 6 # periods between rebalancings
retune: 4 # rebalancings between tunings
cost: 0.001 # for each unit traded
cap: null # on the CVaR of one period's loss, as in 0.02. What is not invested is then cash
cap_alpha: 0.1 # the share of periods in that CVaR
calibrate: null # adds a strategy whose radius is to keep the cap: "history" or "online"
confidence: 0.9 # for calibrate=history
step: 0.01 # for calibrate=online
