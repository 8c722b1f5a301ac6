"""Sizing reserves for wind farms: the problem, and the rules that are compared on it."""
