"""How much faster Linear-CRSO is on two threads than on one."""

import statistics

import torch

from .timing import Case, draw, time_case


def time_threads(case: Case, seed: int, rounds: int, device: str) -> float:
    """The two take turns, so that both meet the same load on the machine."""
    problems, before = draw(case, seed), torch.get_num_threads()

    def seconds(threads: int) -> float:
        torch.set_num_threads(threads)
        return time_case(case, device, *problems).seconds

    try:
        seconds(2)  # which records the shape
        return statistics.median(seconds(1) / seconds(2) for _ in range(rounds))
    finally:
        torch.set_num_threads(before)
