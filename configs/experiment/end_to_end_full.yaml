defaults:
  - end_to_end
  - _self_

seeds: 5
epochs: 3
test_states: 256
