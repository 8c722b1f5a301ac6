name: Wasserstein
radius: 0.01
order: 1
norm: 2
support: null
learn: [radius]
