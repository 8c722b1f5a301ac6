defaults:
  - backtest
  - _self_

periods: 360
hold: 3
retune: 12
