name: stress
problems: 1000
compared: 40 # how many answers to check against plain cvxpy
differenced: 0.1 # the share of smoothed batches whose gradients are checked against differences
files: [] # of real returns, or folders of them, to draw windows from
against: [] # other paths to solve each problem on too: tensor, matrix_free
training_steps: 0 # on each back end and route, to see that memory stays flat
extended: 0.4 # the share of batches with risk limits, a quadratic cost, many terms, certain columns, a benchmark or a cone
