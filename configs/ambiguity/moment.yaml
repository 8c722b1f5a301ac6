name: Moment
gamma: 1.2
mean_radius: 0.01
learn: [gamma, mean_radius]
