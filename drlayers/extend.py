"""What a new ambiguity set or loss needs.

A set subclasses `AmbiguitySet` or `TransportSet`, and a loss subclasses `Loss`. Each declares its numeric arguments
as `Domain`s, and both back ends, gradients, `learn=`, per-call arguments and tuning then work.
"""

from ._problem.ambiguity.base import AmbiguitySet, Context, TransportSet
from ._problem.checks import choice, number, whole_number
from ._problem.component import Component, Values
from ._problem.domains import AtLeast, Covariance, Domain, Share
from ._problem.losses import Loss, portfolio_pieces, tail_mean
from ._problem.program import Answer, Box, BoxMenu, MomentBound, Program, Transport
from ._problem.units import Units
from ._types import Numeric

__all__ = [
    "AmbiguitySet",
    "Answer",
    "AtLeast",
    "Box",
    "BoxMenu",
    "Component",
    "Context",
    "Covariance",
    "Domain",
    "Loss",
    "MomentBound",
    "Numeric",
    "Program",
    "Share",
    "Transport",
    "TransportSet",
    "Units",
    "Values",
    "choice",
    "number",
    "portfolio_pieces",
    "tail_mean",
    "whole_number",
]
