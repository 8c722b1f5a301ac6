"""The one place where this back end looks at a region's kind."""

from ...._problem.program import Box, MomentBound
from .base import Region
from .box import Walls
from .ellipsoid import Ellipsoid

REGIONS: dict[type, type[Region]] = {Box: Walls, MomentBound: Ellipsoid}
