"""Choosing a layer's parameters by cross-validation."""
