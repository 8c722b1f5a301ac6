"""The compiler from a problem in cvxpy to a `Lowered` one. docs/internals/modelling.md describes its steps."""
