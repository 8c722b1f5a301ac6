"""One solve of a call at an assumed size of the decision."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._backends import solving
from ..._backends.settings import Settings
from ..._problem.program import Answer, Plan
from ..._solution import Status
from ..building.assembly import Assembler, Assembly
from ..results.reading import read_decision, read_value


@dataclass(frozen=True)
class Attempt:
    assembly: Assembly
    answer: Answer
    plan: Plan | None  # if the assembler wants atoms
    backend: str

    @cached_property
    def converged(self) -> Tensor:
        return self.answer.status == Status.SOLVED

    @cached_property
    def hopeless(self) -> Tensor:
        """Where our solver has shown that the risk limits cannot be met. A cone solver also says so of hard ones."""
        return (self.answer.status == Status.INFEASIBLE) & (self.backend == "torch")

    @cached_property
    def decision(self) -> Tensor:
        return read_decision(self.assembly, self.answer)

    @cached_property
    def value(self) -> Tensor:
        return read_value(self.assembly, self.answer).where(self.converged, torch.nan)

    @cached_property
    def magnitudes(self) -> Tensor:
        """Each entry's absolute value, (B, D), in the terms of the decision's size."""
        return (self.decision.detach().abs() / self.assembly.proportions).nan_to_num(0.0, 0.0, 0.0)


def solve_at_size(assembler: Assembler, size: Tensor, settings: Settings) -> Attempt:
    assembly, plan = assembler.assemble(size, settings), None
    if assembler.wants_atoms and len(size) and not assembler.writes_rows:
        (answer, plan), backend = solving.solve_with_plan(assembly.program, settings), settings.backend
    else:
        answer, backend = solving.solve(assembly.program, settings, assembler.earlier)
        if assembler.wants_atoms and len(size):
            plan = assembler.ambiguity._read_plan(assembly.constrained, assembly.program, answer, assembly.context)
    if assembly.presolved:
        answer = answer._replace(status=answer.status.masked_fill(assembly.presolved.infeasible, Status.INFEASIBLE))
    return Attempt(assembly, answer, plan, backend)
