name: best_fixed
rhos: [0.5, 0.8, 0.9, 0.95, 0.97, 0.99]
repetitions: 200 # windows on which every setting is scored
histories: 5 # on which the tuners learn
windows: 100 # in each history
