name: LinearCRSO
radius: 0.01
gamma: 1.2
order: 1
norm: 2
learn: [radius, gamma]
