defaults:
  - benchmark
  - _self_

singles: 8
repeats: 3
time_limit: 60
sizes: true
