"""The `cvxpylayers` back end: the dual as a DPP problem, solved on the CPU by a general sparse cone solver.

cvxpy takes seconds to import, so it is loaded on first use.
"""

from ..._problem.program import Answer, Expectation, Plan, Program, Reweighting
from ..._records import concatenate, map_tensors, select
from ..._safeguards.conic import CONE_SOLVERS
from ..settings import Settings

SOLVERS = ("clarabel", "scs", "moreau")


def solve(program: Program, settings: Settings) -> Answer:
    from .compiled import evaluate

    ball = next((part.reweighting for part in program._expectations if part.reweighting), None)
    if not (ball and ball.kind == "kl" and (tiny := ball.radius < CONE_SOLVERS.least_entropy).any()):
        return evaluate(program, settings)[0]
    answer = _double_radius_duals(evaluate(select(program._map_expectations(_as_chi_squared), tiny), settings)[0])
    if tiny.all():
        return answer
    both = concatenate([answer, evaluate(select(program, ~tiny), settings)[0]])
    return select(both, (~tiny).argsort(stable=True).argsort())


def _as_chi_squared(part: Expectation) -> Expectation:
    """The ball that a small Kullback-Leibler one tends to."""
    return part._replace(reweighting=part.reweighting and Reweighting(2 * part.reweighting.radius, "chi2"))


def _double_radius_duals(answer: Answer) -> Answer:
    own, limits = map_tensors(
        lambda dual: 2 * dual, (answer.transport_price, tuple(each.radius for each in answer.limit_duals))
    )
    duals = (each._replace(radius=dual) for each, dual in zip(answer.limit_duals, limits, strict=True))
    return answer._replace(transport_price=own, limit_duals=tuple(duals))


def solve_with_plan(program: Program, settings: Settings) -> tuple[Answer, Plan]:
    """For a program that the torch back end does not take."""
    from .compiled import evaluate

    answer, numbers, multipliers = evaluate(program, settings)
    region = numbers.objective.terms[0].region
    assert region
    return answer, region.plan(program, multipliers)
