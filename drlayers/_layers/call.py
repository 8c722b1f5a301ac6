"""The arguments of one call: checked, on one device, and broadcast to one flat batch."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._errors import InputError
from .._problem.checks import as_tensor, require
from .._problem.component import Values
from .._problem.domains import AtLeast, Domain

AXIS_NAMES = {"K": "the data's columns", "N": "the data's rows", "D": "the decision's entries"}


class Call(NamedTuple):
    samples: Tensor  # (B, N, K)
    weights: Tensor  # (B, N), summing to one
    values: Values  # each (B, ...)
    shape: tuple[int, ...]  # the batch's shape before flattening
    dtype: torch.dtype

    @staticmethod
    def of(name: str, data: Any, sample_weights: Any, values: Values, domains: dict[str, Domain]) -> "Call":
        samples = as_tensor(name, data)
        domains = domains | {"sample_weights": AtLeast("N")}
        values = dict(values)
        if sample_weights is not None:
            values["sample_weights"] = as_tensor("sample_weights", sample_weights)
        for key, value in values.items():
            # As in torch, a single number on the CPU goes with any device.
            if value.device != samples.device and (value.ndim or value.device.type != "cpu"):
                raise InputError(
                    f"{key} is on the device {value.device}, but {name} is on {samples.device}. "
                    "Move the layer and its arguments to one device with .to()."
                )
        check_samples(name, samples)
        for key, value in values.items():
            domains[key].check(key, value)
        if sample_weights is not None:
            require(values["sample_weights"].sum(-1) > 0, "sample_weights must not all be zero, but are")

        shape = samples.shape[:-2]
        for key, value in values.items():
            own = value.shape[: max(0, value.ndim - len(domains[key].axes))]
            try:
                shape = torch.broadcast_shapes(shape, own) if own and own != shape else shape
            except RuntimeError:
                raise InputError(
                    f"{key} has the batch shape {tuple(own)}, which does not broadcast with {tuple(shape)}."
                ) from None

        def flat(value: Tensor, dims: int) -> Tensor:
            event = value.shape[value.ndim - dims :] if value.ndim else ()
            return value.to(samples.device, torch.float64).expand((*shape, *event)).reshape((math.prod(shape), *event))

        values = {key: flat(value, len(domains[key].axes)) for key, value in values.items()}
        data = flat(samples, 2)
        values = sized(values, domains, {"N": data.shape[1], "K": data.shape[2]})
        if "sample_weights" not in values:
            return Call(data, torch.full_like(data[..., 0], 1 / data.shape[1]), values, tuple(shape), samples.dtype)
        weights = values.pop("sample_weights")
        return Call(*_without_absent(data, weights / weights.sum(1, keepdim=True)), values, tuple(shape), samples.dtype)

    def unflatten(self, tensor: Tensor) -> Tensor:
        tensor = tensor.reshape((*self.shape, *tensor.shape[1:]))
        return tensor.to(self.dtype) if tensor.is_floating_point() else tensor

    def require(self, holds: Tensor, message: str) -> None:
        require(self.unflatten(holds), message, holds.ndim - 1)


def check_samples(name: str, samples: Tensor) -> None:
    if samples.ndim < 2 or 0 in samples.shape[-2:]:
        raise InputError(f"{name} must have shape (..., N, K) with N, K ≥ 1, but has shape {tuple(samples.shape)}.")
    Domain("NK").check(name, samples)


def sized(values: Values, domains: dict[str, Domain], sizes: dict[str, int]) -> Values:
    """Check that equal axes have equal sizes, and spread single numbers along the axes whose size is known."""
    sizes, sources = dict(sizes), dict(AXIS_NAMES)
    for key, value in values.items():
        for axis, size in zip(domains[key].axes, value.shape[1:], strict=False):
            if axis == "D" and axis not in sizes:
                continue  # the loss settles it later
            if sizes.setdefault(axis, size) != size:
                raise InputError(
                    f"{key} has a dimension of size {size} where {sizes[axis]} is needed, to match {sources[axis]}."
                )
            sources.setdefault(axis, key)
    return {
        key: value[:, None].expand(-1, sizes[axes])
        if value.ndim == 1 and (axes := domains[key].axes) in sizes
        else value
        for key, value in values.items()
    }


def _without_absent(samples: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Overwrite samples of weight zero with the heaviest one, so that they affect neither ranks nor step lengths."""
    present = weights > 0
    heaviest = samples.gather(1, weights.argmax(1)[:, None, None].expand(-1, 1, samples.shape[2]))
    return torch.where(present[..., None], samples, heaviest), weights * present
