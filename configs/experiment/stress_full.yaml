defaults:
  - stress
  - _self_

problems: 10000
compared: 200
training_steps: 1000
extended: 0.4 # the share of batches with risk limits, a quadratic cost, many terms, certain columns or a benchmark
