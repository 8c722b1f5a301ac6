"""A layer as an skfolio estimator. It needs the extra `skfolio`."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch

try:
    from skfolio.optimization import BaseOptimization
    from sklearn.utils.validation import validate_data
except ImportError as error:
    raise ImportError('drlayers.skfolio needs the extra "skfolio": pip install ".[skfolio]" in the project.') from error

from . import Estimate, InputError, LinearCRSO, MeanCVaR, RobustDecision, RobustPortfolio, Tuner
from ._layers.arguments.collecting import build_call
from ._layers.arguments.estimation import as_estimate
from ._layers.variants import replace_parts
from ._types import Numeric

__all__ = ["RobustOptimization"]

PerAsset = float | Mapping[str, float] | Numeric


class RobustOptimization(BaseOptimization):
    """An skfolio estimator that fits a layer's portfolio, for `WalkForward`, `cross_val_predict` and `Population`.

    An asset that lacks a return in a window gets a weight of zero there.

    Args:
        layer: the layer, which is copied and never changed. By default it is Linear-CRSO with mean-CVaR, and learns its
            radius and γ.
        tuner: the `Tuner` that learns the layer's `learn=` arguments on each window. `True` (default) takes the default
            options, and `False` leaves the arguments as they are.
        transaction_costs: the cost of each unit traded, for each period held, as in skfolio. It is taken off every
            return, so `MeanCVaR` counts it 1 + c times. The layer's own `cost` is added. The default is 0.
        management_fees: what is taken off each asset's return in each period. The default is 0.
        previous_weights: the weights that trades start from. `cross_val_predict` passes them on from window to window.
            A `turnover` limit does not count the first purchase, or replacing an asset that has left.
        portfolio_params: options for the portfolio that `predict` returns, as in skfolio.
        fallback: what to fit if this estimator fails, as in skfolio. By default there is nothing.
        raise_on_failure: whether a failure raises, as in skfolio. The default is True.

    Attributes:
        weights_: the fitted weights, shape (K,).
        layer_: the tuned copy of the layer.
        solution_: that copy's `Solution`.

    Examples:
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
        """Tune a copy of the layer on some returns, and find its portfolio.

        Args:
            X: the returns, shape (N, K).
            y: ignored.

        Returns:
            This estimator, with `weights_` set.

        Raises:
            InputError: if the layer does not give one weight for each asset.
        """
        import pandas as pd

        values = validate_data(self, X, dtype=float, ensure_all_finite="allow-nan")
        returns, fees = X if isinstance(X, pd.DataFrame) else pd.DataFrame(values), self._per_asset("management_fees")
        layer = self.layer_ = self._copy_layer()
        listed = returns.notna().all().to_numpy()
        given = {
            name: each[0].numpy(force=True)
            for name, each in build_call(layer, returns.fillna(0), None, {}).values.items()
        }
        arguments = _bound_unlisted(given, listed) | self._trading(given, listed)
        if fees.any():  # these are returns too
            arguments |= {
                name: given[name] - fees for name in given.keys() & {"center", "support_lower", "support_upper"}
            }
        if self.tuner and any(part.learn for part in layer.components()):
            (Tuner() if self.tuner is True else self.tuner).tune(layer, returns - fees, **arguments)
        if fees.any() and layer.estimator is not None:
            layer = replace_parts(layer, estimator=_AfterFees(layer.estimator, fees))
        else:
            returns = returns - fees
        with torch.no_grad():
            self.solution_ = layer.solve(returns, **arguments)
        if not self.solution_.converged.all() or self.solution_.decision.shape != (values.shape[1],):
            raise InputError("The layer must give one portfolio, with a weight for each asset, and it did not.")
        self.weights_ = self.solution_.decision.cpu().double().numpy()
        return self

    def set_params(self, **params: Any) -> Self:
        """Set this estimator's options, as scikit-learn's searches do.

        Args:
            **params: the options by name. Those of the layer and the tuner are nested, as in `layer__ambiguity__radius`
                and `tuner__steps`, and are set on a copy.

        Returns:
            This estimator.

        Raises:
            InputError: if a nested option does not exist, or its value is wrong.
        """
        nested = {name: value for name, value in params.items() if name.startswith(("layer__", "tuner__"))}
        super().set_params(**{name: value for name, value in params.items() if name not in nested})
        layer, tuner = self.layer, self.tuner
        for name, value in nested.items():
            first, *path, last = name.split("__")
            if first == "layer" and layer is self.layer:
                layer = self._copy_layer()
            owner = layer if first == "layer" else Tuner() if tuner is True else tuner
            for step in path:
                owner = getattr(owner, step, None)
            if not hasattr(owner, last):
                raise InputError(f"RobustOptimization has no parameter {name}.")
            if first == "layer":
                setattr(owner, last, value)
            else:
                tuner = replace(owner, **{last: value})  # type: ignore[type-var, assignment]
        self.layer, self.tuner = layer, tuner
        return self

    def _copy_layer(self) -> RobustDecision:
        if self.layer is None:
            return RobustPortfolio(LinearCRSO(0.01, 1.2, learn=("radius", "gamma")), MeanCVaR())
        return copy.deepcopy(self.layer)

    @property
    def needs_previous_weights(self) -> bool:
        """Whether a fit depends on the weights before it."""
        trades = self.layer is not None and bool({"turnover", "cost"} & self.layer.constraints.arguments().keys())
        return trades or super().needs_previous_weights

    def _per_asset(self, name: str) -> np.ndarray:
        """From a number, an array, or a mapping in which a missing asset has zero."""
        value, names = getattr(self, name), list(getattr(self, "feature_names_in_", ()))
        # skfolio reads a Series by position, so its labels count only if they are the assets'.
        if isinstance(value, Mapping) or (hasattr(value, "keys") and {*value.keys()} & {*names}):
            if not names:
                raise InputError(f"{name} names assets, so the returns must be a DataFrame with those names.")
            value = [value.get(asset, 0.0) for asset in names]
        value = np.asarray(0.0 if value is None else value, dtype=float)
        if value.shape not in ((), (1,), (self.n_features_in_,)) or not np.isfinite(value).all():
            raise InputError(f"{name} must be one finite number, or one for each of the {self.n_features_in_} assets.")
        return np.broadcast_to(value, self.n_features_in_).copy()

    def _trading(self, given: dict[str, np.ndarray], listed: np.ndarray) -> dict[str, Any]:
        """The layer's arguments for what is held, what may be traded, and at what cost."""
        costs, arguments = self._per_asset("transaction_costs"), dict[str, Any]()
        if costs.any():
            # skfolio takes the cost off every return, so it counts in the mean and again in the CVaR.
            mix = 1 + given["c"] if isinstance(self.layer_.loss, MeanCVaR) else 1
            arguments["cost"] = mix * costs + given.get("cost", 0)
        if not (arguments or given.keys() & {"turnover", "cost"}):
            return {}
        own = self.previous_weights is None and "previous" in given
        previous = arguments["previous"] = given["previous"] if own else self._per_asset("previous_weights")
        if "turnover" in given:
            # The limit counts no forced trade: the first purchase, or replacing an asset that has left.
            named = self.previous_weights if isinstance(self.previous_weights, Mapping) else {}
            gone = sum(abs(held) for asset, held in named.items() if asset not in self.feature_names_in_)
            forced = 2 * abs(previous[~listed]).sum() + gone if previous.any() else abs(given.get("budget", 0))
            arguments |= {"turnover": given["turnover"] + forced} if forced else {}
        return arguments


def _bound_unlisted(given: dict[str, np.ndarray], listed: np.ndarray) -> dict[str, Any]:
    """The layer's bounds, with each asset that has a gap fixed at zero."""
    ends = {} if listed.all() else {"lower": -np.inf, "upper": np.inf}
    return {name: np.where(listed, given.get(name, end), 0.0) for name, end in ends.items()}


class _AfterFees(torch.nn.Module):
    """An estimator's returns, less the fees. Taken off first, they would be shrunk as if they were noise."""

    def __init__(self, estimator: Any, fees: np.ndarray) -> None:
        super().__init__()
        self.estimator, self.fees = estimator, torch.from_numpy(fees)

    def forward(self, samples: torch.Tensor, weights: torch.Tensor) -> Estimate:
        found, fees = as_estimate(self.estimator(samples, weights)), self.fees.to(samples)
        return found._replace(
            samples=found.samples - fees, center=None if found.center is None else found.center - fees
        )
