"""Clear errors for the uses of autograd that neither back end supports."""

from operator import attrgetter

import torch
from torch import Tensor


def _ask_torch(path: str, *arguments: Tensor) -> bool:
    """One of torch's private tests. If it has moved, the answer is no, and torch gives an error of its own."""
    try:
        return bool(attrgetter(path)(torch._C)(*arguments))
    except (AttributeError, TypeError):
        return False


def refuse_unsupported_backward(*incoming: Tensor) -> None:
    """Call at the start of a backward rule, where grad mode is on only under `create_graph=True`."""
    if torch.is_grad_enabled():
        raise NotImplementedError("drlayers does not support double backward: call it without create_graph=True.")
    refuse_function_transforms()
    if any(_ask_torch("_functorch.is_legacy_batchedtensor", gradient) for gradient in incoming):
        raise NotImplementedError(
            "drlayers does not support vmap over its backward pass: leave out vectorize=True or is_grads_batched=True."
        )


def refuse_function_transforms() -> None:
    if _ask_torch("_are_functorch_transforms_active"):
        raise NotImplementedError(
            "drlayers does not support vmap or the other torch.func transforms. The layers batch over leading "
            "dimensions by themselves, and torch.autograd gives their gradients."
        )


def is_observed() -> bool:
    """Whether a dispatch mode, such as a counter of operations, expects to see the tensor operations."""
    return _ask_torch("_len_torch_dispatch_stack")
