"""The `cvxpylayers` back end: the dual as a DPP problem, solved on the CPU by a general cone solver.

cvxpy takes seconds to import, so it is loaded on first use.
"""

from torch import Tensor

from ..._problem.constraints import Custom
from ..._problem.program import Answer, Plan, Program
from ..settings import Settings

SOLVERS = ("clarabel", "scs", "moreau")


def solve(program: Program, settings: Settings, units: Tensor, custom: Custom | None) -> Answer:
    """`units`, (B, D), turn the first variables into the decision that smoothing and `custom` act on."""
    from .compiled import evaluate

    return evaluate(program, settings, units, custom)[0]


def solve_with_plan(program: Program, settings: Settings) -> tuple[Answer, Plan]:
    """For a program whose region is a `BoxMenu`."""
    from .compiled import evaluate
    from .plans import menu_plan

    answer, outputs = evaluate(program, settings, program.cost[:, :0], None)
    return answer, menu_plan(program, outputs)
