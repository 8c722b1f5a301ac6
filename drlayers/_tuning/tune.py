"""`tune`."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from .._errors import warn
from .._layers.layer import RobustDecision
from .._types import Method, Numeric, Split
from .tuner import History, Tuner
from .validation import Validation


def tune(
    layer: RobustDecision,
    samples: Numeric,
    sample_weights: Numeric | None = None,
    *,
    window: int | None = None,
    hold: int | None = None,
    seconds: float | None = None,
    progress: bool = False,
    method: Method = "gradient",
    split: Split = "auto",
    folds: int = 5,
    validation: Validation = "auto",
    seed: int = 0,
    caution: float = 1.0,
    steps: int = 9,
    step_size: float = 0.7,
    starts: int = 3,
    patience: int = 4,
    smoothing: float | None = None,
    grid: Mapping[str, Numeric] | None = None,
    **arguments: Numeric | None,
) -> History:
    """Learn the layer's `learn=` arguments in place, and return the history.

    With `window`, it learns from every window of a history and the outcomes that followed it. Without, it
    cross-validates within the samples. Every value stays in the layer's own units.

    Args:
        layer: with the arguments to tune named in `learn=`.
        samples: (..., N, K). Leading dimensions are windows, and one setting is learned for them all. With `window`
            it is one history (T, K), oldest first, in which a portfolio's assets may enter and leave.
        sample_weights: (..., N).
        window: how many rows a decision sees.
        hold: for how many rows it is kept. By default an eighth of the window.
        seconds: a time budget.
        progress: show a progress bar.
        method: `"gradient"` or `"grid"`.
        split: `"kfold"`, `"holdout"`, `"walk_forward"`, or `"auto"`: walk-forward for a DataFrame with dates, and
            k-fold otherwise.
        folds: how many.
        seed: of their shuffle.
        validation: `"empirical"`, `"normal"`, `"gini"`, `"auto"`, or a function from out-of-fold decisions (V, D)
            and their samples (V, K) to one number.
        caution: how much evidence a move needs. 0 takes the lowest validation loss, noise and all.
        steps: at most this many steps of the descent. Each costs a solve for every fold or window.
        step_size: the first one's length, in log units.
        patience: stop after this many without a gain.
        starts: how many starting points to try beside the layer's own values.
        smoothing: for the solves while tuning. By default the layer's, or a little if it has none.
        grid: for the grid, values by name in place of the default ranges.
        **arguments: passed to the layer on every call.

    Example:
        >>> import torch, drlayers as dr
        >>> layer = dr.RobustPortfolio(dr.Wasserstein(0.01, learn=("radius",)), dr.MeanCVaR())
        >>> history = dr.tune(layer, 0.05 * torch.randn(20, 4), folds=2, steps=2)
        >>> radii = history.parameters["radius"]
        >>> bool(layer.ambiguity.radius == radii[history.best])
        True
    """
    given: dict[str, Any] = locals() | {"grid": grid or {}}
    tuner = Tuner(**{option.name: given[option.name] for option in fields(Tuner)})
    idle = dict.fromkeys(["steps", "step_size", "starts", "patience"] * (method == "grid"), f"method={method!r}")
    idle |= {"folds": "split='holdout'"} if split == "holdout" else {}
    idle |= dict.fromkeys(["split", "folds"] * bool(window), "window=")
    for name, reason in idle.items():
        if getattr(tuner, name) != getattr(Tuner, name):
            warn(f"{name} has no effect with {reason}.")
    return tuner.tune(layer, samples, sample_weights, progress=progress, **arguments)
