"""Robust layers for problems that are written in cvxpy.

Mark the outcome with `Uncertain`, make numbers of it with `expectation` and `cvar`, and give the problem and a set to a
`RobustLayer`.
"""

from ._layers.written.layer import RobustLayer
from ._modelling.language import Recourse, Uncertain, cvar, expectation

__all__ = ["Recourse", "RobustLayer", "Uncertain", "cvar", "expectation"]
