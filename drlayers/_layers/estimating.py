"""Passing a call's window through a layer's estimator."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._errors import InputError
from .._problem.absence import without_absent_samples
from .._problem.ambiguity.base import AmbiguitySet
from .._problem.domains import AtLeast, Covariance, Domain
from .._problem.estimator import Estimate, Estimator, is_built_in
from .call import Call


def estimated(call: Call, estimator: nn.Module | None, ambiguity: AmbiguitySet) -> Call:
    """The call as the set sees it. A `center` or `sigma0` that the user gave comes before the estimator's."""
    if estimator is None:
        return call
    if isinstance(estimator, Estimator) and is_built_in(estimator):
        estimate = estimator.estimate(call.values, call.samples, call.weights)
    elif len(call.samples) == 0:  # which not every module takes
        return call
    else:
        given = (part.to(call.dtype).to(call.device) for part in (call.samples, call.weights))
        estimate = _checked(estimator(*given), call)
    samples, weights, center, covariance = estimate
    weights = call.weights if weights is None else weights / weights.sum(1, keepdim=True)
    values = dict(call.values)
    if center is not None and "center" in ambiguity.domains:
        values.setdefault("center", center)
    if covariance is not None and "sigma0" in ambiguity.domains and "sigma0" not in values:
        values["sigma0"] = covariance * values.pop("gamma")[:, None, None] if "gamma" in values else covariance
    if "support_lower" in values or "support_upper" in values:  # a mapped sample may pass an end that its source met
        ends = (values[name][:, None] if name in values else None for name in ("support_lower", "support_upper"))
        samples = torch.clamp(samples, *ends)
    return call._replace(samples=without_absent_samples(samples, weights), weights=weights, values=values)


def as_estimate(result: Any) -> Estimate:
    parts = (result,) if isinstance(result, Tensor) else result
    return Estimate(**result) if isinstance(result, Mapping) else Estimate(*parts)


def _checked(result: Any, call: Call) -> Estimate:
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
    if estimate.sample_weights is None and count != call.samples.shape[1]:
        return estimate._replace(sample_weights=torch.ones_like(estimate.samples[..., 0]))
    if estimate.sample_weights is not None:
        call.require(estimate.sample_weights.sum(1) > 0, "The estimator's sample_weights must not all be zero, but are")
    return estimate
