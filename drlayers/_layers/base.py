"""What the code behind a layer knows of it."""

from collections.abc import Collection

from torch import nn

from .._problem.ambiguity.base import AmbiguitySet
from .._problem.constraints import Constraints
from .._problem.losses import Loss

PARTS = ("ambiguity", "loss", "constraints", "estimator")
OPTIONS = (
    "backend",
    "smoothing",
    "tolerance",
    "max_iterations",
    "memory_budget",
    "solver",
    "newton",
    "native",
    "verbose",
    "on_failure",
)


class Layer(nn.Module):
    """Its `PARTS` are modules. Its `OPTIONS` are plain attributes, which every call checks."""

    ambiguity: AmbiguitySet
    loss: Loss
    constraints: Constraints
    estimator: nn.Module | None
    _data_name = "samples"  # in messages

    def _list_defaults(self, given: Collection[str]) -> dict[str, float]:
        """The constraints that a call gets besides those with these names."""
        return {}
