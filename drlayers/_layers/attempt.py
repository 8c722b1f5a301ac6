"""One solve of a call at an assumed size of the decision."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._backends import conic, interior
from .._backends.settings import Settings
from .._problem.program import Answer, Plan
from .._solution import Status
from .assembly import Assembler, Assembly


@dataclass(frozen=True)
class Attempt:
    assembly: Assembly
    answer: Answer
    plan: Plan | None  # if the assembler wants atoms

    @cached_property
    def converged(self) -> Tensor:
        return self.answer.status == Status.SOLVED

    @cached_property
    def decision(self) -> Tensor:
        return self.assembly.read_decision(self.answer)

    @cached_property
    def value(self) -> Tensor:
        return self.assembly.read_value(self.answer).where(self.converged, torch.nan)

    @cached_property
    def magnitudes(self) -> Tensor:
        """Each entry's absolute value, (B, D)."""
        return self.decision.detach().abs().nan_to_num(0.0, 0.0, 0.0)


def solve_at_size(assembler: Assembler, size: Tensor, settings: Settings) -> Attempt:
    assembly = assembler.assemble(size, settings.smoothing)
    program, plan = assembly.program, None
    # A cone solver can stop short of a limit's least bound, and a bound that can be met would then be called too low.
    measures_limit = assembler.least_of is not None
    if not len(size):
        answer = Answer.of_nothing(program)
    elif assembler.wants_atoms:
        # An interior point's multipliers are the more accurate, so use them wherever the torch back end applies.
        backend = interior if interior.supports(program) else conic
        answer, plan = backend.solve_with_plan(program, settings)
    elif settings.backend == "torch" or (measures_limit and not assembler.custom and interior.supports(program)):
        answer = interior.solve(program, settings, assembler.earlier)
    else:
        units = assembly.context.units.variables[:, : assembly.entries]
        answer = conic.solve(program, settings, assembler.custom, units, assembly.size)
    if assembly.presolved:
        answer = answer._replace(status=answer.status.masked_fill(assembly.presolved.infeasible, Status.INFEASIBLE))
    return Attempt(assembly, answer, plan)
