name: auto
solver: clarabel # where the cvxpylayers back end is used
smoothing: 0.0
tolerance: 1.0e-8
max_iterations: 150
memory_budget: 4.0e+9
newton: auto # or dense, or matrix_free
native: true # or host, kernel or false, to force a route
verbose: false
