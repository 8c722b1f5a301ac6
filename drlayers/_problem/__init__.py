"""The problem's description: losses, constraints and ambiguity sets, and the `Program` they add up to."""
