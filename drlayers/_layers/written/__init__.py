"""The layer for a problem in cvxpy. `import drlayers` does not load it."""
