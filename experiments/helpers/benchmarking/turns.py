"""Timing cases in turns, so that those in a ratio meet the same load on the machine."""

import math
import multiprocessing
import statistics
import sys
import time
import warnings
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import torch

from .timing import OURS, Case, Round, run_rounds


def measure_peak_bytes(device: str) -> float:
    if device.startswith("cuda"):
        return torch.cuda.max_memory_allocated(device)
    if (status := Path("/proc/self/status")).exists():  # Linux's getrusage would count the parent's memory too
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    if sys.platform == "win32":
        return math.nan
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _work(pipe: Connection, case: Case, seed: int, device: str, threads: int) -> None:
    torch.set_num_threads(threads)
    warnings.simplefilter("ignore")
    device = device if case.route == "torch" else "cpu"
    try:
        for each in run_rounds(case, seed, device):
            pipe.send((each, measure_peak_bytes(device)))
            pipe.recv()  # waits for its next turn
    except Exception as error:  # a peer's failure is a result
        pipe.send(f"{type(error).__name__}: {error}"[:100])


class _Runner:
    """A case in a process of its own, so that it can be stopped and its memory read."""

    def __init__(self, case: Case, seed: int, device: str, threads: int, limit: float) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, self.far_end = context.Pipe()
        self.process = context.Process(target=_work, args=(self.far_end, case, seed, device, threads), daemon=True)
        self.case, self.seconds_left = case, None if case.route in OURS else limit
        self.rounds: list[Round] = []
        self.peak_bytes, self.failure = math.nan, ""

    def take_turn(self) -> None:
        if self.failure or (not self.case.batched and len(self.rounds) == self.case.problems):
            return
        start = time.monotonic()
        try:
            if self.rounds:
                self.pipe.send(None)
            else:
                self.process.start()
                self.far_end.close()
            message = self.pipe.recv() if self.pipe.poll(self.seconds_left) else "time limit"
        except (EOFError, ConnectionError):
            message = "its process died"
        if isinstance(message, str):
            self.failure = message
            self.stop()
            return
        finished, self.peak_bytes = message
        self.rounds.append(finished)
        if self.seconds_left is not None:
            self.seconds_left = max(0.0, self.seconds_left - (time.monotonic() - start))

    def stop(self) -> None:
        if self.process.is_alive():
            self.process.kill()
            self.process.join()

    def result(self) -> dict[str, Any]:
        done = self.rounds or [Round(math.nan, [])]
        return {
            "seconds": statistics.mean(each.seconds for each in done),
            "derivatives": [derivative for each in done for derivative in each.derivatives][: self.case.problems],
            "first_call": done[0].first_call,
            "peak_bytes": self.peak_bytes,
            "remark": self.failure or done[0].remark,
        }


def measure(
    cases: dict[str, Case], turns: int, seed: int, device: str, threads: int, limit: float
) -> dict[str, dict[str, Any]]:
    """Each case's mean seconds for a problem. A peer counts those that it finished within the time limit."""
    runners = {name: _Runner(case, seed, device, threads, limit) for name, case in cases.items()}
    try:
        for _ in range(turns):
            for runner in runners.values():
                runner.take_turn()
    finally:
        for runner in runners.values():
            runner.stop()
    return {name: runner.result() for name, runner in runners.items()}
