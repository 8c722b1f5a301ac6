"""Clear errors for the uses of autograd that neither back end supports."""

import torch


def refuse_double_backward() -> None:
    """Call at the start of a backward rule, where grad mode is on only under `create_graph=True`."""
    if torch.is_grad_enabled():
        raise NotImplementedError("drlayers does not support double backward: call it without create_graph=True.")


def refuse_function_transforms() -> None:
    if torch._C._are_functorch_transforms_active():
        raise NotImplementedError(
            "drlayers does not support vmap or the other torch.func transforms. The layers batch over leading "
            "dimensions by themselves, and torch.autograd gives their gradients."
        )
