"""One solve of a call at an assumed size of the decision."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._backends import conic, interior
from .._backends.settings import Settings
from .._problem.program import Answer, Plan, Program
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
        """Each entry's absolute value, (B, D), in the terms of the decision's size."""
        return (self.decision.detach().abs() / self.assembly.proportions).nan_to_num(0.0, 0.0, 0.0)


def _takes_own_solver(assembler: Assembler, program: Program, settings: Settings) -> bool:
    """Atoms and a limit's least bound need more accuracy than a cone solver gives, whichever back end was chosen."""
    if (assembler.wants_atoms or assembler.least_of is not None) and not assembler.custom:
        return interior.supports(program)
    return settings.backend == "torch"


def solve_at_size(assembler: Assembler, size: Tensor, settings: Settings) -> Attempt:
    assembly = assembler.assemble(size, settings.smoothing)
    program, plan = assembly.program, None
    own_solver = _takes_own_solver(assembler, program, settings)
    if not len(size):
        answer = Answer.of_nothing(program)
    elif assembler.wants_atoms:
        answer, plan = (interior if own_solver else conic).solve_with_plan(program, settings)
    elif own_solver:
        answer = interior.solve(program, settings, assembler.earlier)
    else:
        units = assembly.context.units.variables[:, : assembly.entries]
        answer = conic.solve(program, settings, assembler.custom, units, assembly.size)
    if assembly.presolved:
        answer = answer._replace(status=answer.status.masked_fill(assembly.presolved.infeasible, Status.INFEASIBLE))
    return Attempt(assembly, answer, plan)
