"""What the backward rules share."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..._records import Record, list_tensors, map_tensors, replace_tensors

_NO_DATA = torch.empty(0, device="cpu")


def strip_data(record: Record) -> Record:
    """Its layout, to keep beside tensors that autograd saves."""
    return map_tensors(lambda _: _NO_DATA, record)


def differentiate(
    function: Callable[[Record], Sequence[Tensor]], record: Record, incoming: Sequence[Tensor], needed: Sequence[bool]
) -> tuple[Tensor | None, ...]:
    """The gradient in each of the record's tensors that needs one, given those of the function's first results."""
    leaves = [each.detach().requires_grad_(need) for each, need in zip(list_tensors(record), needed, strict=True)]
    with torch.enable_grad():
        outputs = function(replace_tensors(record, leaves))
        pairing = torch.stack([(output * each).sum() for output, each in zip(outputs, incoming, strict=False)]).sum()
    wanted = [leaf for leaf in leaves if leaf.requires_grad]
    found = iter(torch.autograd.grad(pairing, wanted, allow_unused=True) if pairing.requires_grad else ())
    return tuple(next(found, None) if need else None for need in needed)


def fill_rows(gradients: Sequence[Tensor | None], items: Tensor, parts: Sequence[Tensor | None]) -> None:
    """Write some problems' gradients into the whole batch's."""
    for whole, part in zip(gradients, parts, strict=True):
        if whole is not None and part is not None:
            whole[items] = part
