"""The batch from which a GPU is expected to beat the host. It follows from the hardware, and so never varies.

Time is counted in solves on one of the host's threads. The constants come from a model of the kernel, and no GPU has
confirmed them: `drlayers experiment=device` measures the crossover.
"""

import math
import os

import torch

from ..._errors import InputError
from ..threads import count_allowed_threads

LATENCY = 10  # of a block's solve, however small the batch
RESIDENT = 4  # blocks that a multiprocessor runs at once
ARITHMETIC = 1 / 20  # that a solve would keep a multiprocessor busy, if float64 ran as fast as float32


def is_nvidia(device: torch.device) -> bool:
    return device.type == "cuda" and torch.version.hip is None


def find_least_batch(device: torch.device) -> float:
    if chosen := os.environ.get("DRLAYERS_KERNEL_BATCH"):
        if not chosen.isdecimal():
            raise InputError(f"DRLAYERS_KERNEL_BATCH must be a whole number of problems, but is {chosen!r}.")
        return int(chosen)
    if not is_nvidia(device):
        return LATENCY * count_allowed_threads()
    card = torch.cuda.get_device_properties(device)
    slowdown = find_float64_slowdown(card.major, card.minor)
    return estimate_crossover(card.multi_processor_count, slowdown, count_allowed_threads())


def find_float64_slowdown(major: int, minor: int) -> int:
    """Against float32, by compute capability. Only the cards for data centres, from the P100 to the B200, have 2."""
    return 2 if minor == 0 and 6 <= major <= 10 else 32 if major < 8 else 64


def estimate_crossover(multiprocessors: int, slowdown: int, threads: int) -> float:
    """The host takes batch / threads, and the device its latency and then each problem's share of the arithmetic."""
    busy = ARITHMETIC * slowdown
    if threads * max(busy, LATENCY / RESIDENT) >= multiprocessors:  # even a full device is the slower
        return math.inf
    return math.ceil(LATENCY / (1 / threads - busy / multiprocessors))
