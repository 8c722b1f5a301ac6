defaults:
  - _self_
  - data: market
  - ambiguity: linear_crso
  - loss: mean_cvar
  - tuner: gradient
  - backend: auto
  - experiment: tune
  - override hydra/help: drlayers

constraints:
  lower: null # null is long-only, unless gross is set
  upper: null
  budget: 1.0
  gross: null

seed: 0
device: auto
threads: null # null shares the cores between a sweep's workers
progress: true

hydra:
  job:
    name: drlayers
  job_logging:
    root:
      level: WARNING
  # With microseconds, two runs that start together cannot share a folder.
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S.%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S.%f}
