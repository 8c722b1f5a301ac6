"""The transport cost ‖Lᵀδ‖ of a move δ. The program is built in the coordinates Lᵀξ, where it is the plain norm."""

from typing import Any

from torch import Tensor

from ..._errors import InputError
from ..._spectra import eigenvalues
from ..._types import Numeric
from ..checks import require
from ..component import Values
from ..domains import Domain, Positive
from ..labels import Argument
from ..units import or_one
from .base import TransportSet

FULL_METRIC = Domain("KK")


class MetricSet(TransportSet):
    def _keeps_to_boxes(self, values: Values) -> bool:
        return "support_lower" in values or "support_upper" in values

    def _declare_metric(self, metric: Numeric | None) -> None:
        """A vector is the diagonal of L, and is learned as one."""
        if metric is not None and Argument.of("metric", metric).tensor.ndim < 2:
            object.__setattr__(self, "domains", self.domains | {"metric": Positive("K", fill=True)})

    def _given(self, overrides: dict[str, Any]) -> dict[str, Argument]:
        given = super()._given(overrides)
        if self.domains["metric"] == FULL_METRIC and "metric" in given and given["metric"].tensor.ndim == 1:
            vector = given["metric"]
            given["metric"] = Argument(vector.tensor.diag_embed(), 2 * vector.labels, vector.placed)
        return given

    def _metric(self, values: Values) -> Tensor | None:
        if "metric" not in values:
            return None
        metric = values["metric"]
        if metric.ndim == 2:
            return metric
        if self._keeps_to_boxes(values):
            diagonal = metric.diagonal(dim1=1, dim2=2)
            if (metric != diagonal.diag_embed()).any() or (diagonal <= 0).any():
                raise InputError("With ranks or a support, metric must be diagonal and positive, as those are boxes.")
            return diagonal
        rows = metric.detach() / or_one(metric.detach().norm(dim=2, keepdim=True))
        require(eigenvalues(rows @ rows.mT)[:, 0] > 1e-13, "metric must be invertible, but is singular")
        return metric
