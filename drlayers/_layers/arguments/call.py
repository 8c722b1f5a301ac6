"""The arguments of one call: checked, matched by label, on one device, and broadcast to one flat batch."""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._errors import InputError, warn
from ..._problem.checks import describe_item, require
from ..._problem.component import Values
from ..._problem.devices import CPU, choose_dtype, choose_solving_device
from ..._problem.domains import AtLeast, Domain, are_within_limits, check_all
from ..._problem.labels import Argument, Axis, align_by_label
from ..._problem.padding import blank_absent_assets, blank_absent_samples
from ..._records import select

AXIS_NAMES = {"K": "the data's columns", "N": "the data's rows", "D": "the decision's entries"}


class Call(NamedTuple):
    samples: Tensor  # (B, N, K)
    weights: Tensor  # (B, N), summing to one
    values: Values  # each (B, ...)
    shape: tuple[int, ...]  # the batch's shape before flattening
    dtype: torch.dtype  # of the outputs
    device: torch.device
    columns: Axis | None  # the samples' labels
    defaults: tuple[str, ...] = ()  # the values that the user did not give
    absent: Tensor | None = None  # the assets that only pad a window, (B, K)
    rounding: Mapping[str, float] = MappingProxyType({})  # the precision of what came in less than float64
    whole: "tuple[Call, Tensor] | None" = None  # the call that this is a part of, and its places there

    @staticmethod
    def of(
        name: str,
        data: Any,
        sample_weights: Any,
        arguments: dict[str, Argument],
        domains: dict[str, Domain],
        *,
        per_column: bool = False,
        portfolio: bool = False,
    ) -> "Call":
        """With `per_column` the decision has an entry for each column, and with `portfolio` they are holdings."""
        given, domains = Argument.of(name, data), domains | {"sample_weights": AtLeast("N")}
        if sample_weights is not None:
            arguments = arguments | {"sample_weights": Argument.of("sample_weights", sample_weights)}
        device = _find_common_device(name, given, arguments)
        if device.type == "meta":
            raise InputError(f"{name} is on the meta device, and so holds no numbers to solve for.")
        samples = given.tensor.to(choose_solving_device(device))
        labels = dict(zip("KN", given.labels[::-1], strict=False))
        sizes = dict(zip("NK", samples.shape[-2:], strict=True))
        if per_column:
            sizes["D"] = sizes["K"]
            labels |= {"D": labels["K"]} if labels else {}
        values = {key: value.to(samples.device) for key, value in align_by_label(arguments, domains, labels).items()}

        types = {key: value.dtype for key, value in (values | {"samples": samples}).items()}
        rounding = {key: torch.finfo(dtype).eps for key, dtype in types.items() if dtype != torch.float64}
        within_limits = are_within_limits(values | {"samples": samples}, domains | {"samples": Domain("NK")})
        absent, complete = None, within_limits or bool(samples.isfinite().all())
        # An absent asset's entries may be NaN too, so these are checked once it is known which assets those are.
        later = [key for key in values if not complete and "K" in domains[key].axes]
        for key in later:
            domains[key].check_shape(key, values[key])
        check_all({key: value for key, value in values.items() if key not in later}, domains, within_limits)
        if sample_weights is not None:
            require(values["sample_weights"].sum(-1) > 0, "sample_weights must not all be zero, but are")
        shape = _broadcast_batch_shape(samples.shape[:-2], values, domains)

        def flat(value: Tensor, dims: int) -> Tensor:
            event = value.shape[value.ndim - dims :] if value.ndim else ()
            value = value.double() if value.shape == (*shape, *event) else value.double().expand((*shape, *event))
            return value if len(shape) == 1 else value.reshape((math.prod(shape), *event))

        values = match_sizes(
            {key: flat(value, len(domains[key].axes)) for key, value in values.items()}, domains, sizes
        )
        dtype, samples = choose_dtype(samples.dtype, device), flat(samples, 2)
        if sample_weights is None:
            weights = torch.full_like(samples[..., 0], 1 / samples.shape[1])
        else:
            weights = values.pop("sample_weights")
            weights = weights / weights.sum(1, keepdim=True) * (weights > 0)
        if not complete:
            if portfolio:
                samples, values, absent = blank_absent_assets(samples, weights, values)
            present = samples.where(weights[..., None] > 0, 0.0)
            Domain("NK").check(name, present.reshape(*shape, *present.shape[1:]))
            for key in later:
                domains[key].check(key, values[key].reshape(*shape, *values[key].shape[1:]).to(types[key]))
        if sample_weights is not None:
            samples = blank_absent_samples(samples, weights)
        return Call(samples, weights, values, tuple(shape), dtype, device, labels.get("K"), (), absent, rounding)

    def subset(self, items: Tensor) -> "Call":
        values = {name: value[items] for name, value in self.values.items()}
        return select(self._replace(whole=None), items)._replace(
            values=values, shape=(len(items),), whole=(self, items)
        )

    def place(self, item: int) -> str:
        if self.whole:
            return self.whole[0].place(int(self.whole[1][item]))
        return describe_item([int(index) for index in np.unravel_index(item, self.shape)])

    def unflatten(self, tensor: Tensor) -> Tensor:
        """An output, in the batch's shape and with the data's type and device."""
        tensor = tensor if len(self.shape) == 1 else tensor.reshape((*self.shape, *tensor.shape[1:]))
        return (tensor.to(self.dtype) if tensor.is_floating_point() else tensor).to(self.device)

    def require(self, holds: Tensor, message: str) -> None:
        require(holds.reshape((*self.shape, *holds.shape[1:])), message, holds.ndim - 1)


def check_window(name: str, samples: Tensor) -> None:
    if samples.ndim < 2 or 0 in samples.shape[-2:]:
        raise InputError(f"{name} must have shape (..., N, K) with N, K ≥ 1, but has shape {tuple(samples.shape)}.")


def _find_common_device(name: str, samples: Argument, arguments: dict[str, Argument]) -> torch.device:
    """The device of the samples if they are a tensor, and otherwise of the layer. The rest follows."""
    placed = {key: each.tensor for key, each in ({name: samples} | arguments).items() if each.placed}
    # As in torch, a single number on the CPU goes with any device.
    devices = {key: tensor.device for key, tensor in placed.items() if tensor.ndim or tensor.device != CPU}
    first, device = next(iter(devices.items()), (name, CPU))
    for key, other in devices.items():
        if other != device:
            raise InputError(
                f"{key} is on the device {other}, but {first} is on {device}. "
                "Move the layer and its arguments to one device with .to()."
            )
    return device


def _broadcast_batch_shape(windows: torch.Size, values: Values, domains: dict[str, Domain]) -> torch.Size:
    shape = windows
    for key, value in values.items():
        own = value.shape[: max(0, value.ndim - len(domains[key].axes))]
        if len(windows) == 1 and own == (*windows, 1) != (1, 1):
            warn(
                f"{key} has the batch shape {tuple(own)} and the samples {tuple(windows)}, so every value is "
                "combined with every window. To give each window its own value, use .squeeze()."
            )
        try:
            # torch's own function imports sympy, which adds a second to the first call.
            shape = torch.Size(np.broadcast_shapes(shape, own)) if own and own != shape else shape
        except ValueError:
            raise InputError(
                f"{key} has the batch shape {tuple(own)}, which does not broadcast with {tuple(shape)}."
            ) from None
    return shape


def match_sizes(values: Values, domains: dict[str, Domain], sizes: dict[str, int]) -> Values:
    """Check that equal axes have equal sizes, and spread single numbers along the axes whose size is known."""
    sizes, sources = dict(sizes), dict(AXIS_NAMES)
    single = {key for key, value in values.items() if domains[key].fill and value.shape[1:].numel() == 1}
    for key, value in values.items():
        for axis, size in zip(domains[key]._name_axes(), () if key in single else value.shape[1:], strict=False):
            if axis == "D" and axis not in sizes:
                continue  # the loss settles it later
            if sizes.setdefault(axis, size) != size:
                raise InputError(
                    f"{key} has a dimension of size {size} where {sizes[axis]} is needed, to match {sources[axis]}."
                )
            sources.setdefault(axis, key)
    spread = {}
    for key in single:
        axis, *square = domains[key]._name_axes() or [""]
        if axis in sizes:  # one number for a matrix is a multiple of the identity
            vector = values[key].reshape(-1, 1).expand(-1, sizes[axis])
            spread[key] = vector.diag_embed() if square == [axis] else values[key] if square else vector
    return values | spread
