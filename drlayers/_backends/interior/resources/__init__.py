"""Fitting a batch to the memory and the threads at hand."""
