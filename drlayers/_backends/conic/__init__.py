"""The `cvxpylayers` back end: the dual as a DPP problem, solved on the CPU by a general cone solver.

cvxpy takes seconds to import, so it is loaded on first use.
"""

from torch import Tensor

from ..._problem.constraints import Rules
from ..._problem.program import Answer, ConeRows, Plan, Program
from ..settings import Settings

SOLVERS = ("clarabel", "scs", "moreau")


def compile_custom(custom: Rules, entries: int) -> ConeRows | None:
    from .custom import CustomRows

    return CustomRows.of(custom, entries)


def solve(program: Program, settings: Settings, custom: ConeRows | None, units: Tensor, size: Tensor) -> Answer:
    """`units`, (B, D), turn the first variables into the decision that `custom` acts on, of about this `size`."""
    from .compiled import evaluate
    from .custom import CustomRows
    from .dual import Custom, Numbers

    scaled = None
    if isinstance(custom, CustomRows):
        scaled = Custom(custom, units / size[:, None], size.new_tensor(custom.constant) / size[:, None])
    return evaluate(program, Numbers.of(program, scaled), settings)[0]


def solve_with_plan(program: Program, settings: Settings) -> tuple[Answer, Plan]:
    """For a program that the torch back end does not take."""
    from .compiled import evaluate
    from .dual import Numbers

    numbers = Numbers.of(program, None)
    region = numbers.objective.terms[0].region
    assert region
    answer, multipliers = evaluate(program, numbers, settings)
    return answer, region.plan(program, multipliers)
