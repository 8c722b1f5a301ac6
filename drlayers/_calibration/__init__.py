"""Choosing the radius at which what a layer promises holds on outcomes that it has not seen."""
