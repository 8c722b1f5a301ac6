defaults:
  - stress
  - _self_

problems: 10000
compared: 200
training_steps: 1000
