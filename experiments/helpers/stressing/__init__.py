"""The stress run's problems, and the checks on their answers."""
