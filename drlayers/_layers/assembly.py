"""From a call's arguments to a `Program`, and from a back end's `Answer` to natural units."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._problem.ambiguity.base import AmbiguitySet, Context
from .._problem.constraints import Constraints, Layout
from .._problem.domains import Domain
from .._problem.losses import Loss
from .._problem.program import Answer, Program
from .._problem.units import Units, mean_of, spread_of
from .call import Call, sized


class Assembly(NamedTuple):
    program: Program
    context: Context
    layout: Layout
    size: int  # of the decision
    fixed: Tensor | None

    def decision(self, answer: Answer) -> Tensor:
        if self.fixed is not None:
            return self.fixed
        decision = answer.variables[:, : self.size] * self.context.units.variables[:, : self.size]
        # The solvers may pass a bound by their tolerance. Mend the number, and leave its gradient alone.
        values, exact = self.context.values, decision.detach()
        if "lower" in values:
            exact = exact.maximum(values["lower"].detach())
        if "upper" in values:
            exact = exact.minimum(values["upper"].detach())
        return exact + (decision - decision.detach())


def assemble(
    call: Call,
    ambiguity: AmbiguitySet,
    loss: Loss,
    constraints: Constraints,
    *,
    smooth: bool = False,
    wants_atoms: bool = False,
    fixed: Tensor | None = None,
) -> Assembly:
    """With `fixed`, (B, D), the decision is held there and the constraints are left out."""
    samples, weights, values = call.samples, call.weights, call.values
    pieces = loss._pieces(values, samples.shape[2])
    size = pieces.shape[3] - 1 - loss.auxiliary
    limits = {name: value for name, value in values.items() if name in constraints._domains}
    limits = sized(limits, constraints._domains, {"D": size})
    decision_size = constraints._decision_size(limits, torch.ones_like(weights[:, 0]))
    origin = values["center"] if "center" in values else mean_of(samples, weights)
    units = Units.of(pieces, origin, spread_of(samples, weights), decision_size, loss._steepness(values), smooth)
    program = units.program(pieces, samples, weights)
    if fixed is not None:
        sized({"weights": fixed}, {"weights": Domain("D")}, {"D": size})
        program, limits = _held_at(program, fixed / units.variables[:, :size]), {}
    program, layout = constraints._attach(program, limits, units, size)
    context = Context(values | limits, samples, units, call.require, wants_atoms)
    return Assembly(ambiguity._attach(program, context), context, layout, size, fixed)


def _held_at(program: Program, decision: Tensor) -> Program:
    """Move the decision's part of each piece into the constants, so that its variables no longer matter."""
    constant, chosen, rest = program.pieces.split([1, decision.shape[1], program.variables - decision.shape[1]], 3)
    return program._replace(pieces=torch.cat([constant + chosen @ decision[:, None, :, None], 0 * chosen, rest], 3))
