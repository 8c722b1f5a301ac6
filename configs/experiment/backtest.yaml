name: backtest
periods: 48 # the latest periods to trade, or null for all after the first window
hold: 6 # periods between rebalancings
retune: 4 # rebalancings between tunings
cost: 0.001 # for each unit traded
