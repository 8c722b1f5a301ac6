"""The regions that confine a sample. This table is the one place where this back end looks at a region's kind."""

from ...._problem.program import Box, BoxMenu, HullMenu, MomentBound
from .base import Region
from .boxes import Boxes
from .ellipsoid import Ellipsoid
from .menu import Menu

REGIONS: dict[type, type[Region]] = {Box: Boxes, MomentBound: Ellipsoid, BoxMenu: Menu, HullMenu: Menu}
