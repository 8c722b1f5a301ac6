"""A layer as an skfolio estimator. It needs the extra `skfolio`."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch

try:
    from skfolio.optimization import BaseOptimization
    from sklearn.utils.validation import validate_data
except ImportError as error:
    raise ImportError('drlayers.skfolio needs the extra "skfolio": pip install ".[skfolio]" in the project.') from error

from . import InputError, LinearCRSO, MeanCVaR, RobustDecision, RobustPortfolio, Tuner
from ._types import Numeric

__all__ = ["RobustOptimization"]

PerAsset = float | Mapping[str, float] | Numeric


class RobustOptimization(BaseOptimization):
    """Fits a layer's portfolio, for skfolio's `WalkForward`, `cross_val_predict` and `Population`.

    An asset that lacks a return in a window gets a weight of zero there.

    Args:
        layer: it is copied, never changed. By default Linear-CRSO with mean-CVaR, its radius and γ learned.
        tuner: tunes the layer's `learn=` arguments on each window. `False` leaves them as they are.
        transaction_costs: for each unit traded and each period held, as in skfolio. The layer minimises them too.
        management_fees: for each period. They are taken off the returns.
        previous_weights: what trades start from. `cross_val_predict` passes them on from window to window.
        portfolio_params: as in skfolio.
        fallback: as in skfolio.
        raise_on_failure: as in skfolio.

    Attributes:
        weights_: (K,).
        layer_: the tuned copy.
        solution_: its `Solution`.

    Example:
        >>> import drlayers as dr
        >>> model = RobustOptimization(dr.RobustPortfolio(dr.Wasserstein(0.01), dr.MeanCVaR()))
        >>> model.fit(0.02 * np.random.default_rng(0).standard_normal((60, 4))).weights_.shape
        (4,)
    """

    def __init__(
        self,
        layer: RobustDecision | None = None,
        tuner: Tuner | bool = True,
        transaction_costs: PerAsset = 0.0,
        management_fees: PerAsset = 0.0,
        previous_weights: PerAsset | None = None,
        portfolio_params: dict[str, Any] | None = None,
        fallback: Any = None,
        raise_on_failure: bool = True,
    ) -> None:
        super().__init__(portfolio_params, fallback, previous_weights, raise_on_failure)
        self.layer, self.tuner = layer, tuner
        self.transaction_costs, self.management_fees = transaction_costs, management_fees

    def fit(self, X: Numeric, y: object = None) -> Self:
        """Find the weights for returns (N, K)."""
        import pandas as pd

        values = validate_data(self, X, dtype=float, ensure_all_finite="allow-nan")
        returns = X if isinstance(X, pd.DataFrame) else pd.DataFrame(values)
        returns = returns - self._per_asset("management_fees")
        default = RobustPortfolio(LinearCRSO(0.01, 1.2, learn=("radius", "gamma")), MeanCVaR())
        self.layer_ = default if self.layer is None else copy.deepcopy(self.layer)
        arguments: dict[str, Any] = self._bounds(returns)
        if self.tuner and any(part.learn for part in self.layer_.components()):
            (Tuner() if self.tuner is True else self.tuner).tune(self.layer_, returns, **arguments)
        if (costs := self._per_asset("transaction_costs")).any():
            arguments["cost"] = costs
        if "cost" in arguments or {"turnover", "cost"} & self.layer_.constraints.arguments().keys():
            arguments["previous"] = self._per_asset("previous_weights")
        with torch.no_grad():
            self.solution_ = self.layer_.solve(returns, **arguments)
        if not self.solution_.converged.all() or self.solution_.decision.shape != (values.shape[1],):
            raise InputError("The layer must give one portfolio, with a weight for each asset, and it did not.")
        self.weights_ = self.solution_.decision.cpu().double().numpy()
        return self

    @property
    def needs_previous_weights(self) -> bool:
        trades = self.layer is not None and bool({"turnover", "cost"} & self.layer.constraints.arguments().keys())
        return trades or super().needs_previous_weights

    def _per_asset(self, name: str) -> np.ndarray:
        """From a number, an array, or a mapping in which a missing asset has zero."""
        value, names = getattr(self, name), getattr(self, "feature_names_in_", None)
        if hasattr(value, "keys"):
            if names is None:
                raise InputError(f"{name} names assets, so the returns must be a DataFrame with those names.")
            value = [value.get(asset, 0.0) for asset in names]
        return np.broadcast_to(np.asarray(0.0 if value is None else value, dtype=float), self.n_features_in_).copy()

    def _bounds(self, returns: Any) -> dict[str, Any]:
        """The layer's bounds, with each asset that has a gap fixed at zero."""
        if (whole := returns.notna().all().to_numpy()).all():
            return {}
        given = self.layer_._call(returns.fillna(0.0), None, {}).values
        present = torch.tensor(whole)
        ends = {"lower": -torch.inf, "upper": torch.inf}
        bounds = {
            name: given[name][0].detach().cpu() if name in given else torch.tensor(end) for name, end in ends.items()
        }
        return {name: bound.where(present, 0.0).numpy() for name, bound in bounds.items()}
