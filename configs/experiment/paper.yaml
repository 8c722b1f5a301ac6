name: paper
rhos: [0.5, 0.7, 0.9]
repetitions: 5
methods: [empirical, equal, linear_crso_middle, wasserstein, moment, linear_crso, linear_crso_folds,
  linear_crso_gradient, wasserstein_gradient, moment_gradient, rank_crso_gradient]
workers: 1 # processes
