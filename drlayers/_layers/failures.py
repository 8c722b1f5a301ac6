"""Finding out why a solve failed, and saying so.

A solver that diverges cannot tell an impossible problem from a hard one. Two small auxiliary problems can, and they
run only after a failure.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._backends import interior
from .._backends.settings import Settings
from .._errors import EmptySetError, InfeasibleError, SolverError
from .._problem.checks import at_item
from .._problem.program import Answer, MomentBound, Program
from .._records import map_tensors, select
from .._solution import Status

_RETRY = "Try a looser tolerance, some smoothing, or the other back end, and check the data for extreme values."
_ERRORS: dict[Status, tuple[type[SolverError], str]] = {
    Status.ALMOST_SOLVED: (SolverError, f"The solver came close to the tolerance but missed it{{}}. {_RETRY}"),
    Status.OUT_OF_ITERATIONS: (SolverError, "The solver did not converge within max_iterations{}. Try raising it."),
    Status.NUMERICAL_TROUBLE: (
        SolverError,
        f"The solver ran into numerical trouble and did not converge{{}}. {_RETRY}",
    ),
    Status.INFEASIBLE: (InfeasibleError, "The constraints are infeasible{}: no decision meets them all."),
    Status.EMPTY_SET: (
        EmptySetError,
        "The ambiguity set is empty{}: no distribution within radius of the samples has a second moment about "
        "center that sigma0 bounds. Enlarge sigma0 or radius.",
    ),
    Status.UNBOUNDED: (SolverError, "The problem is unbounded{}: the loss falls without limit. Add constraints."),
}


def diagnosed(program: Program, answer: Answer, settings: Settings) -> Tensor:
    """The answer's status, with the cause in place of the symptom wherever one is found."""
    items = (answer.status != Status.SOLVED).nonzero()[:, 0]
    program, status = select(map_tensors(Tensor.detach, program), items), answer.status[items]
    settings = Settings(max_iterations=60, memory_budget=settings.memory_budget)
    # A solver that runs off towards minus infinity has found an unbounded problem, if the others are ruled out.
    runaway = (answer.value < -1e3) & (answer.variables.abs().amax(1) > 1e5)
    status = status.masked_fill(runaway[items], Status.UNBOUNDED)
    if program.transport and isinstance(program.transport.region, MomentBound):
        status = status.masked_fill(_is_empty(program, settings), Status.EMPTY_SET)
    status = status.masked_fill(_is_infeasible(program, settings), Status.INFEASIBLE)
    return answer.status.index_put((items,), status)


def _is_infeasible(program: Program, settings: Settings) -> Tensor:
    """Minimise the largest violation, which is itself a maximum of affine pieces."""
    rows = torch.cat([program.equalities, -program.equalities, -program.inequalities], 1)
    nothing, no_rows = torch.zeros_like(program.weights[:, :1]), rows[:, :0]
    pieces = pad(rows[:, :, None], (0, 0, 0, 1, 0, 1))
    violation = Program(0 * program.cost, pieces, no_rows, no_rows, nothing[..., None], nothing + 1)
    answer = interior.solve(violation, settings._replace(tolerance=1e-9))
    return (answer.status <= Status.ALMOST_SOLVED) & (answer.value - answer.gap > 1e-9)


def _is_empty(program: Program, settings: Settings) -> Tensor:
    """With a loss of zero, the worst case is zero over any set, and minus infinity over the empty one."""
    cost = torch.zeros_like(program.cost[:, :2])
    pieces, no_rows = torch.zeros_like(program.pieces[:, :1, :, :2]), cost[:, None][:, :0]
    zero_loss = Program(cost, pieces, no_rows, no_rows, program.samples, program.weights, None, program.transport)
    return interior.solve(zero_loss, settings).value < -1


def raise_first(status: Tensor, shape: tuple[int, ...]) -> None:
    failed = (status != Status.SOLVED).nonzero()[:, 0].tolist()
    error, message = _ERRORS[Status(int(status[failed[0]]))]
    message = message.format(at_item([int(index) for index in np.unravel_index(failed[0], shape)]))
    if len(status) > 1:
        message += f' {len(failed)} of {len(status)} problems failed; on_failure="mask" keeps the others.'
    raise error(message)
