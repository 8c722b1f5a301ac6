defaults:
  - benchmark
  - _self_

singles: 6
repeats: 3
time_limit: 60
parts: [routes, scaling, large, rank_orders, reading]
