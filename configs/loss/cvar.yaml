name: CVaR
alpha: 0.05
benchmark: null # the name of a column of the file to track
