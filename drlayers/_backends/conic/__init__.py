"""The `cvxpylayers` back end: the dual as a DPP problem, solved on the CPU by a general cone solver.

cvxpy takes seconds to import, so it is loaded on first use.
"""

from torch import Tensor

from ..._problem.constraints import Custom
from ..._problem.program import Answer, ConeRows, Plan, Program
from ..settings import Settings

SOLVERS = ("clarabel", "scs", "moreau")


def rows_of(custom: Custom, entries: int) -> ConeRows | None:
    from .custom import CustomRows

    return CustomRows.of(custom, entries)


def solve(program: Program, settings: Settings, custom: ConeRows | None, units: Tensor, size: Tensor) -> Answer:
    """`units`, (B, D), turn the first variables into the decision that `custom` acts on, of about this `size`."""
    from .compiled import evaluate
    from .custom import CustomRows

    if not isinstance(custom, CustomRows):
        return evaluate(program, settings)[0]
    scales = {"units": units / size[:, None], "custom": size.new_tensor(custom.constant) / size[:, None]}
    return evaluate(program, settings, custom, scales)[0]


def solve_with_plan(program: Program, settings: Settings) -> tuple[Answer, Plan]:
    """For a program whose region is a `BoxMenu`."""
    from .compiled import evaluate
    from .plans import menu_plan

    answer, outputs = evaluate(program, settings)
    return answer, menu_plan(program, outputs)
