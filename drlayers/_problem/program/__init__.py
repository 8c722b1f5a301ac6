"""The one form in which every problem reaches a back end, and the back end's answer."""

from .answer import Answer, LimitDuals, Plan
from .expectation import Expectation, Reweighting, count_terms, spread_over_pieces
from .maps import Bounds, Map, identity
from .program import Program
from .regions import DUAL_NORMS, Box, BoxMenu, HullMenu, MomentBound, Transport
from .structure import Block, Cone, Group

__all__ = [
    "DUAL_NORMS",
    "Answer",
    "Block",
    "Bounds",
    "Box",
    "BoxMenu",
    "Cone",
    "Expectation",
    "Group",
    "HullMenu",
    "LimitDuals",
    "Map",
    "MomentBound",
    "Plan",
    "Program",
    "Reweighting",
    "Transport",
    "count_terms",
    "identity",
    "spread_over_pieces",
]
