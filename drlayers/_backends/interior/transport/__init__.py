"""The cones that charge for a move: its norm, and for order 2 its square."""
