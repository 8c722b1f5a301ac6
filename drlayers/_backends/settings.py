"""Options that a layer passes to its back end."""

from typing import NamedTuple


class Settings(NamedTuple):
    backend: str = "torch"
    smoothing: float = 0.0
    tolerance: float = 1e-8
    max_iterations: int = 150
    memory_budget: float = 4e9  # bytes
    solver: str = "clarabel"
    newton: str = "auto"
    native: bool | str = True
    verbose: bool = False
    on_failure: str = "raise"
    memory_limit: str = "memory_budget"  # what sets the budget

    def describe_memory(self) -> str:
        return f"{self.memory_limit} allows {self.memory_budget / 1e9:.3g} GB"
