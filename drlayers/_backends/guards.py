"""Clear errors for the uses of autograd that neither back end supports."""

import torch
from torch import Tensor


def refuse_unsupported_backward(*incoming: Tensor) -> None:
    """Call at the start of a backward rule, where grad mode is on only under `create_graph=True`."""
    if torch.is_grad_enabled():
        raise NotImplementedError("drlayers does not support double backward: call it without create_graph=True.")
    refuse_function_transforms()
    if any(map(torch._C._functorch.is_legacy_batchedtensor, incoming)):
        raise NotImplementedError(
            "drlayers does not support vmap over its backward pass: leave out vectorize=True or is_grads_batched=True."
        )


def refuse_function_transforms() -> None:
    if torch._C._are_functorch_transforms_active():
        raise NotImplementedError(
            "drlayers does not support vmap or the other torch.func transforms. The layers batch over leading "
            "dimensions by themselves, and torch.autograd gives their gradients."
        )
