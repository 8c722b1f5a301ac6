defaults:
  - benchmark
  - _self_

singles: 6
repeats: 5
time_limit: 100
parts: [routes, singles, threads, scaling, large, rank_orders, warm, reading, decisions, divergences, structure, written]
