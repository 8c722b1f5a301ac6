"""Where a solve runs. It needs float64, which some devices lack, such as Apple's."""

from functools import cache

import torch
from torch import Tensor

CPU = torch.device("cpu")


def has_float64(device: torch.device) -> bool:
    return device.type in ("cpu", "cuda") or _computes_in_float64(device)


@cache
def _computes_in_float64(device: torch.device) -> bool:
    try:
        torch.ones(1, dtype=torch.float64, device=device).add(1)
    except (TypeError, RuntimeError):
        return False
    return True


def choose_solving_device(device: torch.device) -> torch.device:
    return device if has_float64(device) else CPU


def to_float64(tensor: Tensor) -> Tensor:
    """In float64, on its own device if that can hold it."""
    return tensor.to(choose_solving_device(tensor.device)).double()


def choose_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """`dtype`, or the nearest one that the device has."""
    return torch.float32 if dtype == torch.float64 and not has_float64(device) else dtype
