defaults:
  - end_to_end
  - _self_

seeds: 5
epochs: 5
test_states: 256
