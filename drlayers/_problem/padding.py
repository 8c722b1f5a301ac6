"""Windows of different lengths and universes share a batch by padding. The padding may hold anything, NaN too."""

import math

import torch
from torch import Tensor

from .columns import list_benchmarks
from .component import Values
from .program import identity

# What stands in for an absent asset's entry of each argument. It then never moves, and nothing depends on it.
_NEUTRAL = {"center": 0.0, "support_lower": -math.inf, "support_upper": math.inf}


def blank_absent_samples(samples: Tensor, weights: Tensor) -> Tensor:
    """Overwrite samples of weight zero with the heaviest one, so that they affect neither ranks nor step lengths."""
    heaviest = samples.gather(1, weights.argmax(1)[:, None, None].expand(-1, 1, samples.shape[2]))
    return torch.where(weights[..., None] > 0, samples, heaviest)


def blank_absent_assets(samples: Tensor, weights: Tensor, values: Values) -> tuple[Tensor, Values, Tensor | None]:
    """An asset is absent from a window if it has a gap there and is not held: by its bounds, or by a given decision.

    Also returns which are absent, (B, K), if any is.
    """
    given = [values[name] for name in ("decision", "weights") if name in values]
    if not (limits := given or ([values["lower"], values["upper"]] if {"lower", "upper"} <= values.keys() else [])):
        return samples, values, None
    gaps = (~samples.isfinite() & (weights[..., None] > 0)).any(1)
    absent = gaps & (torch.stack(limits) == 0).all(0)
    for benchmark in list_benchmarks(values):
        absent = absent & (benchmark == 0)
    crossed = absent[:, None] | absent[..., None]
    changed = {name: values[name].masked_fill(absent, entry) for name, entry in _NEUTRAL.items() if name in values}
    if "sigma0" in values:
        changed["sigma0"] = values["sigma0"].masked_fill(crossed, 0.0)
    if (metric := values.get("metric")) is not None:
        full = metric.ndim == 3
        changed["metric"] = (
            identity(absent.shape[1], metric).where(crossed, metric) if full else metric.masked_fill(absent, 1)
        )
    return samples.masked_fill(absent[:, None], 0.0), values | changed, absent if absent.any() else None
