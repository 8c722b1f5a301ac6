"""Promises that are to hold out of sample: a bound on the loss, and a cap on the CVaR."""
