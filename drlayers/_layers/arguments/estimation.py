"""Passing a call's window through a layer's estimator."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..._errors import InputError
from ..._problem.ambiguity.base import SUPPORT_DOMAINS, AmbiguitySet
from ..._problem.component import Values
from ..._problem.devices import to_float64
from ..._problem.domains import AtLeast, Covariance, Domain
from ..._problem.estimator import Estimate, Estimator, is_built_in
from ..._problem.padding import blank_absent_samples
from ..._problem.tracking import estimate_around
from ..._records import map_tensors
from .call import Call


def apply_estimator(call: Call, estimator: nn.Module | None, ambiguity: AmbiguitySet) -> Call:
    """The call as the set sees it. A `center` or `sigma0` that the user gave comes before the estimator's."""
    if estimator is None:
        return call
    if isinstance(estimator, Estimator) and is_built_in(estimator):
        estimate = estimate_around(partial(estimator.estimate, call.values), call.samples, call.weights, call.values)
    elif len(call.samples) == 0:  # which not every module takes
        return call
    else:
        given = (part.to(call.dtype).to(call.device) for part in (call.samples, call.weights))
        estimate = _check_estimate(estimator(*given), call)
    samples, weights, values = _merge_estimate(estimate, call.weights, call.values, ambiguity)
    return call._replace(samples=blank_absent_samples(samples, weights), weights=weights, values=values)


def apply_estimator_unchecked(given: Values, estimator: nn.Module, ambiguity: AmbiguitySet) -> Values:
    """The same on a call's tensors by name, without reading one, so that a transform can go through the estimator."""
    samples = given["samples"]
    weights = given.get("sample_weights", torch.ones_like(samples[..., 0])).to(samples)
    samples, weights = torch.broadcast_tensors(samples, (weights / weights.sum(-1, keepdim=True))[..., None])
    flat, flat_weights = samples.reshape(-1, *samples.shape[-2:]), weights[..., 0].reshape(-1, samples.shape[-2])
    estimate = as_estimate(estimator(blank_absent_samples(flat, flat_weights), flat_weights))
    estimate = map_tensors(lambda each: to_float64(each).reshape(*samples.shape[:-2], *each.shape[1:]), estimate)
    found, weights, values = _merge_estimate(estimate, weights[..., 0], given, ambiguity)
    return values | {"samples": found.to(samples), "sample_weights": weights}


def _merge_estimate(
    estimate: Estimate, weights: Tensor, values: Values, ambiguity: AmbiguitySet
) -> tuple[Tensor, Tensor, Values]:
    (samples, own_weights, center, covariance), values = estimate, dict(values)
    if own_weights is None and samples.shape[-2] != weights.shape[-1]:
        own_weights = torch.ones_like(samples[..., 0])
    if center is not None and "center" in ambiguity.domains:
        values.setdefault("center", center)
    if covariance is not None and "sigma0" in ambiguity.domains and "sigma0" not in values:
        gamma = values.pop("gamma").to(covariance)[..., None, None] if "gamma" in values else 1.0
        values["sigma0"] = gamma * covariance
    if "support_lower" in values or "support_upper" in values:  # a mapped sample may pass an end that its source met
        ends = (values[name].to(samples)[..., None, :] if name in values else None for name in SUPPORT_DOMAINS)
        samples = torch.clamp(samples, *ends)
    return samples, weights if own_weights is None else own_weights / own_weights.sum(-1, keepdim=True), values


def as_estimate(result: Any) -> Estimate:
    parts = (result,) if isinstance(result, Tensor) else result
    return Estimate(**result) if isinstance(result, Mapping) else Estimate(*parts)


def _check_estimate(result: Any, call: Call) -> Estimate:
    try:
        estimate = as_estimate(result)
        batch, count, size = len(call.samples), estimate.samples.shape[-2], call.samples.shape[2]
    except (TypeError, AttributeError, IndexError):
        raise InputError("An estimator must return the samples, or a drlayers.Estimate.") from None
    shapes = (batch, count, size), (batch, count), (batch, size), (batch, size, size)
    domains = Domain("NK"), AtLeast("N"), Domain("K"), Covariance()
    fields = []
    for name, value, shape, domain in zip(Estimate._fields, estimate, shapes, domains, strict=True):
        if value is not None:
            if not isinstance(value, Tensor) or value.shape != shape:
                raise InputError(f"The estimator's {name} must be a tensor of shape {shape}.")
            domain.check(f"The estimator's {name}", value)
        fields.append(None if value is None else value.to(call.samples.device).double())
    estimate = Estimate(*fields)  # type: ignore[arg-type]
    if estimate.sample_weights is not None:
        call.require(estimate.sample_weights.sum(1) > 0, "The estimator's sample_weights must not all be zero, but are")
    return estimate
