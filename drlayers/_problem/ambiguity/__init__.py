"""Ambiguity sets, one to a file. Each adds its adversary to a `Program`."""
