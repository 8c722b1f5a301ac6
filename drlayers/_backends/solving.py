"""Solving a program on the back end that suits it."""

from typing import Any

from .._problem.program import Answer, Plan, Program
from . import conic, interior
from .routes import choose_backend
from .settings import Settings


def solve(program: Program, settings: Settings, earlier: Any = None) -> tuple[Answer, str]:
    """The answer, and the back end that gave it."""
    if not len(program.weights):
        return Answer.of_nothing(program), "torch" if settings.backend == "auto" else settings.backend
    backend = choose_backend(program, settings)
    return interior.solve(program, settings, earlier) if backend == "torch" else conic.solve(program, settings), backend


def solve_with_plan(program: Program, settings: Settings) -> tuple[Answer, Plan]:
    """Atoms need more accuracy than a cone solver gives, whichever back end was chosen."""
    return (interior if interior.supports(program) else conic).solve_with_plan(program, settings)
