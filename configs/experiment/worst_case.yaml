name: worst_case
samples: 40
radius: 0.3
gamma: 1.0
rank_radius: 0.0
