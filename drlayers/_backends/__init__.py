"""The two ways to solve a `Program`: our interior-point method, and a cone solver behind cvxpylayers."""
