defaults:
  - stress
  - _self_

problems: 10000
compared: 200
