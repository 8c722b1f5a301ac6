name: Empirical
