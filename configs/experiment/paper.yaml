name: paper
rhos: [0.5, 0.7, 0.9]
repetitions: 5
methods: [empirical, wasserstein, moment, linear_crso, linear_crso_folds, linear_crso_gradient, rank_crso_gradient]
workers: 1 # processes
