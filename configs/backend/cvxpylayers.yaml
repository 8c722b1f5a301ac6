defaults:
  - auto
  - _self_

name: cvxpylayers
