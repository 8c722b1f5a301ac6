name: search
rhos: [0.7, 0.97]
histories: 8
windows: 100 # in each history
passes: [5, 11, 22] # the budgets, in solves for each window
fresh: 100 # windows on which the true regret is measured
