name: ranks
rhos: [0.7, 0.97]
degrees: 3 # of the heavy-tailed market's Student t
repetitions: 200 # fresh windows on which every layer is scored
histories: 5 # on which the tuner learns
windows: 100 # in each history
