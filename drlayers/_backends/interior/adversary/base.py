"""What the Newton system needs from an adversary.

The samples are coupled only through θ: the variables v, followed by the adversary's own dual variables. An adversary
eliminates everything else and reports a matrix and a gradient in θ. Its dual variables are conditional on the sample,
so a sample's weight multiplies its whole barrier, and a weight of zero needs no special care.
"""

from typing import Any, NamedTuple, Protocol

from torch import Tensor

from ...._problem.program import LimitDuals, Plan
from ..cones import Lengths, Target
from ..matrix_free.operator import Operator


class Duals(NamedTuple):
    """As an `Answer` has them."""

    transport: Tensor | None
    region: Tensor | None
    limits: tuple[LimitDuals, ...] = ()


class AdversarySystem(Protocol):
    """An adversary linearised at one state. States, steps and residuals are its own records."""

    degree: float
    idle_degree: Tensor | float  # the part of it in directions that the data rules out

    def cost(self) -> Tensor:
        """The adversary's part of the objective."""

    def cost_change(self, step: Any) -> Tensor: ...

    def gap(self) -> Tensor: ...

    def off_centre(self, barrier: Tensor) -> Tensor: ...

    def residuals(self, variables: Tensor) -> tuple[Any, Tensor]:
        """Its own residuals, and the gradient of the expected loss in v."""

    def infeasibility(self, residuals: Any) -> Tensor: ...

    def schur_complement(self) -> Tensor:
        """The curvature in θ. Only the lower triangle is read."""

    def operator(self) -> Operator:
        """The same as an operator, for a region that offers one."""

    def reduce(self, residuals: Any, target: Target | None, affine: Any) -> tuple[Tensor, Any]:
        """The gradient in θ when θ stands still, and what `expand` needs to finish the step."""

    def expand(self, reduced: Any, change: Tensor) -> Any: ...

    def rates(self, step: Any) -> list[Lengths]: ...

    def shorten(self, step: Any, lengths: Lengths, fraction: Tensor) -> Lengths:
        """Respect any boundary that `rates` can only estimate."""

    def add_step(self, step: Any, lengths: Lengths) -> Any: ...

    def plan(self) -> Plan: ...


class Adversary(Protocol):
    """A record of the adversary's data."""

    def start(self, variables: Tensor, least_barrier: Tensor, multiplier: Tensor | None = None) -> tuple[Any, Tensor]:
        """A central state, and its barrier parameter."""

    def export(self, state: Any) -> Any:
        """The state in a form that means the same under other data."""

    def blend(self, exported: Any, start: Any, share: Tensor) -> Any:
        """The point this share of the way from an earlier state to the start."""

    def read_duals(self, state: Any) -> Duals: ...

    def at(self, state: Any, multiplier: Tensor | None = None) -> AdversarySystem:
        """A limit's adversary has its `multiplier`, and its system the methods that limited.py calls."""
