"""What a move δ costs: ‖Lᵀδ‖, or infinity if it shifts a certain coordinate.

The program is built in the coordinates Lᵀξ, where the cost is the plain norm.
"""

from typing import ClassVar

from torch import Tensor

from ..._errors import InputError
from ..._spectra import eigenvalues
from ..checks import require
from ..columns import Columns
from ..component import Values
from ..domains import Domain, Positive
from ..units import replace_zero
from .base import Context, TransportSet

FULL_METRIC = Domain("KK")


class MetricSet(TransportSet):
    certain: Columns | None = None
    _column_arguments = ("certain",)
    _diagonals: ClassVar = {"metric": Positive("K", fill=True)}

    def _keeps_to_boxes(self, values: Values) -> bool:
        return not values.keys().isdisjoint(("support_lower", "support_upper", "certain"))

    def _has_separable_cost(self, values: Values) -> bool:
        """Whether the cost of a move, raised to the order, is a sum over the coordinates."""
        diagonal = "metric" not in values or values["metric"].ndim == 2 or self._keeps_to_boxes(values)
        return self.order == self.norm and diagonal

    def _metric(self, values: Values) -> Tensor | None:
        if "metric" not in values:
            return None
        metric = values["metric"]
        if metric.ndim == 2:
            return metric
        if self._keeps_to_boxes(values):
            diagonal = metric.diagonal(dim1=1, dim2=2)
            if (metric != diagonal.diag_embed()).any() or (diagonal <= 0).any():
                raise InputError("With ranks, a support or certain, metric must be diagonal and positive.")
            return diagonal
        rows = metric.detach() / replace_zero(metric.detach().norm(dim=2, keepdim=True))
        require(eigenvalues(rows @ rows.mT)[:, 0] > 1e-13, "metric must be invertible, but is singular")
        return metric


def pin_certain(edges: tuple[Tensor, ...], context: Context) -> tuple[Tensor, ...]:
    """Edges (B, 1 or N, boxes, K) in natural units, with each certain coordinate's on the sample itself."""
    if "certain" not in context.values:
        return edges
    certain = context.values["certain"][:, None, None] > 0
    return tuple(context.samples[:, :, None].where(certain, edge) for edge in edges)
