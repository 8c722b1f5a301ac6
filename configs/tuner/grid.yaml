method: grid
split: auto
folds: 5
validation: auto
caution: 1.0
smoothing: null
grid: {} # values in place of the default ranges, as in +tuner.grid.radius=[0.01,0.1]
