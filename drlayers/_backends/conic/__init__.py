"""The `cvxpylayers` back end: the dual as a DPP problem, solved on the CPU by a general sparse cone solver.

cvxpy takes seconds to import, so it is loaded on first use.
"""

from ..._problem.program import Answer, Plan, Program
from ..settings import Settings

SOLVERS = ("clarabel", "scs", "moreau")


def solve(program: Program, settings: Settings) -> Answer:
    from .compiled import evaluate

    return evaluate(program, settings)[0]


def solve_with_plan(program: Program, settings: Settings) -> tuple[Answer, Plan]:
    """For a program that the torch back end does not take."""
    from .compiled import evaluate

    answer, numbers, multipliers = evaluate(program, settings)
    region = numbers.objective.terms[0].region
    assert region
    return answer, region.plan(program, multipliers)
