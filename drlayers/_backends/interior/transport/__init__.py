"""The cones that price a move: its norm, and for order 2 its square."""
