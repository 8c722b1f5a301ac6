defaults:
  - paper
  - _self_

rhos: [0.5, 0.6, 0.7, 0.8, 0.9, 0.99]
repetitions: 200
