"""The function `tune`, which builds a `Tuner` and runs it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from .._errors import warn
from .._layers.base import Layer
from .._types import Method, Numeric, Split
from .tuner import History, Tuner
from .validation import Validation


def tune(
    layer: Layer,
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
    """Learn the layer's `learn=` arguments in place, from the loss on data that the decisions have not seen.

    With `window`, it learns from every window of a history and the outcomes that followed that window. Without, it
    cross-validates within the samples. If it raises, the layer stays as it was.

    Args:
        layer: the layer, with the arguments to tune named in `learn=`.
        samples: shape (..., N, K). Leading dimensions are windows, and one setting serves them all. With `window` it is
            one history (T, K), oldest first, in which a portfolio's assets may enter and leave.
        sample_weights: the samples' relative probabilities, shape (..., N). By default they are equal.
        progress: whether to show a progress bar. The default is False.
        method: `"gradient"` (default) for gradient descent, or `"grid"`.
        split: how the samples are cut into folds: `"kfold"`, `"holdout"` or `"walk_forward"`. The default, `"auto"`,
            walks forward on a DataFrame with dates, and otherwise takes k-fold.
        folds: how many folds there are. The default is 5.
        validation: the loss on held-out rows: `"empirical"`, `"normal"`, `"gini"`, or a function from decisions (V, D)
            and their samples (V, K) to one number. The default, `"auto"`, takes `"gini"` for the CVaR losses and
            `"empirical"` for the others.
        seed: the seed of the shuffles. The default is 0.
        caution: how much evidence a parameter needs to leave its reference value. The default is 1. With 0, the lowest
            validation loss wins, noise and all.
        steps: the most steps of the descent. Each costs a solve for every fold or window. The default is 9.
        step_size: the first step's length, in log units. The default is 0.7.
        starts: how many starting points are tried besides the layer's own values. The default is 3.
        patience: the descent stops after this many steps without a gain. The default is 4.
        smoothing: the smoothing of the solves while tuning. By default it is the layer's, or 0.001 if that has none.
        grid: for the grid, the values to try by name, in natural units. By default they come from the data.
        window: how many rows a decision sees, for learning across a history. By default the samples are
            cross-validated.
        hold: for how many rows a decision is kept. By default it is an eighth of `window`.
        seconds: a time budget for learning across a history. By default there is none.
        **arguments: numeric arguments that every call of the layer gets.

    Returns:
        The `History` of what was tried.

    Raises:
        InputError: if the layer learns nothing, or an argument has a wrong shape or value.
        SolverError: if no candidate could be solved on all the folds or windows.

    Examples:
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
