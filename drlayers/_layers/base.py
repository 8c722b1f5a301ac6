"""What the code behind a layer knows of it."""

from collections.abc import Callable, Collection
from typing import Any

from torch import Tensor, nn

from .._backends.settings import Settings
from .._problem.ambiguity.base import AmbiguitySet
from .._problem.constraints import Constraints
from .._problem.losses import Loss
from .._solution import Solution
from .arguments.call import Call
from .building.assembly import Assembler
from .building.statement import Model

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
    smoothing: float
    tolerance: float
    on_failure: str
    solve: Callable[..., Solution]
    _data_name = "samples"  # in messages

    def _list_defaults(self, given: Collection[str]) -> dict[str, float]:
        """The constraints that a call gets besides those with these names."""
        return {}

    def _rename(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """A call's arguments under the names that the parts know."""
        return arguments

    def _lower(self, call: Call, settings: Settings, wants_atoms: bool) -> tuple[Model, Call]:
        """What is solved for a call."""
        return Model(self.ambiguity, self.loss, self.constraints), call

    def _find_scales(self, call: Call) -> list[Tensor]:
        """Of the objective and of each risk limit's loss, (B,), on rows that may have gaps."""
        values = {name: each for name, each in call.values.items() if name not in ("previous", "cost", "turnover")}
        call = call._replace(samples=call.samples.nan_to_num(0.0), values=values)
        return Assembler(call, self.ambiguity, self.loss, self.constraints).find_scales()
